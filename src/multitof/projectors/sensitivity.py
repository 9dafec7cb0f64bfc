"""The sensitivity image of a scanner: the back projection of all its crystal pairs."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np

from multitof.errors import warn
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import pair_efficiencies, partner_sums
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.model.classes import TimingClass
from multitof.projectors.lines import backproject_lines, transmission
from multitof.projectors.profile import window_profile
from multitof.support.cache import CACHE_VERSION, cached_image
from multitof.support.digest import digest
from multitof.support.progress import progress_bar
from multitof.support.threads import two_at_a_time

_PAIRS_PER_CHUNK = 2**20
_MAX_STRIDE = 7
_END_RINGS = 18
_ALL_DISTANCES, _REACHES, _MAX_REACH_SHARE = (0.0, np.inf), 8, 0.7
_SECONDS_PER_LINE, _SECONDS_PER_VOXEL, _LONG_SECONDS = 1e-7, 1.5e-9, 1200
_MIN_SAMPLED_PAIRS = 30_000_000


def sensitivity_image(
    scanner: Scanner, grid: ImageGrid, attenuation_per_mm: Image | None = None, timing: TimingClass | None = None, *,
    exact: bool = False, progress: bool = False,
) -> np.ndarray:  # fmt: skip
    """Pᵀ m: the counts expected from a decay density of 1 per mm³ in each voxel. It is cached on disk.

    `timing` limits the sum to that class's TOF window and detector kinds. Large ring scanners are
    sampled by ring difference unless `exact` is set.
    """
    kinds = None if timing is None else timing.detector_kinds
    window, centre_mm = (None, 0.0) if timing is None else window_profile(timing, scanner.positions_mm)
    stride = 1 if exact else _stride(scanner, grid)

    def backproject(attenuation: Image | None, chunk: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        pairs, weights = chunk[0], chunk[1] * pair_efficiencies(scanner, chunk[0], kinds)
        if not weights.all():
            pairs, weights = pairs[weights > 0], weights[weights > 0]
        lines = Lines(scanner.positions_mm, scanner.positions_mm, pairs)
        if attenuation is not None:
            weights *= transmission(attenuation, lines)
        return backproject_lines(grid, lines, weights, window, centre_mm)

    def summed(attenuation: Image | None, from_axis_mm: tuple[float, float] = _ALL_DISTANCES) -> np.ndarray:
        chunks = pair_chunks(scanner, stride, progress, from_axis_mm)
        return sum(two_at_a_time(partial(backproject, attenuation), chunks), np.zeros(grid.shape)).astype(np.float32)

    def compute() -> np.ndarray:
        attenuation = None if attenuation_per_mm is None else attenuation_per_mm.cropped()
        _warn_if_long(scanner, grid, stride, attenuation is not None)
        if attenuation is None or (reach_mm := _reach_mm(scanner, attenuation)) == np.inf:
            return summed(attenuation)
        # The lines that pass the map by are the same for the next map of about its size.
        outer = cached_image(key(None, reach_mm), partial(summed, None, (reach_mm, np.inf)))
        return outer + summed(attenuation, (0.0, reach_mm))

    def key(attenuation: Image | None, *part: float) -> str:
        return digest(CACHE_VERSION, scanner, grid, attenuation, kinds, window, centre_mm, stride, *part)

    return cached_image(key(attenuation_per_mm), compute)


def _reach_mm(scanner: Scanner, attenuation: Image) -> float:
    """A distance from the axis that holds all of the map, on a coarse scale. Infinite if that saves too little."""
    _, y, x = attenuation.grid.axes_mm()
    distances_mm = np.hypot(y[:, None], x)[attenuation.values.any(axis=0)]
    bore_mm = float(np.hypot(*scanner.positions_mm[:, :2].T).max())
    share = (
        np.ceil(_REACHES * (distances_mm.max(initial=0) + max(attenuation.grid.voxel_size) * 1.5) / bore_mm) / _REACHES
    )
    return float(share * bore_mm) if share <= _MAX_REACH_SHARE else np.inf


def _pair_count(scanner: Scanner) -> float:
    return float(partner_sums(scanner, np.ones(scanner.crystals)).sum() / 2)


def _warn_if_long(scanner: Scanner, grid: ImageGrid, stride: int, is_attenuated: bool) -> None:
    lines = _pair_count(scanner) / stride
    per_line = (_SECONDS_PER_LINE + _SECONDS_PER_VOXEL * max(grid.shape)) * (1 + is_attenuated)
    seconds = lines * per_line / numba.get_num_threads()
    if seconds > _LONG_SECONDS:
        warn(
            f"the sensitivity image needs {lines:.1e} lines, and will take roughly {seconds / 3600:.1f} hours. It is "
            "cached afterwards. Voxels no finer than the crystals, or more threads, make it faster"
        )


def _stride(scanner: Scanner, grid: ImageGrid) -> int:
    """One ring difference in this many is used. Voxels finer than the crystals need every line."""
    layout = scanner.layout
    if layout is None or scanner.pair_tables is not None:
        return 1
    if min(grid.voxel_size) < 0.9 * max(layout.crystal_pitch_mm):
        return 1
    return int(np.clip(_pair_count(scanner) // _MIN_SAMPLED_PAIRS, 1, max(1, min(_MAX_STRIDE, layout.rings // 8))))


def pair_chunks(
    scanner: Scanner, stride: int = 1, progress: bool = False, from_axis_mm: tuple[float, float] = _ALL_DISTANCES
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Valid pairs, lower index first, with the number of pairs that each stands for.

    `from_axis_mm` keeps the lines whose distance from the axis is at least the first value, and less than the second.
    """
    rings = scanner.layout.rings if scanner.layout is not None and stride > 1 else 1
    columns = scanner.crystals // rings
    first = second = 0
    with progress_bar("sensitivity", columns**2, progress, "pair") as bar:
        while first < columns:
            pairs = np.empty((_PAIRS_PER_CHUNK + rings**2, 2), np.int32)
            sampling = np.empty(len(pairs), np.float32)
            filled, first, second = _fill(
                scanner.module, scanner.module_pairs, scanner.positions_mm, from_axis_mm, rings, stride,
                first, second, pairs, sampling,
            )  # fmt: skip
            yield pairs[:filled], sampling[:filled]
            bar.update(columns**2 - (columns - first) ** 2 - bar.n)


