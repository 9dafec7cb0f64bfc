"""The inner loop: the method of Joseph (1982) on a packed image, for forward, backward and fused passes alike."""

import numba
import numpy as np

from multitof.projectors import simd
from multitof.projectors.ray_engine import BACKWARD, FORWARD
from multitof.projectors.records import DU, DV, WORDS, U, V, row_of, unfold
from multitof.projectors.simd import LANES, QUADS
from multitof.support.arrays import NEGLIGIBLE

_LINES_PER_TURN = 8192
# Samples are computed for a few rays, then gathered for all, then scattered for all. The processor
# can then overlap the rays, and never waits for one ray's sum and division. More samples would crowd the cache.
_BATCH_RAYS, _BATCH_SAMPLES = 4, 72
_BLOCK = 4
# A subset's rays lie scattered in memory, so they are asked for this far ahead.
_RAYS_AHEAD = 8
_FLOATS_PER_CACHE_LINE = 16


@numba.njit(nogil=True, cache=True, error_model="numpy")
def project(
    mode: int, records: np.ndarray, rows: np.ndarray, spacing: tuple[int, int], begin: int, end: int,
    thread: int, threads: int, strides: tuple[int, int, int], planes: int, table: np.ndarray, image: np.ndarray,
    total: np.ndarray, values: np.ndarray, additive: np.ndarray,
) -> None:  # fmt: skip
    """Do this thread's share of events `begin` to `end`, whose records `row_of` finds.

    `RayEngine` describes the modes and the table. Back projections add to `total`. Empty `values` and `additive` stand
    for 1 and 0.
    """
    capacity = _BATCH_SAMPLES + planes + LANES
    indices, weights = np.empty(capacity, np.uint32), np.empty(4 * capacity + _FLOATS_PER_CACHE_LINE, np.float32)
    weights = weights[-np.int64(weights.ctypes.data // 4) % _FLOATS_PER_CACHE_LINE :]
    ends, amounts = np.zeros(_BATCH_RAYS + 1, np.int64), np.empty(_BATCH_RAYS, np.float32)
    words = records.view(np.uint32)
    # TOF rays are about equally long, so a thread can keep to one part of the image. Whole lines are not.
    rays_per_turn = (end - begin) // threads + 1 if len(table) > 1 else _LINES_PER_TURN
    for turn in range(begin + thread * rays_per_turn, end, threads * rays_per_turn):
        event, turn_end = turn, min(turn + rays_per_turn, end)
        while event < turn_end:
            batch = filled = 0
            while filled < _BATCH_SAMPLES and batch < min(_BATCH_RAYS, turn_end - event):
                if event + batch + _RAYS_AHEAD < end:
                    simd.prefetch_row(records, row_of(rows, spacing, event + batch + _RAYS_AHEAD), WORDS)
                row = row_of(rows, spacing, event + batch)
                filled = _sample(records, words, row, strides, table, indices, weights, filled)
                batch += 1
                ends[np.uint64(batch)] = filled
            for k in range(batch):
                ray, slot = np.uint64(k), np.uint64(event + k)
                amount = values[slot] if len(values) and mode != FORWARD else np.float32(1)
                if mode != BACKWARD:
                    expected = _gather(image, indices, weights, ends[ray], ends[np.uint64(k + 1)])
                    if mode == FORWARD:
                        values[slot] = expected
                    if len(additive):
                        expected += additive[slot]
                    amount = amount / expected if abs(expected) > NEGLIGIBLE else np.float32(0)
                amounts[ray] = amount
            if mode != FORWARD:
                for k in range(batch):
                    ray = np.uint64(k)
                    _scatter(total, indices, weights, ends[ray], ends[np.uint64(k + 1)], amounts[ray])
            event += batch


@numba.njit(inline="always")
def _sample(
    records: np.ndarray, words: np.ndarray, row: np.uint64, strides: tuple[int, int, int], table: np.ndarray,
    indices: np.ndarray, weights: np.ndarray, filled: int,
) -> int:  # fmt: skip
    """Append a ray's pair indices and bilinear weights, padded with zero weights to whole blocks."""
    u_stride, plane_stride, size = strides
    first, count, entries, t, dt = unfold(words, row)
    u0, du = simd.splat(records[row, U]), simd.splat(records[row, DU])
    v0, dv = simd.splat(records[row, V]), simd.splat(records[row, DV])
    length, step = simd.splat(entries), simd.to_floats(simd.sample_numbers())
    plane = (simd.splat_int(first) + simd.sample_numbers()) * simd.splat_int(plane_stride)
    end = filled + count
    while filled < end:
        u, v = u0 + step * du, v0 + step * dv
        whole_u, whole_v = simd.truncate(u), simd.truncate(v)
        index = plane + whole_u * simd.splat_int(u_stride) + whole_v
        # This limit, and the table's wrap-around, hold whatever a record says.
        simd.store(indices, filled, simd.at_most(simd.in_sample_order(index), simd.splat_int(size - 2)))
        weight = simd.where_less(step, simd.splat(np.float32(count)), length)
        weight = weight * (simd.look_up(table, t, dt) if len(table) > 1 else simd.splat(table[0]))
        next_v = weight * (v - simd.to_floats(whole_v))
        this_v = weight - next_v
        past_u = u - simd.to_floats(whole_u)
        before_u = simd.splat(1) - past_u
        simd.store_quads(weights, 4 * filled, this_v * before_u, this_v * past_u, next_v * before_u, next_v * past_u)
        step, plane = step + simd.splat(LANES), plane + simd.splat_int(LANES * plane_stride)
        t, filled = t + LANES * dt, filled + LANES
    return (end + _BLOCK - 1) & -_BLOCK


@numba.njit(inline="always")
def _gather(image: np.ndarray, indices: np.ndarray, weights: np.ndarray, begin: int, end: int) -> float:
    even = odd = simd.splat(0)
    block = begin
    while block < end:
        for k in range(0, _BLOCK, QUADS):
            quads = simd.load_quads(image, indices, block + k)
            even, odd = odd, even + quads * simd.load(weights, 4 * (block + k))
        block += _BLOCK
    return simd.lane_sum(even + odd)


@numba.njit(inline="always")
def _scatter(total: np.ndarray, indices: np.ndarray, weights: np.ndarray, begin: int, end: int, amount: float) -> None:
    block = begin
    while block < end:
        for k in range(0, _BLOCK, QUADS):
            simd.add_quads(total, indices, block + k, simd.splat(amount) * simd.load(weights, 4 * (block + k)))
        block += _BLOCK
