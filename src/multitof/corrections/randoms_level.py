"""The delayeds held against the prompts, at TOF positions so far from the activity that prompts are randoms alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from multitof.model.classes import TimingClass, are_timed, common_window_mm
from multitof.model.events import Events
from multitof.support.sampling import CLEAR_SIGMAS, LEAST_ROWS, MANY_ROWS, spread_rows

# The farthest share of the randoms is compared, and only this much of the window, whose edges may be blurred.
_FAR, INNER = 0.2, 0.8
# Randoms that are off by less than this share are left as they are.
ACCURACY = 0.1


class Level(NamedTuple):
    """`factor` brings the delayeds' randoms per mm to the prompts'. It is 1 unless they clearly differ."""

    factor: float = 1.0
    prompt_window_mm: float = math.inf


class TransaxialEvents(NamedTuple):
    """Events as they look across the scanner."""

    middles_mm: np.ndarray
    directions: np.ndarray
    tof_mm: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, events: Events, classes: Sequence[TimingClass], rng: np.random.Generator) -> "TransaxialEvents":
        """Some of those with timing. Their counts are scaled up to all."""
        drawn = events[spread_rows(len(events), MANY_ROWS, rng)]
        few = cls.all_of(drawn[are_timed(classes)[drawn.label]])
        return few._replace(counts=few.counts * (len(events) / (len(drawn) or 1)))

    @classmethod
    def all_of(cls, events: Events) -> "TransaxialEvents":
        start, end = events.lines.end_points()
        directions = (end - start) / np.maximum(np.linalg.norm(end - start, axis=1, keepdims=True), 1e-9)
        counts = np.ones(len(events)) if events.counts is None else events.counts
        return cls((start + end)[:, :2] / 2, directions[:, :2], events.tof_mm, counts)

    def points_mm(self, tof_mm: np.ndarray) -> np.ndarray:
        return self.middles_mm + self.directions * tof_mm[:, None]

    def passing_mm(self, point_mm: np.ndarray) -> np.ndarray:
        (x, y), (dx, dy) = (self.middles_mm - point_mm).T, self.directions.T
        return np.abs(x * dy - y * dx)


def level_of(prompts: Events, delayeds: Events, classes: Sequence[TimingClass], delayed_window_mm: float) -> Level:
    rng = np.random.default_rng(0)
    seen, late = (TransaxialEvents.of(events, classes, rng) for events in (prompts, delayeds))
    if min(len(seen.counts), len(late.counts)) < LEAST_ROWS:
        return Level()
    centre_mm = np.median(seen.points_mm(seen.tof_mm), axis=0)
    is_aside = seen.passing_mm(centre_mm) > np.quantile(late.passing_mm(centre_mm), 1 - _FAR)
    if is_aside.sum() < _FAR * LEAST_ROWS:
        return Level()
    median_mm, edge_mm = np.quantile(np.abs(seen.tof_mm[is_aside]), [0.5, 0.995])
    low, high = np.clip(np.array([-2, 2]) * INNER * median_mm, *common_window_mm(classes) or (-np.inf, np.inf))
    if bin_mm := max(item.tof_bin_mm or 0 for item in classes):
        seen = seen._replace(tof_mm=seen.tof_mm + bin_mm * rng.uniform(-0.5, 0.5, len(seen.counts)))
    seen_mm = np.hypot(*(seen.points_mm(seen.tof_mm) - centre_mm).T)
    late_mm = np.hypot(*(late.points_mm(rng.uniform(low, high, len(late.counts))) - centre_mm).T)
    edges_mm = np.append(np.quantile(late_mm, [1 - _FAR, 1 - _FAR / 2]), np.inf)
    in_window = seen.counts * ((seen.tof_mm > low) & (seen.tof_mm < high))
    late_in_window = late.counts * (high - low) / delayed_window_mm
    measured, measured_variance = (np.histogram(seen_mm, edges_mm, weights=in_window**p)[0] for p in (1, 2))
    expected, expected_variance = (np.histogram(late_mm, edges_mm, weights=late_in_window**p)[0] for p in (1, 2))
    if not expected.all():
        return Level()
    near, far = ratios = measured / expected
    near_noise, noise = np.sqrt(measured_variance + np.maximum(ratios, 1) ** 2 * expected_variance) / expected
    # Too many prompts may be scatter or a kernel's tail, but those fall off with the distance.
    is_flat = near - far + math.hypot(near_noise, noise) < ACCURACY * (far - 1) + CLEAR_SIGMAS / 2 * noise
    if abs(far - 1) < max(ACCURACY, CLEAR_SIGMAS * noise) or (far > 1 and not is_flat):
        return Level(1.0, 2 * edge_mm)
    return Level(float(measured.sum() / expected.sum() if near - far < CLEAR_SIGMAS * noise else far), 2 * edge_mm)
