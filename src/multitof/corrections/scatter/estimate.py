"""Scatter from a scan's own counts: a quick image and its scatter in turn, scaled to the lines that miss the object."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from multitof.corrections.quick_image import (
    TimedModel,
    body_voxels,
    bright_voxels,
    grown,
    quick_grid,
    sampled_sensitivity,
)
from multitof.corrections.scatter.beyond import continued_activity, continued_attenuation
from multitof.corrections.scatter.model import HISTORIES, ScatterModel
from multitof.corrections.scatter.response import Response
from multitof.corrections.scatter.table import ScatterTable
from multitof.geometry.grid import Image
from multitof.likelihood.sample import Sample, Sightlines
from multitof.projectors.lines import project_lines
from multitof.support.arrays import ratio, total

ROUNDS = (HISTORIES // 10, HISTORIES // 10, HISTORIES)
_UPDATES_PER_ROUND = 8
# How far the scale may stray from 1, and a class's from the common one, where few lines miss the object.
_SCALE_SPREAD, _CLASS_SPREAD = 0.3, 0.05
# The error of the scale's logarithm, where the tails hold this share of all scatter or more.
_TAILS_ACCURACY, _AMPLE_TAILS, _WORST_ACCURACY = 0.15, 0.03, 3.0
_MAX_SCALE = 20.0
_LEAST_CHORD_PER_RADIUS = 1.0


@dataclass(frozen=True, eq=False)
class ScatterEstimate:
    """
    Attributes:
        scales: For each class, the factor on `table` that the data ask for.
        counts: (3, classes). The sample's trues, its scatter, and the background that it came with.
        background: Each of the sample's events' background, with the scatter added.
    """

    table: ScatterTable
    scales: np.ndarray
    counts: np.ndarray
    background: np.ndarray


def estimate_scatter(
    sample: Sample, attenuation_per_mm: Image, response: Response, *, multiple: bool = True,
    rounds: tuple[int, ...] = ROUNDS, after_round: Callable[[], object] = lambda: None,
) -> ScatterEstimate:  # fmt: skip
    """`rounds` has the Monte Carlo's histories in each."""
    sensitivity = sampled_sensitivity(sample, grid := quick_grid(sample))
    body, whole_object = (
        body_voxels(attenuation_per_mm, grid),
        continued_attenuation(attenuation_per_mm, sample.detectors),
    )
    physics, timed = ScatterModel(whole_object, sample.detectors, response, multiple), TimedModel(sample, sensitivity)
    image, scatter = None, np.zeros_like(sample.background)
    for histories in rounds:
        image = timed.image(sample.background + scatter, _UPDATES_PER_ROUND, image)
        # What the image shows in the air is scatter, unless it is as bright as a source.
        inside = grown(body | bright_voxels(image, sensitivity))
        activity = continued_activity(Image(image.values * inside, grid), sensitivity, whole_object)
        table = physics.scatter_of(activity, histories)
        scatter, scales, scatter_counts = _scaled(sample, table, Image(inside, grid))
        after_round()
    assert image is not None
    known = ratio(sample.background, timed.trues(image) + scatter + sample.background)
    prompts, known_counts = (np.bincount(sample.label, sample.counts * part, len(scales)) for part in (1, known))
    trues = np.maximum(prompts - known_counts - scatter_counts, 0)
    return ScatterEstimate(table, scales, np.array([trues, scatter_counts, known_counts]), sample.background + scatter)


def _scaled(sample: Sample, table: ScatterTable, inside: Image) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each event's scatter per mm, and each class's scale and scatter in all."""
    in_tails, tails = _misses(sample, sample.seen, inside), _misses(sample, sample.possible, inside)
    efficiency, possible_efficiency = sample.scatter_efficiency(sample.seen), sample.scatter_efficiency(sample.possible)
    tail_pairs, tails_efficiency = sample.possible.pairs[tails], possible_efficiency[tails]
    scatter, expected = np.zeros_like(sample.background), np.zeros(len(sample.classes))
    for label, item in enumerate(sample.classes):
        rows, own = sample.rows_of(label), table.through(item.kernel, item.tof_bin_mm)
        scatter[rows] = own.at(sample.seen.pairs[rows], sample.tof_mm[rows]) * efficiency[rows]
        expected[label] = total(own.whole(tail_pairs, item.tof_window_mm) * tails_efficiency) * (item.fraction or 0)

    def best_scale(rows: np.ndarray, expected_counts: float, guess: float, spread: float) -> float:
        """It maximises the tails' likelihood under a Gaussian prior."""
        counts, simulated, known = (
            column[rows].astype(float) for column in (sample.counts, scatter, sample.background)
        )

        def slope(scale: float) -> float:
            return counts @ ratio(simulated, scale * simulated + known) - expected_counts - (scale - guess) / spread**2

        return (
            0.0
            if slope(1e-4) <= 0
            else _MAX_SCALE
            if slope(_MAX_SCALE) >= 0
            else brentq(slope, 1e-4, _MAX_SCALE, xtol=1e-4)
        )

    common = best_scale(in_tails, expected.sum(), 1.0, _SCALE_SPREAD)
    by_class = np.array(
        [
            best_scale(in_tails & (sample.label == k), counts, common, _CLASS_SPREAD * common + 1e-6)
            for k, counts in enumerate(expected)
        ]
    )
    fractions = np.array([item.fraction for item in sample.classes])
    everywhere = total(table.whole(sample.possible.pairs) * possible_efficiency)
    scales = by_class * (_trusted(common, expected.sum() / (everywhere or 1)) / common) if common else by_class
    return scatter * scales.astype(np.float32)[sample.label], scales, scales * fractions * everywhere


def _trusted(fitted: float, tails_share: float) -> float:
    """The physics gives the scale better than the steep tails do, unless they disagree by more than their error."""
    accuracy = min(_TAILS_ACCURACY * max(1.0, _AMPLE_TAILS / max(tails_share, 1e-9)), _WORST_ACCURACY)
    doubt = (math.log(fitted) / accuracy) ** 4
    return fitted ** (doubt / (1 + doubt))


def _misses(sample: Sample, sightlines: Sightlines, inside: Image) -> np.ndarray:
    """Marks the lines that no true coincidence can lie on. Short chords are simulated too coarsely to count."""
    start, end = sightlines.lines.end_points()
    is_long = np.hypot(*(end - start)[:, :2].T) > _LEAST_CHORD_PER_RADIUS * sample.detectors.radius_mm
    return is_long & (project_lines(inside.cropped(), sightlines.lines) == 0)
