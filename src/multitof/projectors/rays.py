"""Turn lines into rays: clipped to the image and the kernel once, and sorted for the cache."""

from typing import NamedTuple

import numba
import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors.profile import TABLE_SIZE, ProfileTable
from multitof.projectors.records import DU, DV, WORDS, U, V, fold
from multitof.support.arrays import Array
from multitof.support.memory import release_freed_memory
from multitof.support.threads import over_ranges

# A traced ray has the four coordinates of its record, and the values that `fold` takes.
PLANE, COUNT, T, DT = 0, 5, 6, 7
_KEY_BITS = 17
BUCKETS_PER_AXIS = 2**_KEY_BITS
_MISS = 3 * BUCKETS_PER_AXIS
_MIN_LINES_PER_THREAD = 50_000
_BATCH = 256
_LONG_RAY_SAMPLES = 24
# Keeps float32 rounding from carrying a sample over the border of the packed image.
BORDER_VOXELS = 2e-3
# The same for a record's rounding and the ends of the table.
BORDER_ENTRIES = 0.125


class Rays(NamedTuple):
    """The rays that meet the image. Rows `bounds[a]` to `bounds[a + 1]` step along axis a.

    `order` holds the line that each ray comes from. It and the records are on the engine's device.
    """

    records: Array
    order: Array
    bounds: np.ndarray


def trace(
    grid: ImageGrid,
    lines: Lines,
    tof_mm: np.ndarray | None,
    tables: list[ProfileTable],
    stretch: np.ndarray | None = None,
) -> Rays:
    """`tables` has one entry per axis. Without `tof_mm` it gives only the unit of the step length.

    `stretch` scales the table for each line.
    """
    axes = axis_constants(grid, tables, has_tof=tof_mm is not None)
    pairs = np.empty((0, 2), np.int32) if lines.pairs is None else lines.pairs
    tof_mm, stretch = (np.empty(0, np.float32) if column is None else column for column in (tof_mm, stretch))
    source = (lines.starts, lines.ends, pairs, tof_mm, stretch, axes)
    keys = np.empty(lines.size, np.int32)
    dropped_bits = dropped_key_bits(lines.size)

    def count(begin: int, end: int) -> tuple[int, np.ndarray]:
        return begin, _count_keys(source, keys, dropped_bits, begin, end)

    # A counting sort. Each part of the lines writes behind the earlier parts, so the order is stable.
    begins, counts = zip(*over_ranges(count, lines.size, _MIN_LINES_PER_THREAD), strict=True)
    cursor = np.concatenate([[0], np.cumsum(sum(counts))])
    bounds = cursor[: len(cursor) - 1 : BUCKETS_PER_AXIS >> dropped_bits].copy()
    cursors = {}
    for begin, part in zip(begins, counts, strict=True):
        cursors[begin] = cursor[:-1].copy()
        cursor[:-1] += part
    release_freed_memory(4 * WORDS * bounds[3])
    records, order = np.empty((bounds[3], WORDS), np.float32), np.empty(bounds[3], np.uint32)
    over_ranges(
        lambda begin, end: _place(source, keys, cursors[begin], records, order, begin, end),
        lines.size,
        _MIN_LINES_PER_THREAD,
    )
    return Rays(records, order, bounds)


def dropped_key_bits(lines: int) -> int:
    """A few lines are sorted coarsely, since the buckets would cost more than they do."""
    return max(0, _KEY_BITS - max(0, lines.bit_length() - 3))


# The columns of `axis_constants`.
_FIRST_MM, _PER_MM, _VOXELS, _TABLE_FIRST_MM, _TABLE_PER_MM, _TABLE_END, _IS_LONG, _LEAST_STRETCH = range(8)


def axis_constants(grid: ImageGrid, tables: list[ProfileTable], *, has_tof: bool) -> np.ndarray:
    return np.array([_row_for(grid, axis, tables[axis], has_tof) for axis in range(3)])


def _row_for(grid: ImageGrid, axis: int, table: ProfileTable, has_tof: bool) -> list[float]:
    span = TABLE_SIZE * table.step_mm / grid.voxel_size[axis] if has_tof else np.inf
    return [
        grid.first_voxel_mm[2 - axis],
        1 / grid.voxel_size[axis],
        grid.shape[axis],
        table.first_mm,
        1 / table.step_mm,
        TABLE_SIZE if has_tof else np.inf,
        span > _LONG_RAY_SAMPLES,
        table.least_stretch,
    ]