@numba.njit(nogil=True, cache=True)
def _fill(
    module: np.ndarray, module_pairs: np.ndarray, positions_mm: np.ndarray, from_axis_mm: tuple[float, float],
    rings: int, stride: int, first: int, second: int, pairs: np.ndarray, sampling: np.ndarray,
) -> tuple[int, int, int]:  # fmt: skip
    """List pairs from column pair (first, second) on. Returns their number and where to go on."""
    columns, filled = len(module) // rings, 0
    while first < columns and filled < _PAIRS_PER_CHUNK:
        second += 1
        if second == columns:
            first, second = first + 1, first + 1
        elif module_pairs[module[first], module[second]] != NO_COINCIDENCE and (
            from_axis_mm[0] <= _from_axis_mm(positions_mm, first, second) < from_axis_mm[1]
        ):
            for ring in range(rings):
                # Neighbouring views take different ring differences, so their errors cancel.
                phase = (ring + first + second) % stride
                for other_ring in range(rings):
                    # The end planes see few lines, so those are all kept.
                    near_end = min(ring + other_ring, 2 * rings - 2 - ring - other_ring) < _END_RINGS
                    if near_end or phase == 0:
                        one, other = ring * columns + first, other_ring * columns + second
                        pairs[filled, 0], pairs[filled, 1] = min(one, other), max(one, other)
                        sampling[filled] = 1 if near_end else stride
                        filled += 1
                    phase = phase - 1 if phase else stride - 1
    return filled, first, second


@numba.njit(inline="always")
def _from_axis_mm(positions_mm: np.ndarray, first: int, second: int) -> float:
    x, y = positions_mm[first, 0], positions_mm[first, 1]
    dx, dy = positions_mm[second, 0] - x, positions_mm[second, 1] - y
    return abs(x * dy - y * dx) / max(np.sqrt(dx * dx + dy * dy), 1e-9)
