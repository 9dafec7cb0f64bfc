"""The back projection of all a scanner's lines, or of an even sample of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import DetectorKinds, efficiencies_of, pair_chunks
from multitof.geometry.scanner import Scanner
from multitof.geometry.stacks import Stacks
from multitof.projectors.lines import LineProjector, transmission
from multitof.projectors.profile import ProfileTable, TofProfile
from multitof.projectors.sheets import SHEETS, Sheets, Upright
from multitof.support.progress import progress_bar
from multitof.support.threads import on_single_threads, two_at_a_time

_LINES_PER_VOXEL, _LEAST_PER_RING_SUM = 9000, 4
# The plastic number's sequence fills a square evenly, however much of it is taken.
_PHASE_STEPS = (0.7548776662466927, 0.5698402909980532)


class View(NamedTuple):
    """The sheets of one direction that meet the grid, and the lines that are taken in each.

    Attributes:
        ends: (2, sheets). The stacks between which they lie.
        rings, weights: (2, lines), and how many lines each stands for.
        shift: That of the sheets' nodes.
    """

    ends: np.ndarray
    rings: np.ndarray
    weights: np.ndarray
    shift: float

    @classmethod
    def of(cls, stacks: Stacks, number: int, grid: ImageGrid, per_ring_sum: int) -> "View":
        phase, shift = (number * step % 1 for step in _PHASE_STEPS)
        rings, weights = _ring_pairs(len(stacks.heights_mm), stacks.max_ring_difference, per_ring_sum, phase)
        return cls(_sheet_ends(stacks, number, grid), rings, weights, shift)


@dataclass(frozen=True, eq=False)
class AllLines:
    """`summed` and `sampled` each give share i of n of the image."""

    scanner: Scanner
    grid: ImageGrid
    attenuation: Image | None
    kinds: DetectorKinds | None
    window: TofProfile | None
    centre_mm: float
    progress: bool

    def summed(self, share: int, shares: int) -> np.ndarray:
        efficiencies, positions_mm = efficiencies_of(self.scanner, self.kinds), self.scanner.positions_mm

        def backproject(pairs: np.ndarray) -> np.ndarray:
            if not (weights := efficiencies(pairs)).all():
                pairs, weights = pairs[weights > 0], weights[weights > 0]
            lines = Lines(positions_mm, positions_mm, pairs)
            if self.attenuation is not None:
                weights *= transmission(self.attenuation, lines)
            return LineProjector.of(self.grid, lines, self.window, self.centre_mm).backward(weights)

        chunks = islice(pair_chunks(self.scanner, self.progress and shares == 1), share, None, shares)
        return sum(two_at_a_time(backproject, chunks), np.zeros(self.grid.shape)).astype(np.float32)

    def sampled(self, stacks: Stacks, share: int, shares: int) -> np.ndarray:
        """Every pair of stacks takes part, which keeps the pattern that the lines leave across the image.

        Each takes only some of the pairs of rings. Neighbouring views take others, so that their errors cancel.
        """
        efficiencies, views = efficiencies_of(self.scanner, self.kinds), range(share, len(stacks.feet_mm), shares)
        attenuation = None if self.attenuation is None else Upright.of(self.attenuation)
        window, per_ring_sum = self.window_table(), self.per_ring_sum(stacks)

        def add_view(number: int, image: Upright) -> None:
            all_ends, rings, weights, shift = View.of(stacks, number, self.grid, per_ring_sum)
            for ends, is_real in _batches(stacks, all_ends):
                starts_mm, ends_mm = stacks.feet_mm[ends]
                z_mm = stacks.heights_mm[rings] + [starts_mm[:1, 2], ends_mm[:1, 2]]
                sheets = Sheets(starts_mm[:, :2], ends_mm[:, :2], z_mm, shift)
                first, second = (stacks.crystals[:, end][ring] for end, ring in zip(ends, rings, strict=True))
                values = efficiencies(np.stack([first, second], axis=2).reshape(-1, 2)).reshape(-1, SHEETS)
                values *= weights[:, None] * is_real
                if attenuation is not None:
                    values *= np.exp(-sheets.forward(attenuation))
                sheets.backward(values, image, window, second - first)

        def work(thread: int, threads: int) -> Iterator[Upright]:
            image = Upright.zeros(self.grid)
            for view in views[thread::threads]:
                add_view(view, image)
                bar.update()
                yield image

        with progress_bar("sensitivity", len(views), self.progress and shares == 1, "view") as bar:
            total = np.zeros(self.grid.shape, np.float32)
            for image in on_single_threads(work, len(views)):
                total += image.image()
        return total

    def window_table(self) -> ProfileTable | None:
        """Over the distance from a line's middle."""
        if self.window is None:
            return None
        table = self.window.table(self.grid.voxel_size[2])
        return table._replace(first_mm=table.first_mm + self.centre_mm)

    def per_ring_sum(self, stacks: Stacks) -> int:
        """A voxel as wide as a crystal meets about one line for each stack, and each half ring that it spans.

        One that is narrower lies between the lines, so that each of them weighs more.
        """
        half_ring_mm = max(np.ptp(stacks.heights_mm) / (2 * len(stacks.heights_mm) - 2), 1e-6)
        width = min(self.grid.voxel_size[1:]) / self.scanner.spacing_mm()
        met = len(stacks.feet_mm) * width * min(width, 1) * self.grid.voxel_size[0] / half_ring_mm
        return max(math.ceil(_LINES_PER_VOXEL / met), _LEAST_PER_RING_SUM)


def _ring_pairs(rings: int, max_difference: int, per_sum: int, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """(2, pairs), and how many each stands for. Those of one sum are spread evenly, so the end planes keep all."""
    sums = np.arange(2 * rings - 1)
    lowest = np.maximum.reduce([0 * sums, sums - rings + 1, (sums - max_difference + 1) // 2])
    counts = sums - 2 * lowest + 1
    taken = np.minimum(counts, per_sum)
    own_sum = np.repeat(sums, taken)
    place = np.arange(len(own_sum)) - (np.cumsum(taken) - taken)[own_sum] + (phase + own_sum / 2) % 1
    weights = counts[own_sum] / taken[own_sum]
    first = lowest[own_sum] + (place * weights).astype(int)
    return np.array([first, own_sum - first]), weights.astype(np.float32)


def _sheet_ends(stacks: Stacks, view: int, grid: ImageGrid) -> np.ndarray:
    first = np.arange(len(stacks.feet_mm))
    ends = np.array([first, (view - first) % len(first)])
    (x, y), (dx, dy) = (stacks.feet_mm[first, :2] - grid.centre_mm[:2]).T, np.subtract(*stacks.feet_mm[ends, :2]).T
    half_y, half_x = np.add(grid.shape[1:], 1) * grid.voxel_size[1:] / 2
    is_near = np.abs(x * dy - y * dx) <= half_x * np.abs(dy) + half_y * np.abs(dx)
    return ends[:, is_near & (ends[0] < ends[1]) & stacks.in_coincidence[ends[0], ends[1]]]


def _batches(stacks: Stacks, ends: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(2, `SHEETS`) stacks whose sheets start and end at one height. Repeats fill the last batch."""
    heights_mm = stacks.feet_mm[ends, 2].round(2)
    for height_mm in np.unique(heights_mm, axis=1).T:
        alike = ends[:, (heights_mm == height_mm[:, None]).all(axis=0)]
        for begin in range(0, alike.shape[1], SHEETS):
            rows = begin + np.arange(SHEETS)
            yield alike.take(rows, axis=1, mode="clip"), rows < alike.shape[1]
