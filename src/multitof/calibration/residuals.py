"""What an image says about each event's timing error: how much activity lies that far before its TOF position."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numba
import numpy as np

from multitof.forward.sample import Sample
from multitof.geometry.grid import Image, ImageGrid
from multitof.model.classes import timed_labels
from multitof.projectors.lines import LineProjector, project_lines
from multitof.support.arrays import ratio
from multitof.support.quantiles import weighted_median, weighted_quantiles
from multitof.support.sampling import FEW_ROWS, MATTERS, spread_rows
from multitof.support.threads import over_ranges

ROUGH_BINS = 44
_FAINT_LINE = 0.05
_REACH_SPREADS = 6.0
_WINDOW_RIM = 0.1


@dataclass(frozen=True, eq=False)
class Residuals:
    """The events of one class. Under a kernel with the probabilities `k` in the bins, an event's TOF position has the
    density `profiles @ k + background`.

    Attributes:
        edges_mm: Of the bins of timing error. They are symmetric about their middle.
        profiles: (events, bins + 1). The last column is flat, for stray events that no kernel should explain.
        voxel_mm: The image's.
    """

    edges_mm: np.ndarray
    profiles: np.ndarray
    background: np.ndarray
    counts: np.ndarray
    voxel_mm: float

    def few(self) -> "Residuals":
        rows = spread_rows(len(self.counts), FEW_ROWS)
        return replace(self, profiles=self.profiles[rows], background=self.background[rows], counts=self.counts[rows])

    def with_mirror(self, other: "Residuals") -> "Residuals":
        """Together with a class whose kernel is the mirror image of this one's."""
        mirrored = np.roll(other.profiles[:, ::-1], -1, axis=1)
        parts = ((self.profiles, mirrored), (self.background, other.background), (self.counts, other.counts))
        profiles, background, counts = map(np.concatenate, parts)
        return replace(self, profiles=profiles, background=background, counts=counts)


