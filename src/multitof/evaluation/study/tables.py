"""A study's results as tidy CSV tables: one observation per row."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from multitof.evaluation import metrics
from multitof.evaluation.study.analysis import Analysis
from multitof.support.atomic import write_csv

Row = dict[str, object]


def _metric_rows(analysis: Analysis) -> Iterator[Row]:
    for key, values in sorted(analysis.curves.items()):
        method, quantity = key.split("/")
        cost = analysis.cost(method)
        for (sample, index), value in np.ndenumerate(values) if values.ndim == 2 else ():
            place = {"method": method, "sample": sample + 1, "iteration": index + 1}
            yield place | {"cost": (index + 1) * cost, "metric": quantity, "value": value}


def _bias_variance_rows(analysis: Analysis) -> Iterator[Row]:
    for method, curves in analysis.errors.items():
        for index in range(len(curves["rmse"])):
            yield {"method": method, "iteration": index + 1} | {name: curve[index] for name, curve in curves.items()}


def _slice_cov_rows(analysis: Analysis) -> Iterator[Row]:
    for method in () if analysis.is_brain else analysis.errors:
        iteration, z_mm = analysis.paper_iteration(method), analysis.case.protocol.grid.axes_mm()[0]
        for (sample, plane), value in np.ndenumerate(analysis.curves[f"{method}/slice_cov_percent"][:, iteration - 1]):
            place = {"method": method, "sample": sample + 1, "iteration": iteration}
            yield place | {"z_mm": z_mm[plane], "cov_percent": value}


def _progress_rows(analysis: Analysis) -> Iterator[Row]:
    for key, values in sorted(analysis.record.shown.items()):
        if key.endswith("/log_likelihood"):
            relative = metrics.relative_progress(*values.T)
            for index, (fast, slow) in enumerate(metrics.likelihood_progress(values)):
                place = {"method": key.split("/")[0], "iteration": index + 1}
                yield place | {"fast_progress": fast, "slow_progress": slow, "relative_progress": relative[index]}


def summary_rows(analysis: Analysis) -> Iterator[Row]:
    """PSNR under each stopping rule. The gain is over decomp MLEM under the same rule, sample by sample."""

    def psnr_db(method: str, iterations: int | np.ndarray) -> np.ndarray:
        curves = analysis.curves[f"{method}/psnr_db"]
        return curves[np.arange(len(curves)), np.subtract(iterations, 1)]

    def row(method: str, rule: str, iterations: int | np.ndarray, baseline_iteration: int) -> Row:
        values = psnr_db(method, iterations)
        gains = values - psnr_db("decomp-mlem", baseline_iteration)
        return {
            "method": method,
            "rule": rule,
            "samples": len(values),
            "iteration": np.mean(iterations),
            "cost": np.mean(iterations) * analysis.cost(method),
            "filter_fwhm_mm": analysis.filter_fwhm_mm.get(method, 0.0),
            "psnr_db": values.mean(),
            "psnr_sd_db": _spread(values),
            "gain_db": gains.mean(),
            "gain_sd_db": _spread(gains),
        }

    for method in analysis.methods:
        yield row(method, "best-psnr", analysis.best_iteration(method), analysis.best_iteration("decomp-mlem"))
    for method in analysis.errors:
        rule = "least-rmse" if analysis.is_brain else "95%-crc"
        yield row(method, rule, analysis.paper_iteration(method), analysis.paper_iteration("decomp-mlem"))
    yield row("admm", "least-error", analysis.auto_iterations, analysis.best_iteration("decomp-mlem"))


def _spread(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else np.nan


_TABLES: dict[str, Callable[[Analysis], Iterator[Row]]] = {
    "summary": summary_rows,
    "metrics": _metric_rows,
    "bias_variance": _bias_variance_rows,
    "slice_cov": _slice_cov_rows,
    "likelihood_progress": _progress_rows,
}


def write_tables(analyses: Sequence[Analysis], folder: Path) -> None:
    for name, rows_of in _TABLES.items():
        rows = [{"phantom": a.case.phantom_name, "alpha": a.case.alpha} | row for a in analyses for row in rows_of(a)]
        if rows:
            cells = ([f"{v:.7g}" if isinstance(v, float | np.floating) else v for v in row.values()] for row in rows)
            write_csv(folder / f"{name}.csv", rows[0], cells)
