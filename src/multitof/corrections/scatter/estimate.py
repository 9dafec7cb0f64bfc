"""Scatter from a scan's own counts: a quick image and its scatter in turn, scaled to the lines that miss the object."""

import math
from collections.abc import Callable

import numpy as np

from multitof.algorithms.outline import bright_voxels
from multitof.corrections.quick_image import body_voxels, grown, quick_grid, timed_image
from multitof.corrections.scatter.beyond import continued_activity, continued_attenuation
from multitof.corrections.scatter.model import HISTORIES, TOF_STEPS, ScatterModel
from multitof.corrections.scatter.response import Response
from multitof.corrections.scatter.table import ClassScatter, ScatterTable
from multitof.forward.sample import Sample, WeightedLines
from multitof.forward.sample_model import SampleModel, sampled_sensitivity
from multitof.geometry.grid import Image
from multitof.model.classes import common_window_mm
from multitof.projectors.lines import project_lines
from multitof.support.arrays import ratio, total

ROUNDS = (HISTORIES // 10, HISTORIES // 10, HISTORIES)
_UPDATES_PER_ROUND = 8
# How far the scale may stray from 1, and a class's from the common one, where few lines miss the object.
_SCALE_SPREAD, _CLASS_SPREAD = 0.3, 0.05
# The error of the scale's logarithm, where the tails hold this share of all scatter or more.
_TAILS_ACCURACY, _AMPLE_TAILS, _WORST_ACCURACY = 0.25, 0.015, 3.0
_FAR_TAILS = 0.35
_MAX_SCALE = 20.0
_LEAST_CHORD_PER_RADIUS = 1.0


def estimate_scatter(
    sample: Sample, attenuation_per_mm: Image, response: Response, *,
    rounds: tuple[int, ...] = ROUNDS, tof_steps: int = TOF_STEPS, after_round: Callable[[], object] = lambda: None,
) -> tuple[ClassScatter, np.ndarray]:  # fmt: skip
    """The scatter, and (3, classes) the sample's trues, its scatter and the background that it came with.

    `rounds` has the Monte Carlo's histories in each.
    """
    sensitivity = sampled_sensitivity(sample, grid := quick_grid(sample))
    body = body_voxels(attenuation_per_mm, grid)
    whole_object = continued_attenuation(attenuation_per_mm, sample.detectors)
    physics, timed = ScatterModel(whole_object, sample.detectors, response, True), SampleModel(sample, sensitivity)
    image, scatter = None, np.zeros_like(sample.background)
    for histories in rounds:
        image = timed_image(timed, sample.background + scatter, _UPDATES_PER_ROUND, image)
        # What the image shows in the air is scatter, unless it is as bright as a source.
        inside = grown(body | bright_voxels(image, sensitivity))
        activity = continued_activity(Image(image.values * inside, grid), sensitivity, whole_object)
        table = physics.scatter_of(activity, histories, tof_steps)
        scatter, scales, scatter_counts = _scaled(sample, table, Image(inside, grid))
        after_round()
    assert image is not None
    known = ratio(sample.background, timed.trues(image) + scatter + sample.background)
    prompts, known_counts = (np.bincount(sample.label, sample.counts * part, len(scales)) for part in (1, known))
    trues = np.maximum(prompts - known_counts - scatter_counts, 0)
    return ClassScatter(table, sample.classes, scales), np.array([trues, scatter_counts, known_counts])


def scatter_per_mm(sample: Sample, scatter: ClassScatter) -> np.ndarray:
    """That of each event's own class."""
    values = sample.scatter_efficiency(sample.seen)
    for label in range(len(sample.classes)):
        rows = sample.rows_of(label)
        values[rows] *= scatter.of_class(label)(sample.seen.pairs[rows], sample.tof_mm[rows])
    return values


def _scaled(sample: Sample, table: ScatterTable, inside: Image) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's scatter per mm, and each class's scale and scatter in all."""
    from scipy.optimize import brentq

    possible_efficiency = sample.scatter_efficiency(sample.possible)
    on_line, tails = table.whole(sample.possible.pairs), _misses(sample, sample.possible, inside)
    # The far end of the tails is too steep to interpolate.
    order = np.argsort(on_line[tails])
    running = np.cumsum((on_line * possible_efficiency)[tails][order], dtype=np.float64)
    least = on_line[tails][order[np.searchsorted(running, _FAR_TAILS * running[-1])]] if tails.any() else 0.0
    tails &= on_line >= least
    in_tails = _misses(sample, sample.seen, inside)
    in_tails[in_tails] = table.whole(sample.seen.pairs[in_tails]) >= least
    scatter = scatter_per_mm(sample, ClassScatter(table, sample.classes, np.ones(len(sample.classes))))
    expected, recorded = np.zeros((2, len(sample.classes)))
    for label, item in enumerate(sample.classes):
        window_mm = common_window_mm([item])
        in_window = on_line if window_mm is None else table.through(item.kernel).whole(sample.possible.pairs, window_mm)
        on_lines = in_window * possible_efficiency
        expected[label], recorded[label] = item.fraction * total(on_lines[tails]), item.fraction * total(on_lines)

    def best_scale(rows: np.ndarray, expected_counts: float, guess: float, spread: float) -> float:
        """It maximises the tails' likelihood under a Gaussian prior."""
        counts, simulated, known = (
            column[rows].astype(float) for column in (sample.counts, scatter, sample.background)
        )

        def slope(scale: float) -> float:
            return counts @ ratio(simulated, scale * simulated + known) - expected_counts - (scale - guess) / spread**2

        if slope(1e-4) <= 0:
            return 0.0
        return _MAX_SCALE if slope(_MAX_SCALE) >= 0 else brentq(slope, 1e-4, _MAX_SCALE, xtol=1e-4)

    common = best_scale(in_tails, expected.sum(), 1.0, _SCALE_SPREAD)
    spread = _CLASS_SPREAD * common + 1e-6
    by_class = np.array([best_scale(in_tails & (sample.label == k), n, common, spread) for k, n in enumerate(expected)])
    everywhere = total(on_line * possible_efficiency)
    scale = _trusted(common, expected.sum() / (everywhere or 1)) if common else 0.0
    scales = by_class * (scale / (common or 1))
    return scatter * scales.astype(np.float32)[sample.label], scales, scales * recorded


def _trusted(fitted: float, tails_share: float) -> float:
    """The physics gives the scale better than the steep tails do, unless they disagree by more than their error."""
    accuracy = min(_TAILS_ACCURACY * max(1.0, _AMPLE_TAILS / max(tails_share, 1e-9)), _WORST_ACCURACY)
    doubt = (math.log(fitted) / accuracy) ** 4
    return fitted ** (doubt / (1 + doubt))


def _misses(sample: Sample, weighted: WeightedLines, inside: Image) -> np.ndarray:
    """Marks the lines that no true coincidence can lie on. Short chords are simulated too coarsely to count."""
    start, end = weighted.lines.end_points()
    is_long = np.hypot(*(end - start)[:, :2].T) > _LEAST_CHORD_PER_RADIUS * sample.detectors.radius_mm
    return is_long & (project_lines(inside.cropped(), weighted.lines) == 0)
