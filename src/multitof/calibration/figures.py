"""The pages that `calibrate` and `check` draw."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from multitof.algorithms.outline import smoothed
from multitof.calibration.calibrate import Calibration
from multitof.calibration.check import ModelCheck, describe_untested
from multitof.calibration.findings import Comparison
from multitof.calibration.misfit import AIR, Misfit
from multitof.corrections.pilot import body_voxels
from multitof.geometry.grid import ImageGrid
from multitof.model.hit_timing import HitTiming
from multitof.model.kernels import MM_PER_PS, equivalent_fwhm_ps, is_timed
from multitof.support.atomic import PathLike, atomic_path

_COLUMNS = 4
_MAX_CLASSES_SHOWN = 12


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _plain(text: str) -> str:
    """Matplotlib would read a class's name between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _draw_comparison(axes: Axes, comparison: Comparison, *, is_log: bool = False) -> None:
    axes.plot(comparison.places, comparison.measured, ".", color="black", markersize=4, label="measured")
    axes.plot(comparison.places, comparison.expected, color="tab:red", linewidth=1.2, label="expected")
    axes.set(xlabel=_plain(comparison.axis), ylabel="true counts")
    if is_log and (peak := max(comparison.measured.max(), comparison.expected.max())) > 0:
        axes.set(yscale="log", ylim=(peak / 3000, 2 * peak))
    else:
        axes.set_ylim(bottom=0)


def save_calibration_figure(path: PathLike, calibration: Calibration) -> None:
    """For each class, the data against the fit, and the kernel itself. With features, their curves."""
    if calibration.hits is not None:
        save_figure(_curves_figure(calibration.hits, calibration.residuals[0]), path)
        return
    timed = (item for item in calibration.classes if is_timed(item.kernel))
    shown = list(zip(timed, calibration.residuals, strict=True))[:_MAX_CLASSES_SHOWN]
    figure = Figure(figsize=(max(3.6 * len(shown), 6), 6.2), layout="constrained")
    panels = figure.subplots(2, len(shown), squeeze=False)
    for (above, below), (item, residuals) in zip(panels.T, shown, strict=True):
        _draw_comparison(above, residuals, is_log=True)
        above.set_title(_plain(f"{item.name}: {equivalent_fwhm_ps(item.kernel):.0f} ps"))
        edges_mm = np.linspace(item.kernel.quantile_mm(0.0005), item.kernel.quantile_mm(0.9995), 201)
        below.stairs(
            np.diff(item.kernel.cdf(edges_mm)) / np.diff(edges_mm / MM_PER_PS), edges_mm / MM_PER_PS, color="tab:red"
        )
        below.set(xlabel="timing error (ps)", ylabel="fitted kernel (1/ps)")
    panels[0, 0].legend(loc="lower center")
    figure.suptitle("Above: TOF position minus the centre of its line's activity")
    save_figure(figure, path)


def _curves_figure(rule: HitTiming, residuals: Comparison) -> Figure:
    """A row for each feature, with the others at their medians."""
    single = {each.features[0]: each for each in rule.curves if each.shares is not None}
    medians = {name: np.interp(0.5, each.shares or (), each.knots[0]) for name, each in single.items()}
    figure = Figure(figsize=(14, 0.4 + 3 * len(single)), layout="constrained")
    panels = figure.subplots(len(single), 4, squeeze=False)
    for row, (name, curves) in zip(panels, single.items(), strict=True):
        values = np.append(np.linspace(curves.knots[0][0], curves.knots[0][-1], 200), medians[name])
        walk_ps, spread, tail = rule.of_hits({n: np.full_like(values, v) for n, v in medians.items()} | {name: values})
        shown = {"time walk (ps)": walk_ps - walk_ps[-1], "spread": spread / spread[-1], "share in the tail": tail}
        for axes, (quantity, curve) in zip(row, shown.items(), strict=False):
            axes.plot(values[:-1], curve[:-1], color="tab:red")
            axes.axvspan(*np.interp([0.05, 0.95], curves.shares or (), curves.knots[0]), color="0.92")
            axes.set(xlabel=_plain(name), ylabel=quantity)
    _draw_comparison(panels[0, 3], residuals, is_log=True)
    panels[0, 3].legend(loc="lower center")
    for axes in panels[1:, 3]:
        axes.set_axis_off()
    figure.suptitle("A hit's walk and spread, against those of the median hit. 90 % of the hits lie in the grey band.")
    return figure


def save_check_report(path: PathLike, model_check: ModelCheck, title: str) -> None:
    """The findings, the quick image with the attenuation map's and the grid's outlines, and every comparison."""
    told = [f"• {item}" for item in model_check.findings] or ["The model fits."]
    lines = [line for item in (*told, describe_untested(model_check.untested)) for line in textwrap.wrap(item, 150)]
    misfit, comparisons = model_check.misfit, []
    if misfit is not None:
        comparisons = [each for each in misfit.comparisons.values() if each.axis != AIR][: 3 + _MAX_CLASSES_SHOWN]
    rows, text_inches = -(-(len(comparisons) + 2) // _COLUMNS) * bool(comparisons), 0.5 + 0.2 * len(lines)
    figure = Figure(figsize=(14, text_inches + 3.1 * rows + 0.1), layout="constrained")
    text, plots = np.ravel(np.array(figure.subfigures(2, 1, height_ratios=[text_inches, 3.1 * rows + 0.1])))
    text.text(
        0.01, 0.95, _plain("\n".join([title, *lines])), va="top", color="darkred" if model_check.findings else "black"
    )
    if misfit is not None:
        panels = list(plots.subplots(rows, _COLUMNS).ravel())
        _draw_image(panels[:2], misfit, model_check.grid)
        for index, comparison in enumerate(comparisons):
            _draw_comparison(panels[2 + index], comparison)
            panels[2 + index].set_title(f"misfit {comparison.misfit:.1f}, of 1 allowed", fontsize="medium")
        for axes in panels[2 + len(comparisons) :]:
            axes.set_axis_off()
        panels[2].legend(loc="lower right")
    save_figure(figure, path)


def _draw_image(panels: Sequence[Axes], misfit: Misfit, grid: ImageGrid) -> None:
    """The image is free of the map's body here, so that a misplaced map shows."""
    coarse, attenuation = misfit.image.grid, misfit.sample.attenuation_per_mm
    image = misfit.under(replace(misfit.sample, attenuation_per_mm=None)).image
    (z, y, x), values = coarse.axes_mm(), smoothed(image.values, misfit.sensitivity.values, coarse)
    extent_mm = np.multiply(grid.shape, grid.voxel_size)[::-1]
    corner_mm = grid.centre_mm - extent_mm / 2
    for axes, through, up, up_mm in zip(panels, (0, 1), (1, 2), (y, z), strict=True):
        axes.pcolormesh(x, up_mm, values.mean(axis=through), cmap="gray_r")
        body = np.zeros(0) if attenuation is None else body_voxels(attenuation, coarse).any(axis=through)
        if body.any() and min(body.shape) > 1:
            axes.contour(x, up_mm, body, [0.5], colors="tab:blue")
        axes.add_patch(
            Rectangle((corner_mm[0], corner_mm[up]), extent_mm[0], extent_mm[up], fill=False, color="tab:orange")
        )
        axes.set(aspect="equal", xlabel="x (mm)", ylabel=f"{'xyz'[up]} (mm)")
    panels[0].set_title("Quick image; grid in orange", fontsize="medium")
    panels[1].set_title("Attenuation map in blue", fontsize="medium")