@dataclass(frozen=True, eq=False)
class ProjectedEvents:
    """The events with timing of a sample, whose lines cross the activity of an image.

    Attributes:
        images, image_of: Some of one object on one grid, and which of them each event is held against.
        trues: Each event's counts, times the chance that it is a true one.
        integrals, centres_mm: The activity along each line, and the TOF position of its centre.
    """

    sample: Sample
    images: Sequence[Image]
    image_of: np.ndarray
    trues: np.ndarray
    integrals: np.ndarray
    centres_mm: np.ndarray

    @classmethod
    def of(
        cls,
        sample: Sample,
        trues: np.ndarray,
        images: Sequence[Image],
        events_per_class: int,
        image_of: np.ndarray | None = None,
    ) -> "ProjectedEvents":
        by_class = map(sample.rows_of, timed_labels(sample.classes))
        rows = np.concatenate([own[spread_rows(len(own), events_per_class)] for own in by_class])
        lines, grid = sample.seen.lines.select(rows), images[0].grid
        projector = LineProjector.of(grid, lines)
        image_of = np.zeros(len(rows), int) if image_of is None else image_of[rows]
        z, y, x = np.ix_(*(axis.astype(np.float32) for axis in grid.axes_mm()))
        moments = np.array(
            [np.choose(image_of, [projector.forward(image.values * mm) for image in images]) for mm in (1, x, y, z)]
        )
        start, end = lines.end_points()
        along = (end - start) / np.maximum(np.linalg.norm(end - start, axis=1, keepdims=True), 1e-9)
        centres_mm = ((ratio(moments[1:], moments[0]).T - (start + end) / 2) * along).sum(axis=1)
        kept = np.flatnonzero(moments[0] > _FAINT_LINE * weighted_median(moments[0], trues[rows]))
        columns = image_of[kept], trues[rows[kept]], moments[0, kept], centres_mm[kept]
        return cls(sample.select(rows[kept]), images, *columns)

    @property
    def grid(self) -> ImageGrid:
        return self.images[0].grid

    def against(self, image: Image) -> "ProjectedEvents":
        """The same events under another image of the same object."""
        integrals = np.maximum(project_lines(image, self.sample.seen.lines), 1e-20)
        return replace(self, images=[image], image_of=np.zeros_like(self.image_of), integrals=integrals)

    def in_index_order(self, mirror: np.ndarray) -> "ProjectedEvents":
        """See `Sample.in_index_order`."""
        first, second = self.sample.seen.pairs.T
        centres_mm = np.where(first > second, -self.centres_mm, self.centres_mm)
        return replace(self, sample=self.sample.in_index_order(mirror), centres_mm=centres_mm)

    def retimed(self, scale: float) -> "ProjectedEvents":
        """With all TOF positions multiplied by `scale`."""
        sample = replace(
            self.sample, tof_mm=self.sample.tof_mm * np.float32(scale), background=self.sample.background / abs(scale)
        )
        return replace(self, sample=sample)

    @property
    def misses_mm(self) -> np.ndarray:
        """How far each event's TOF position is from the centre of its line's activity."""
        return self.sample.tof_mm - self.centres_mm

    @cached_property
    def quartiles_mm(self) -> np.ndarray:
        """(classes, 3), of `misses_mm`."""
        parts = map(self.sample.rows_of, range(len(self.sample.classes)))
        return np.array(
            [weighted_quantiles(self.misses_mm[rows], self.trues[rows], [0.25, 0.5, 0.75]) for rows in parts]
        )

    def is_cut_off(self, label: int) -> bool:
        """Whether so many of a class's events lie at the rim of its TOF window that its kernel looks narrower."""
        if (window_mm := self.sample.classes[label].tof_window_mm) is None:
            return False
        rows = self.sample.rows_of(label)
        at_rim = np.abs(self.sample.tof_mm[rows] - np.mean(window_mm)) > (0.5 - _WINDOW_RIM) * np.ptp(window_mm)
        return bool(self.trues[rows][at_rim].sum() > MATTERS * self.trues[rows].sum())

    @property
    def is_any_cut_off(self) -> bool:
        return any(map(self.is_cut_off, timed_labels(self.sample.classes)))

    def edges_mm(self, middle_mm: float, bins: int = ROUGH_BINS) -> np.ndarray:
        """Bins that suit all classes. They widen away from `middle_mm`, where a kernel has only smooth tails."""
        from scipy.optimize import brentq

        low, median, high = self.quartiles_mm[self.quartiles_mm.any(axis=1)].T
        voxel_mm, spreads_mm = min(self.grid.voxel_size), np.maximum((high - low) / 1.35, 0.1)
        reach_mm = float((np.abs(median - middle_mm) + _REACH_SPREADS * np.maximum(spreads_mm, voxel_mm)).max())
        finest = min(voxel_mm / 2, spreads_mm.min() / 5) / reach_mm * bins / 2
        growth = 1e-3 if finest > 0.99 else brentq(lambda g: g / np.sinh(g) - max(finest, 0.01), 1e-3, 20)
        return middle_mm + reach_mm * np.sinh(growth * np.linspace(-1, 1, bins + 1)) / np.sinh(growth)

    def residuals(self, rows: np.ndarray, edges_mm: np.ndarray, bin_mm: float | None, side: int = 0) -> Residuals:
        """For TOF bins of `bin_mm`. A `side` of ±1 takes every decay to lie on that side of its line's middle."""
        sample, integrals = self.sample, self.integrals[rows]
        profiles = self.along_lines(rows, sample.tof_mm[rows], -edges_mm, side)
        profiles[:, :-1] *= (2 if side else 1) / integrals[:, None]
        if bin_mm is not None:
            profiles[:, :-1] = profiles[:, :-1] @ spread_over(edges_mm, bin_mm)
        # Stray events spread over the bins and the activity's length. Farther out, they would pass for free background.
        width_mm = np.ptp(edges_mm) + 1.5 * max(np.multiply(self.grid.shape, self.grid.voxel_size))
        profiles[:, -1] = (np.abs(self.misses_mm[rows] - edges_mm.mean()) < width_mm / 2) / width_mm
        background = ratio(sample.background[rows], sample.seen.factors[rows] * integrals)
        return Residuals(edges_mm, profiles, background, sample.counts[rows], max(self.grid.voxel_size))

    def along_lines(self, rows: np.ndarray, origins_mm: np.ndarray, edges_mm: np.ndarray, side: int = 0) -> np.ndarray:
        """(rows, bins + 1): the image's mean between `edges_mm` past each TOF position `origins_mm`, and a 0."""
        steps = np.ceil(np.abs(np.diff(edges_mm)) / min(self.grid.voxel_size)).clip(1, 16).astype(np.int64)
        corner_mm, per_mm = np.array(self.grid.first_voxel_mm, np.float32), 1 / np.array(self.grid.voxel_size[::-1])
        start, end = (points - corner_mm for points in self.sample.seen.lines.select(rows).end_points())
        padded = np.array([np.pad(image.values, 1) for image in self.images])
        result = np.zeros((len(rows), len(edges_mm)), np.float32)
        given = padded, self.image_of[rows], per_mm, start, end, origins_mm, edges_mm, steps, side, result
        over_ranges(partial(_sample, *given), len(rows), 2000)
        return result

    def of_class(self, label: int, edges_mm: np.ndarray) -> Residuals:
        return self.residuals(self.sample.rows_of(label), edges_mm, self.sample.classes[label].tof_bin_mm)


