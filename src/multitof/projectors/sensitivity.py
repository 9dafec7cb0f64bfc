"""The sensitivity image of a scanner: the back projection of all its crystal pairs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numba
import numpy as np

from multitof.errors import warn
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import DetectorKinds, efficiencies_of, pair_chunks, pair_count
from multitof.geometry.scanner import Scanner
from multitof.geometry.stacks import Stacks, stacks_of
from multitof.model.classes import TimingClass
from multitof.projectors.lines import backproject_lines, transmission
from multitof.projectors.profile import TofProfile, window_profile
from multitof.projectors.sheets import SHEETS, Sheets, Upright
from multitof.support.cache import CACHE_VERSION, cached_image
from multitof.support.digest import digest
from multitof.support.progress import progress_bar
from multitof.support.threads import on_single_threads, two_at_a_time

_MIN_SAMPLED_PAIRS = 20_000_000
_LINES_PER_VOXEL, _LEAST_PER_RING_SUM = 9000, 4
# The plastic number's sequence fills a square evenly, however much of it is taken.
_PHASE_STEPS = (0.7548776662466927, 0.5698402909980532)
_SECONDS_PER_LINE, _SECONDS_PER_VOXEL, _LONG_SECONDS = 1e-7, 1.5e-9, 1200

InShares = Callable[[int, int], np.ndarray]
"""Share i of n of an image. The shares sum to it."""


def sensitivity_image(
    scanner: Scanner, grid: ImageGrid, attenuation_per_mm: Image | None = None, timing: TimingClass | None = None, *,
    exact: bool = False, progress: bool = False, add_shares: Callable[[InShares], np.ndarray] = lambda work: work(0, 1),
) -> np.ndarray:  # fmt: skip
    """Pᵀ m: the counts expected from a decay density of 1 per mm³ in each voxel. It is cached on disk.

    `timing` limits the sum to that class's TOF window and detector kinds. The lines of a large scanner are sampled,
    unless `exact` is set. `add_shares` may have others do the work.
    """
    kinds = None if timing is None else timing.detector_kinds
    window, centre_mm = (None, 0.0) if timing is None else window_profile(timing, scanner.positions_mm)
    is_large = not exact and pair_count(scanner) > _MIN_SAMPLED_PAIRS

    def compute() -> np.ndarray:
        attenuation = None if attenuation_per_mm is None else attenuation_per_mm.cropped()
        lines = _AllLines(scanner, grid, attenuation, kinds, window, centre_mm, progress)
        stacks = stacks_of(scanner) if is_large else None
        if stacks is None:
            _warn_if_long(scanner, grid, attenuation is not None)
        return add_shares(lines.summed if stacks is None else partial(lines.sampled, stacks))

    key = digest(CACHE_VERSION, scanner, grid, attenuation_per_mm, kinds, window, centre_mm, is_large)
    return cached_image(key, compute)


@dataclass(frozen=True, eq=False)
class _AllLines:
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
            return backproject_lines(self.grid, lines, weights, self.window, self.centre_mm)

        chunks = islice(pair_chunks(self.scanner, self.progress and shares == 1), share, None, shares)
        return sum(two_at_a_time(backproject, chunks), np.zeros(self.grid.shape)).astype(np.float32)

    def sampled(self, stacks: Stacks, share: int, shares: int) -> np.ndarray:
        """Every pair of stacks takes part, which keeps the pattern that the lines leave across the image.

        Each takes only some of the pairs of rings. Neighbouring views take others, so that their errors cancel.
        """
        efficiencies, views = efficiencies_of(self.scanner, self.kinds), range(share, len(stacks.feet_mm), shares)
        attenuation = None if self.attenuation is None else Upright.of(self.attenuation)
        window = None if self.window is None else self.window.table(self.grid.voxel_size[2])
        window = window and window._replace(first_mm=window.first_mm + self.centre_mm)
        per_ring_sum = self._per_ring_sum(stacks)

        def add_view(view: int, image: Upright) -> None:
            phase, shift = (view * step % 1 for step in _PHASE_STEPS)
            rings, weights = _ring_pairs(len(stacks.heights_mm), stacks.max_ring_difference, per_ring_sum, phase)
            for ends, is_real in _batches(stacks, view, self.grid):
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

    def _per_ring_sum(self, stacks: Stacks) -> int:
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


def _batches(stacks: Stacks, view: int, grid: ImageGrid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(2, `SHEETS`) stacks whose sheets meet the grid and start and end at one height. Repeats fill the last batch."""
    first = np.arange(len(stacks.feet_mm))
    ends = np.array([first, (view - first) % len(first)])
    (x, y), (dx, dy) = (stacks.feet_mm[first, :2] - grid.centre_mm[:2]).T, np.subtract(*stacks.feet_mm[ends, :2]).T
    half_y, half_x = np.add(grid.shape[1:], 1) * grid.voxel_size[1:] / 2
    is_near = np.abs(x * dy - y * dx) <= half_x * np.abs(dy) + half_y * np.abs(dx)
    ends = ends[:, is_near & (ends[0] < ends[1]) & stacks.in_coincidence[ends[0], ends[1]]]
    heights_mm = stacks.feet_mm[ends, 2].round(2)
    for height_mm in np.unique(heights_mm, axis=1).T:
        alike = ends[:, (heights_mm == height_mm[:, None]).all(axis=0)]
        for begin in range(0, alike.shape[1], SHEETS):
            rows = begin + np.arange(SHEETS)
            yield alike.take(rows, axis=1, mode="clip"), rows < alike.shape[1]


def _warn_if_long(scanner: Scanner, grid: ImageGrid, is_attenuated: bool) -> None:
    lines = pair_count(scanner)
    per_line = (_SECONDS_PER_LINE + _SECONDS_PER_VOXEL * max(grid.shape)) * (1 + is_attenuated)
    seconds = lines * per_line / numba.get_num_threads()
    if seconds > _LONG_SECONDS:
        warn(
            f"the sensitivity image needs all {lines:.1e} lines, since the crystals do not stand in equal rows along "
            f"z, and will take roughly {seconds / 3600:.1f} hours. It is cached afterwards. More threads or --workers "
            "make it faster"
        )
