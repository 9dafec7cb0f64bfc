"""The one measure of misfit: how far the counts lie from those that the model's best image gives.

An image can follow much of a wrong model, but not how the counts spread over the modules, the ring differences, the
lines and each class's TOF positions all at once, nor any that come from the air.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from multitof.calibration.findings import Comparison
from multitof.corrections.pilot import Pilot, body_voxels, grown, pilot_grid
from multitof.corrections.scatter.scales import BACKGROUND_ACCURACY
from multitof.errors import InputError
from multitof.forward.sample import Sample, WeightedLines
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import gaussian_filter
from multitof.projectors.lines import project_lines
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import ratio, total

_STILL_MENDING = 0.8
# The RMS by which a right model may be off in each comparison.
TOLERANCE = 0.025
# The image takes some of the air's counts, so the air may lack this share of its background.
_AIR_BELOW = 0.3
# A sound model's TOF ranks crowd to the middle: by this much times (voxel / σ)², since voxels blur the image, and by
# this much times the voxels per event, since the image follows the events' noise.
_BLUR, _OVERFIT = 0.3, 0.6
# Voxels cannot place a point or a line among the crystals. That moves the counts by line, and by module and ring
# difference, by these shares over the number of voxels that it covers across the scanner.
_THIN_BY_LINE, _THIN = 0.8, 0.3
_VIEWS, _RADIAL_BINS, _AXIAL_BINS = 4, 7, 3
_RANK_EDGES = np.array([0, 0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98, 1])
HAZE_PER_RADIUS = 0.5
MODULE, RING_DIFFERENCE, LINE, AIR = "module", "ring difference", "line, by z, view and offset", "air"


class Bins(NamedTuple):
    """Of the events and of the possible lines. Each has one column for each bin that it counts in."""

    seen: np.ndarray
    possible: np.ndarray


def line_bins(sample: Sample) -> dict[str, Bins]:
    """They stay as they are while the model is changed."""
    detectors, rng = sample.detectors, np.random.default_rng(0)

    def coordinates(weighted: WeightedLines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        start, end = weighted.lines.end_points()
        (x, y, z), angle = ((start + end) / 2 - detectors.centre_mm).T, np.arctan2(*(end - start).T[1::-1]) % np.pi
        return z, np.minimum(angle * _VIEWS / np.pi, _VIEWS - 1).astype(int), x * np.sin(angle) - y * np.cos(angle)

    seen, possible = coordinates(sample.seen), coordinates(sample.possible)
    least_mm = 3 * pilot_grid(sample).voxel_size[2]

    def places(axis: int, count: int) -> list[np.ndarray]:
        low, middle, high = np.quantile(seen[axis], [0.05, 0.5, 0.95])
        width_mm = max((high - low) / count, least_mm)
        # Dithering softens the bins' edges, so that a coarse image can follow a sharp source.
        scaled = ((each[axis] - middle) / width_mm + rng.random(len(each[axis])) for each in (seen, possible))
        return [np.clip(each + (count - 1) / 2, 0, count - 1).astype(int) for each in scaled]

    parts = zip(places(0, _AXIAL_BINS), (seen[1], possible[1]), places(2, _RADIAL_BINS), strict=True)
    both = sample.seen.pairs, sample.possible.pairs
    rings_apart = (np.abs(np.diff(detectors.ring[pairs])) for pairs in both)
    return {
        MODULE: Bins(*(detectors.module[pairs] for pairs in both)),
        # A thin source prefers the even or the odd differences, so a bin holds two.
        RING_DIFFERENCE: Bins(*((apart + rng.integers(2, size=apart.shape)) // 2 for apart in rings_apart)),
        LINE: Bins(*(((z * _VIEWS + view) * _RADIAL_BINS + offset)[:, None] for z, view, offset in parts)),
    }


class Misfit:
    """A sample under its model, and the pilot that fits it best within the attenuation map's body.

    Attributes:
        bins: Those of the model as it was given, so that the misfits of its changes can be compared.
        whole_sensitivity: On the pilot's usual grid, from which a change of the model starts again.
    """

    def __init__(self, pilot: Pilot, bins: dict[str, Bins], whole_sensitivity: Image, rounds: int) -> None:
        self.pilot, self.bins, self.whole_sensitivity, self._rounds = pilot, bins, whole_sensitivity, rounds
        self.sample, self.sensitivity = pilot.sample, pilot.sensitivity
        self.image, self.trues = pilot.image, pilot.trues

    @classmethod
    def of(
        cls, sample: Sample, bins: dict[str, Bins] | None = None, sensitivity: Image | None = None, rounds: int = 1
    ) -> "Misfit":
        """A point between voxels would be spread over all of them, so the grid is moved to put one on a thin source."""
        sensitivity = sensitivity or sample.sensitivity(pilot_grid(sample))
        pilot = _confined(sample, sensitivity, rounds)
        if moved := pilot.grid_on_thin_source():
            pilot = _confined(sample, sample.sensitivity(moved), rounds)
        return cls(pilot, bins or line_bins(sample), sensitivity, rounds)

    def under(self, sample: Sample) -> "Misfit":
        """The same events under another model, whose image gets as many updates."""
        sensitivity = self.whole_sensitivity if sample.possible is self.sample.possible else None
        return Misfit.of(sample, self.bins, sensitivity, self._rounds)

    def settled(self) -> "Misfit":
        """With more updates of the image for as long as they mend it. Two panels need them."""
        if self.size <= 1:
            return self
        pilot = Pilot(self.sample, self.sensitivity, self.image)
        further = Misfit(pilot, self.bins, self.whole_sensitivity, self._rounds + 1)
        return further.settled() if further.size < _STILL_MENDING * self.size else further

    @cached_property
    def inside(self) -> np.ndarray:
        return _inside(self.sample, self.pilot.grid)

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        if not self.trues.any():
            raise InputError("no true coincidence crosses the scanner's bore")
        expected = self.sample.trues_on_lines(self.image)
        by_lines = (self._by(axis, bins, expected) for axis, bins in self.bins.items())
        return {each.axis: each for each in (*by_lines, self._in_air(), *self._by_rank())}

    @cached_property
    def residuals(self) -> np.ndarray:
        return np.concatenate([each.residuals for each in self.comparisons.values()])

    @property
    def worst(self) -> Comparison:
        return max(self.comparisons.values(), key=lambda each: each.misfit)

    @cached_property
    def excess(self) -> float:
        """What noise does not explain, in all comparisons together."""
        return math.sqrt(max(sum(each.squared_excess for each in self.comparisons.values()), 0))

    @property
    def size(self) -> float:
        """Above 1, the model does not fit. An image can spread a mistake so thinly that no one comparison shows it."""
        return max(self.worst.misfit, self.excess)

    def tolerance(self, axis: str = MODULE) -> float:
        """The RMS by which a right model may be off in a comparison of lines."""
        return math.hypot(TOLERANCE, (_THIN_BY_LINE if axis == LINE else _THIN) / self._voxels_across)

    @cached_property
    def _voxels_across(self) -> float:
        return _voxels_covered((self.image.values * self.sensitivity.values).sum(axis=0))

    def _by(self, axis: str, bins: Bins, on_lines: np.ndarray) -> Comparison:
        size = 1 + max(bins.seen.max(), bins.possible.max())

        def sums(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.sum([np.bincount(column, weights, size) for column in columns.T], axis=0)

        on_lines = on_lines * (total(self.trues) / (total(on_lines) or 1))
        measured, expected = sums(bins.seen, self.trues), sums(bins.possible, on_lines)
        sampling = sums(bins.possible, on_lines**2)
        places = np.arange(size) * (2 if axis == RING_DIFFERENCE else 1)
        return _comparison(axis, places, measured, expected, self.trues, self.tolerance(axis), sampling)

    def _by_rank(self) -> Iterator[Comparison]:
        """An event's rank is the share of its line's trues that the model puts before it. All ranks are as likely."""
        sample, voxel_mm = self.sample, max(self.image.grid.voxel_size)
        length_mm = float(np.linalg.norm(np.ptp(sample.detectors.positions_mm, axis=0))) / 2
        overfit = _OVERFIT * _voxels_covered(self.image.values * self.sensitivity.values) / total(self.trues)
        for item, rows in sample.timed_parts():
            lines, bin_mm = sample.seen.lines.select(rows), item.tof_bin_mm or 0.0
            reach_mm = length_mm + max(np.abs(TofProfile(item.kernel).reach_mm()))
            low, high = np.clip((-reach_mm, reach_mm), *item.tof_window_mm or (-np.inf, np.inf))
            # A bin that is wider than any line holds all that lies before its end.
            up_to = partial(
                project_lines, self.image, lines, TofProfile(item.kernel, 2 * reach_mm, has_soft_edges=True)
            )
            outside = up_to(low - reach_mm) if low > -reach_mm else 0
            whole = up_to(high - reach_mm) - outside
            first_mm, last_mm = ((sample.tof_mm[rows] + side * bin_mm / 2).clip(low, high) for side in (-1, 1))
            before = up_to(last_mm - reach_mm) - outside
            density = ratio(self.pilot.trues_per_mm[rows], sample.seen.factors[rows] * whole)
            within = (last_mm - first_mm) * density * np.random.default_rng(0).random(len(rows))
            ranks, weights = (ratio(before, whole) - within).clip(0, 1), self.trues[rows] * (whole > 0)
            measured = np.histogram(ranks, _RANK_EDGES, weights=weights.astype(float))[0]
            per_sigma_mm = 2 * math.sqrt(math.pi) * total(density * weights) / (total(weights) or 1)
            yield _comparison(
                f"class {item.name}: TOF rank", (_RANK_EDGES[1:] + _RANK_EDGES[:-1]) / 2, measured,
                np.diff(_RANK_EDGES) * measured.sum(), weights,
                math.hypot(TOLERANCE + _BLUR * (voxel_mm * per_sigma_mm) ** 2, overfit),
            )  # fmt: skip

    @cached_property
    def haze(self) -> Image:
        """The image, spread as widely as scatter is."""
        blur = gaussian_filter(self.image.grid, HAZE_PER_RADIUS * self.sample.detectors.radius_mm)
        values = blur(self.image.values) if self.image.values.any() else np.ones_like(self.image.values)
        return Image((values + 1e-3 * values.max()) * (self.sensitivity.values > 0), self.image.grid)

    def _in_air(self) -> Comparison:
        """The counts of the haze around the body that is most likely, on top of the background's there."""
        from scipy.optimize import brentq

        sample, air = self.sample, Image(self.haze.values * ~self.inside, self.image.grid)
        if not (in_all := self.pilot.trues_in_all(air)):
            return Comparison(AIR, *np.zeros((4, 1)))
        shape = self.pilot.operator.forward(air.values) / np.float64(in_all)
        known = self.pilot.trues_per_mm + sample.background + 1e-30

        def slope(counts: float) -> float:
            return float(sample.counts @ (shape / (known + counts * shape))) - 1

        excess = brentq(slope, 1, 2 * total(sample.counts), xtol=0.5) if slope(1) > 0 else 1.0
        weights = shape / (known + excess * shape)
        information = (sample.counts @ weights**2) or np.inf
        background = sample.counts @ (weights**2 * sample.background / (known + 1e-30)) / information**2
        excess += max(slope(excess) / information, -background)
        variance = np.square(sample.counts * weights).sum() / information**2
        # The image's edge trades trues with the air, and a thin source is all edge.
        of_edge = total(self.trues) * _THIN / self._voxels_across
        tolerance = of_edge + background * (BACKGROUND_ACCURACY if excess > 0 else _AIR_BELOW)
        measured, expected, variance = np.array([[background + excess], [background], [variance]])
        return Comparison(AIR, np.zeros(1), measured, expected, variance, tolerance)


