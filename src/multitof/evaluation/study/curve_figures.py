"""The study's line plots. Each takes the analyses of one phantom, and gives a column or row to each α."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from multitof.evaluation import metrics
from multitof.evaluation.plotting import STYLES, new_figure
from multitof.evaluation.study.analysis import DIAMETERS_MM, Analysis
from multitof.evaluation.study.sample import SELF_TUNED
from multitof.model.kernels import MM_PER_PS, GaussianKernel
from multitof.simulation.image_quality import HOT_DIAMETERS_MM

THREE = ("mix-mlem", "decomp-mlem", "admm")
_LABELS = {
    "psnr_db": "PSNR (dB)",
    "tumour_ratio_percent": "tumour ratio (%)",
    "bias_squared": "bias² (activity²)",
    "variance": "variance (activity²)",
    "rmse": "RMSE (activity)",
    "iteration": "iteration",
    "updates": "updates of the slow class",
    "cost": "projection cost (decomp MLEM iterations)",
}
_TRADE_OFFS = (("tumour_ratio_percent", "psnr_db"), ("bias_squared", "variance"), ("iteration", "rmse"))


def _curve(analysis: Analysis, method: str, quantity: str) -> np.ndarray:
    per_iteration = {"iteration": 1, "updates": 2 if method == "admm" else 1, "cost": analysis.cost(method)}
    if quantity in per_iteration:
        return per_iteration[quantity] * np.arange(1, 1 + len(analysis.mean(method, "psnr_db")))
    is_error = quantity in ("bias_squared", "variance", "rmse")
    return analysis.errors[method][quantity] if is_error else analysis.mean(method, quantity)


def _plot(axes: Any, method: str, x: np.ndarray, y: np.ndarray, shown: slice = slice(None), marker: str = "o") -> None:
    name, colour = STYLES[method]
    dashes = "--" if method.endswith(("+filter", "-z", "-mean")) else "-"
    fifths = slice(4 - (shown.start or 0), None, 5)
    axes.plot(x[shown], y[shown], dashes, color=colour, label=name, marker=marker, markersize=3.5, markevery=fifths)
    axes.grid(alpha=0.25)


def _grid(
    analyses: Sequence[Analysis], methods: Sequence[str], panels: Sequence[tuple[str, str]], shown: slice = slice(None)
) -> tuple[Figure, Any]:
    """A row for each (x, y) in `panels`, and a column for each α."""
    figure, axes = new_figure(len(panels), len(analyses), sharey="row")
    for column, analysis in enumerate(analyses):
        axes[0, column].set_title(f"α = {analysis.case.alpha:g}")
        for panel, (x, y) in zip(axes[:, column], panels, strict=True):
            for method in methods:
                _plot(panel, method, _curve(analysis, method, x), _curve(analysis, method, y), shown)
            panel.set(xlabel=_LABELS[x], ylabel="" if column else _LABELS[y])
            panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=x in ("iteration", "updates")))
    return figure, axes


def kernels(analyses: Sequence[Analysis]) -> Figure:
    figure, axes = new_figure(1, 1, (5.5, 3.2))
    fwhms_ps = analyses[0].case.protocol.fwhm_ps
    edges_ps = np.linspace(-1.5, 1.5, 601) * max(fwhms_ps)
    fast, slow = (np.diff(GaussianKernel(w).cdf(edges_ps * MM_PER_PS)) / np.diff(edges_ps) for w in fwhms_ps)
    centres_ps = (edges_ps[1:] + edges_ps[:-1]) / 2
    axes[0, 0].plot(centres_ps, fast, label=f"fast, {fwhms_ps[0]:g} ps")
    axes[0, 0].plot(centres_ps, slow, label=f"slow, {fwhms_ps[1]:g} ps")
    for alpha in (analysis.case.alpha for analysis in analyses):
        axes[0, 0].plot(centres_ps, alpha * fast + (1 - alpha) * slow, "--", linewidth=1, label=f"mixed, α = {alpha:g}")
    axes[0, 0].set(xlabel="timing error (ps)", ylabel="probability density (1/ps)")
    return figure


def brain_trade_offs(analyses: Sequence[Analysis]) -> Figure:
    figure, axes = _grid(analyses, THREE, _TRADE_OFFS, slice(2, None))
    for panel, analysis in zip(axes[2], analyses, strict=True):
        for method in THREE:
            stop = analysis.paper_iteration(method)
            panel.plot(stop, analysis.errors[method]["rmse"][stop - 1], "*", color=STYLES[method][1], markersize=11)
    return figure


def contrast_trade_offs(analyses: Sequence[Analysis]) -> Figure:
    figure, axes = new_figure(len(analyses), len(DIAMETERS_MM), (2.3, 2.5), sharey=True)
    for row, analysis in zip(axes, analyses, strict=True):
        for panel, mm in zip(row, DIAMETERS_MM, strict=True):
            for method in THREE:
                _plot(panel, method, analysis.mean(method, f"crc_{mm}mm_percent"), analysis.mean(method, "psnr_db"))
            kind = "hot" if mm in HOT_DIAMETERS_MM else "cold"
            panel.set(title=f"{mm} mm {kind}, α = {analysis.case.alpha:g}", xlabel="CRC (%)")
        row[0].set_ylabel(_LABELS["psnr_db"])
    return figure


def iq_errors(analyses: Sequence[Analysis]) -> Figure:
    return _grid(analyses, THREE, _TRADE_OFFS[1:], slice(20))[0]


def slice_noise(analyses: Sequence[Analysis]) -> Figure:
    figure, axes = new_figure(1, len(analyses), (4.6, 3.2), sharey=True)
    for panel, analysis in zip(axes[0], analyses, strict=True):
        for method in THREE:
            cov = analysis.mean(method, "slice_cov_percent")[analysis.paper_iteration(method) - 1]
            _plot(panel, method, analysis.case.protocol.grid.axes_mm()[0], cov, marker="")
        panel.set(title=f"α = {analysis.case.alpha:g}", xlabel="z (mm)")
    axes[0, 0].set(ylabel="slice COV (%)", ylim=(0, None))
    return figure


def likelihood_progress(analyses: Sequence[Analysis]) -> Figure:
    figure, axes = new_figure(3, len(analyses), sharey="row", sharex=True)
    for column, analysis in zip(axes.T, analyses, strict=True):
        for method in THREE:
            values = analysis.record.shown[f"{method}/log_likelihood"]
            curves = (*metrics.likelihood_progress(values).T, metrics.relative_progress(*values.T))
            for panel, curve in zip(column, curves, strict=True):
                _plot(panel, method, np.arange(1, len(values)), curve)
        column[0].set_title(f"α = {analysis.case.alpha:g}")
        column[2].set_xlabel("iteration")
    for panel, label in zip(
        axes[:, 0], ("fast progress (nats)", "slow progress (nats)", "fast / slow progress"), strict=True
    ):
        panel.set_ylabel(label)
        panel.set_yscale("log", nonpositive="mask")
    return figure


def symmetric_schedule(analyses: Sequence[Analysis]) -> Figure:
    return _grid(analyses, ("admm", "admm-sym"), _TRADE_OFFS)[0]


def errors_by_update(analyses: Sequence[Analysis]) -> Figure:
    return _grid(analyses, (*THREE, "admm-sym"), [("updates", "rmse")])[0]


def admm_outputs(analyses: Sequence[Analysis]) -> Figure:
    return _grid(analyses, ("admm", "admm-z", "admm-mean"), _TRADE_OFFS[:1])[0]


def baselines(analyses: Sequence[Analysis]) -> Figure:
    methods = (*THREE, "decomp-mlem+filter", "admm+filter", "asymmetric-mlem", "osem")
    figure, axes = _grid(analyses, methods, [("iteration", "psnr_db"), ("cost", "psnr_db")])
    for column, analysis in zip(axes.T, analyses, strict=True):
        stops = analysis.auto_iterations
        psnr_db = analysis.curves["admm/psnr_db"][np.arange(len(stops)), stops - 1].mean()
        for panel, scale in zip(column, (1, analysis.cost("admm")), strict=True):
            panel.plot(
                scale * stops.mean(),
                psnr_db,
                "*",
                color=STYLES["admm"][1],
                markersize=12,
                label="ADMM, least-error stop",
            )
        if SELF_TUNED in analysis.methods:
            tuned_db, (name, colour) = analysis.mean(SELF_TUNED, "psnr_db"), STYLES[SELF_TUNED]
            column[0].axhline(tuned_db[0], color=colour, linestyle=":", label=name)
            column[1].plot(analysis.cost(SELF_TUNED), tuned_db, "D", color=colour, label=name)
    return figure