@numba.njit(inline="always")
def _clip(low: float, high: float, at_zero: float, slope: float, least: float, most: float) -> tuple:
    """Narrow [low, high] to where `least <= at_zero + slope * plane <= most`."""
    inverse = 1 / (slope if abs(slope) > 1e-20 else 1e-20)
    one, other = (least - at_zero) * inverse, (most - at_zero) * inverse
    return max(low, min(one, other)), min(high, max(one, other))


@numba.njit(inline="always")
def _pick(axis: int, z: float, y: float, x: float) -> float:
    return z if axis == 0 else (y if axis == 1 else x)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"nnan", "nsz"})
def _trace_batch(points: np.ndarray, axes: np.ndarray, rays: np.ndarray, keys: np.ndarray) -> None:
    """Rows of `points`: start (z, y, x), end (z, y, x), TOF, stretch. The loop has no branch, so it vectorises.

    A symmetric scanner puts many rays on the edge of a bucket, and their order decides subsets and held-out samples.
    So no operation may be fused or replaced: every processor must round alike.
    """
    z, y, x = _constants(axes[0]), _constants(axes[1]), _constants(axes[2])
    for i in range(_BATCH):
        z0, y0, x0 = points[i], points[_BATCH + i], points[2 * _BATCH + i]
        dz, dy, dx = points[3 * _BATCH + i] - z0, points[4 * _BATCH + i] - y0, points[5 * _BATCH + i] - x0
        length_mm = np.sqrt(dz * dz + dy * dy + dx * dx)
        axis = 0 if abs(dz) >= max(abs(dy), abs(dx)) else (1 if abs(dy) >= abs(dx) else 2)
        # From here on, positions are in voxels.
        z0, dz = (z0 - z[_FIRST_MM]) * z[_PER_MM], dz * z[_PER_MM]
        y0, dy = (y0 - y[_FIRST_MM]) * y[_PER_MM], dy * y[_PER_MM]
        x0, dx = (x0 - x[_FIRST_MM]) * x[_PER_MM], dx * x[_PER_MM]
        p0, dp = _pick(axis, z0, y0, x0), _pick(axis, dz, dy, dx)
        per_plane = 1 / (dp if length_mm > 1e-6 else 1.0)
        du, dv = _pick(axis, dy, dz, dz) * per_plane, _pick(axis, dx, dx, dy) * per_plane
        u, v = _pick(axis, y0, z0, z0) + 1 - p0 * du, _pick(axis, x0, x0, y0) + 1 - p0 * dv
        planes = _pick(axis, z[_VOXELS], y[_VOXELS], x[_VOXELS])
        u_end = _pick(axis, y[_VOXELS], z[_VOXELS], z[_VOXELS]) + 1
        v_end = _pick(axis, x[_VOXELS], x[_VOXELS], y[_VOXELS]) + 1
        table_per_mm = _pick(axis, z[_TABLE_PER_MM], y[_TABLE_PER_MM], x[_TABLE_PER_MM])
        table_first_mm = _pick(axis, z[_TABLE_FIRST_MM], y[_TABLE_FIRST_MM], x[_TABLE_FIRST_MM])
        least_stretch = _pick(axis, z[_LEAST_STRETCH], y[_LEAST_STRETCH], x[_LEAST_STRETCH])
        shrink = 1 / max(points[7 * _BATCH + i], least_stretch)
        dt = length_mm * per_plane * table_per_mm * shrink
        t = ((-length_mm / 2 - points[6 * _BATCH + i]) * shrink - table_first_mm) * table_per_mm - p0 * dt

        low, high = max(0.0, min(p0, p0 + dp)), min(planes - 1, max(p0, p0 + dp))
        low, high = _clip(low, high, u, du, BORDER_VOXELS, u_end - BORDER_VOXELS)
        low, high = _clip(low, high, v, dv, BORDER_VOXELS, v_end - BORDER_VOXELS)
        if z[_TABLE_END] == TABLE_SIZE:
            low, high = _clip(low, high, t, dt, BORDER_ENTRIES, TABLE_SIZE - BORDER_ENTRIES)
        first, last = np.ceil(low), np.floor(high)
        rays[PLANE * _BATCH + i], rays[COUNT * _BATCH + i] = first, last - first + 1
        rays[U * _BATCH + i], rays[DU * _BATCH + i] = u + first * du, du
        rays[V * _BATCH + i], rays[DV * _BATCH + i] = v + first * dv, dv
        rays[T * _BATCH + i], rays[DT * _BATCH + i] = t + first * dt, dt

        # Long rays share cache lines with rays on nearly the same line, short ones with any nearby.
        is_long = _pick(axis, z[_IS_LONG], y[_IS_LONG], x[_IS_LONG]) > 0
        plane = planes / 2 if is_long else (first + last) / 2
        u_tile, v_share = _bin((u + plane * du) / u_end, 32), (v + plane * dv) / v_end
        # Tilting a sheet of rays reaches fewer new voxels than shifting it, so the tilt changes more often.
        sheet = (_bin((first + last) / 2 / planes, 2) * 32 + u_tile) * 32 + _bin(0.5 + du, 32)
        by_line = (sheet * 4 + _bin(0.5 + dv / 2, 4)) * 16 + _bin(v_share, 16)
        by_place = ((u_tile * 32 + _bin(plane / planes, 32)) * 16 + _bin(v_share, 16)) * 8
        key = by_line if is_long else by_place
        keys[i] = np.int32(key + axis * BUCKETS_PER_AXIS if (first <= last) & (length_mm > 1e-6) else _MISS)


