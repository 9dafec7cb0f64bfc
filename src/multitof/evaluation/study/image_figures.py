"""The study's pictures of images. Panels that are compared share one colour scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from multitof.evaluation.plotting import STYLES, add_colour_bar, new_figure, show_slice
from multitof.evaluation.study.analysis import Analysis
from multitof.evaluation.study.curve_figures import THREE
from multitof.evaluation.study.sample import shown_slices

_VIEWS = ("transaxial", "coronal")


def _show(panels: Sequence[Any], analysis: Analysis, slices: dict[str, np.ndarray], title: str, peak: float) -> Any:
    panels[0].set_title(title, fontsize=10)
    phantom = analysis.case.phantom
    for panel, view in zip(panels, _VIEWS, strict=True):
        picture = show_slice(panel, slices[view], phantom.activity.grid, view, peak, phantom.regions["inside"])
    return picture


def _title(analysis: Analysis, method: str) -> str:
    return f"{STYLES[method][0]}\nα = {analysis.case.alpha:g}, iteration {analysis.paper_iteration(method)}"


def reconstructions(analyses: Sequence[Analysis]) -> Figure:
    """The first sample at the paper's stopping point, beside the truth."""
    figure, axes = new_figure(2 * len(analyses), 4, (2.7, 2.6))
    for index, analysis in enumerate(analyses):
        rows, phantom = axes[2 * index : 2 * index + 2], analysis.case.phantom
        peak = float(phantom.activity.values.max())
        picture = _show(rows[:, 0], analysis, shown_slices(phantom.activity.values, phantom), "truth", peak)
        for column, method in enumerate(THREE, 1):
            slices = {
                view: analysis.record.shown[f"{method}/{view}"][analysis.paper_iteration(method) - 1] for view in _VIEWS
            }
            _show(rows[:, column], analysis, slices, _title(analysis, method), peak)
    add_colour_bar(figure, picture, axes, "activity")
    return figure


def deviations(analyses: Sequence[Analysis]) -> Figure:
    """One scale for each phantom."""
    figure, axes = new_figure(2 * len(analyses), 3, (2.9, 2.6))
    for index, analysis in enumerate(analyses):
        rows, phantom = axes[2 * index : 2 * index + 2], analysis.case.phantom
        images = [analysis.deviation_image(method) for method in THREE]
        peak = float(np.percentile([image[phantom.regions["inside"]] for image in images], 99.5)) or 1.0
        for column, (method, image) in enumerate(zip(THREE, images, strict=True)):
            picture = _show(rows[:, column], analysis, shown_slices(image, phantom), _title(analysis, method), peak)
        add_colour_bar(figure, picture, rows, "standard deviation (activity)")
    return figure