def spread_over(edges_mm: np.ndarray, width_mm: float) -> np.ndarray:
    """[i, j] is the share of bin j that an even error of this width moves to bin i."""
    eighths = (np.arange(8) + 0.5) / 8
    sources_mm = edges_mm[:-1, None] + np.diff(edges_mm)[:, None] * eighths
    below = np.clip((edges_mm[:, None, None] - sources_mm) / width_mm + 0.5, 0, 1).mean(axis=2)
    return np.diff(below, axis=0).astype(np.float32)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "arcp"})
def _sample(
    images: np.ndarray, image_of: np.ndarray, per_mm: np.ndarray, start: np.ndarray, end: np.ndarray,
    origins_mm: np.ndarray, edges_mm: np.ndarray, steps: np.ndarray, side: int, result: np.ndarray, begin: int,
    stop: int,
) -> None:  # fmt: skip
    _, nz, ny, nx = images.shape
    for line in range(begin, stop):
        padded = images[image_of[line]]
        dx, dy, dz = end[line, 0] - start[line, 0], end[line, 1] - start[line, 1], end[line, 2] - start[line, 2]
        per_length = 1 / max(np.sqrt(dx * dx + dy * dy + dz * dz), 1e-9)
        x0, y0, z0 = (
            (start[line, 0] + dx / 2) * per_mm[0] + 1,
            (start[line, 1] + dy / 2) * per_mm[1] + 1,
            (start[line, 2] + dz / 2) * per_mm[2] + 1,
        )
        sx, sy, sz = dx * per_length * per_mm[0], dy * per_length * per_mm[1], dz * per_length * per_mm[2]
        for column in range(len(steps)):
            total, step_mm = 0.0, (edges_mm[column + 1] - edges_mm[column]) / steps[column]
            for step in range(steps[column]):
                at_mm = origins_mm[line] + edges_mm[column] + (step + 0.5) * step_mm
                x, y, z = x0 + at_mm * sx, y0 + at_mm * sy, z0 + at_mm * sz
                if (x > 0) & (x < nx - 1) & (y > 0) & (y < ny - 1) & (z > 0) & (z < nz - 1) & (at_mm * side >= 0):
                    total += _trilinear(padded, x, y, z)
            result[line, column] = total / steps[column]


@numba.njit(inline="always")
def _trilinear(values: np.ndarray, x: float, y: float, z: float) -> float:
    i, j, k, one = np.uint32(x), np.uint32(y), np.uint32(z), np.uint32(1)
    a, b, c = x - i, y - j, z - k
    low = (1 - b) * ((1 - a) * values[k, j, i] + a * values[k, j, i + one]) + b * (
        (1 - a) * values[k, j + one, i] + a * values[k, j + one, i + one]
    )
    k += one
    high = (1 - b) * ((1 - a) * values[k, j, i] + a * values[k, j, i + one]) + b * (
        (1 - a) * values[k, j + one, i] + a * values[k, j + one, i + one]
    )
    return low + c * (high - low)