@numba.njit(inline="always")
def _constants(row: np.ndarray) -> tuple:
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7]


@numba.njit(inline="always")
def _bin(share: float, bins: float) -> float:
    return min(max(np.floor(share * bins), 0.0), bins - 1)


@numba.njit(nogil=True, cache=True)
def _trace_lines(source: tuple, begin: int, end: int, points: np.ndarray, rays: np.ndarray, keys: np.ndarray) -> None:
    """Trace up to one batch of lines into `rays` and `keys`, by way of the scratch array `points`."""
    starts, ends, pairs, tof_mm, stretch, axes = source
    for i in range(end - begin):
        line = begin + i
        first, second = (np.int64(pairs[line, 0]), np.int64(pairs[line, 1])) if len(pairs) else (line, line)
        for axis in range(3):
            points[axis * _BATCH + i] = starts[np.uint64(first), 2 - axis]
            points[(3 + axis) * _BATCH + i] = ends[np.uint64(second), 2 - axis]
        points[6 * _BATCH + i] = tof_mm[line] if len(tof_mm) else 0.0
        points[7 * _BATCH + i] = stretch[line] if len(stretch) else 1.0
    _trace_batch(points, axes, rays, keys)


@numba.njit(inline="always")
def _scratch() -> tuple:
    return np.ones(8 * _BATCH), np.empty(8 * _BATCH, np.float32), np.empty(_BATCH, np.int32)


@numba.njit(nogil=True, cache=True)
def _count_keys(source: tuple, keys: np.ndarray, dropped_bits: int, begin: int, end: int) -> np.ndarray:
    counts = np.zeros((_MISS >> dropped_bits) + 1, np.int64)
    points, rays, batch_keys = _scratch()
    for start in range(begin, end, _BATCH):
        _trace_lines(source, start, min(start + _BATCH, end), points, rays, batch_keys)
        for i in range(min(_BATCH, end - start)):
            keys[start + i] = key = min(np.uint32(batch_keys[i]), np.uint32(_MISS)) >> dropped_bits
            counts[key] += 1
    return counts


@numba.njit(nogil=True, cache=True)
def _place(
    source: tuple, keys: np.ndarray, cursor: np.ndarray, records: np.ndarray, order: np.ndarray, begin: int, end: int
) -> None:
    """Tracing a second time is cheap, and saves a second copy of the rays."""
    points, rays, batch_keys = _scratch()
    words, has_tof = records.view(np.uint32), len(source[3]) > 0
    for start in range(begin, end, _BATCH):
        _trace_lines(source, start, min(start + _BATCH, end), points, rays, batch_keys)
        for i in range(min(_BATCH, end - start)):
            key = keys[start + i]
            if key != len(cursor) - 1:
                row = cursor[key]
                cursor[key] += 1
                order[row] = start + i
                for column in range(U, DV + 1):
                    records[row, column] = rays[column * _BATCH + i]
                first, count = rays[PLANE * _BATCH + i], rays[COUNT * _BATCH + i]
                fold(words, row, first, count, rays[T * _BATCH + i], rays[DT * _BATCH + i], has_tof)