def _inside(sample: Sample, grid: ImageGrid) -> np.ndarray:
    if sample.attenuation_per_mm is not None and (body := body_voxels(sample.attenuation_per_mm, grid)).any():
        return grown(body)
    return np.ones(grid.shape, bool)


def _confined(sample: Sample, sensitivity: Image, rounds: int) -> Pilot:
    inside = _inside(sample, sensitivity.grid)
    level = total(sample.counts) / (total(sensitivity.values * inside) or 1)
    return Pilot(sample, sensitivity, Image(inside * level, sensitivity.grid), rounds * Pilot.updates)


def _voxels_covered(counts: np.ndarray) -> float:
    if not (squares := total(np.square(counts, dtype=np.float64))):
        raise InputError("the background explains all the counts, which leaves no image")
    return total(counts) ** 2 / squares


def _comparison(
    axis: str, places: np.ndarray, measured: np.ndarray, expected: np.ndarray, weights: np.ndarray, share: float,
    sampling: np.ndarray | float = 0.0,
) -> Comparison:  # fmt: skip
    """For bins whose relative misfit may have an RMS of `share`, over the counts."""
    mean = (measured + expected) / 2
    tolerance = share * np.sqrt(mean * mean.sum() / max(np.count_nonzero(mean > 0.5), 1))
    variance = mean * total(weights**2) / (total(weights) or 1) + sampling
    return Comparison(axis, places, measured, expected, variance, tolerance)
