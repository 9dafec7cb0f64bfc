"""The inner loop: Joseph's method on a packed image, for forward, backward and fused passes alike."""

import numba
import numpy as np

from multitof.projectors import simd
from multitof.arrays import NEGLIGIBLE
from multitof.projectors.rays import COUNT, DT, DU, DV, PLANE, T, U, V
from multitof.projectors.simd import LANES

FORWARD, BACKWARD, FUSED = range(3)
_RAYS_PER_TURN = 8192
# Samples are computed for several rays, then gathered for all, then scattered for all. The processor
# can then overlap the rays, and never waits for one ray's sum and division.
_BATCH_SAMPLES = 256


@numba.njit(nogil=True, cache=True, error_model="numpy")
def project(
    mode: int, records: np.ndarray, rows: np.ndarray, begin: int, end: int, thread: int, threads: int,
    strides: tuple[int, int, int], planes: int, table: np.ndarray, image: np.ndarray, total: np.ndarray,
    values: np.ndarray, additive: np.ndarray,
) -> None:  # fmt: skip
    """Do this thread's share of events `begin` to `end`, whose rays are `records[rows]`.

    FORWARD writes the projection of `image` to `values`. BACKWARD adds `values` to `total`. FUSED adds
    `values / (projection + additive)` to `total`. Empty `rows`, `values` and `additive` stand for the
    identity, 1 and 0. `table` is the profile times its step; a single entry means no TOF.
    """
    capacity = _BATCH_SAMPLES + planes + LANES
    indices, weights = np.empty(capacity, np.uint32), np.empty(4 * capacity, np.float32)
    ends, amounts = np.zeros(_BATCH_SAMPLES + 1, np.int64), np.empty(_BATCH_SAMPLES, np.float32)
    for turn in range(begin + thread * _RAYS_PER_TURN, end, threads * _RAYS_PER_TURN):
        event, stop = turn, min(turn + _RAYS_PER_TURN, end)
        while event < stop:
            batch = filled = 0
            while filled < _BATCH_SAMPLES and event + batch < stop:
                row = np.uint64(rows[np.uint64(event + batch)] if len(rows) else event + batch)
                filled = _sample(records, row, strides, table, indices, weights, filled)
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
    records: np.ndarray, row: int, strides: tuple[int, int, int], table: np.ndarray, indices: np.ndarray,
    weights: np.ndarray, filled: int,
) -> int:  # fmt: skip
    """Append a ray's pair indices and bilinear weights, padded with zero weights to whole vectors."""
    u_stride, plane_stride, size = strides
    count = np.int64(records[row, COUNT])
    first = simd.splat_int(np.int64(records[row, PLANE]) * plane_stride)
    length = simd.splat(abs(records[row, DT]))
    for done in range(0, count, LANES):
        sample = simd.lane_numbers() + simd.splat_int(done)
        held = simd.at_most(sample, simd.splat_int(count - 1))
        step = simd.to_floats(held)
        u = simd.splat(records[row, U]) + step * simd.splat(records[row, DU])
        v = simd.splat(records[row, V]) + step * simd.splat(records[row, DV])
        whole_u, whole_v = simd.truncate(u), simd.truncate(v)
        index = first + held * simd.splat_int(plane_stride) + whole_u * simd.splat_int(u_stride) + whole_v
        # Rays are clipped already. These two limits hold whatever a record says.
        simd.store(indices, filled, simd.at_most(index, simd.splat_int(size - 2)))
        if len(table) > 1:
            t = simd.truncate(simd.splat(records[row, T]) + step * simd.splat(records[row, DT]))
            weight = length * simd.look_up(table, simd.at_most(t, simd.splat_int(len(table) - 1)))
        else:
            weight = length * simd.splat(table[0])
        weight = simd.where_less(sample, simd.splat_int(count), weight)
        next_v = weight * (v - simd.to_floats(whole_v))
        this_v = weight - next_v
        past_u = u - simd.to_floats(whole_u)
        before_u = simd.splat(1) - past_u
        simd.store_quads(
            weights, 4 * filled, this_v * before_u, this_v * past_u, next_v * before_u, next_v * past_u
        )
        filled += LANES
    return filled


@numba.njit(inline="always")
def _gather(image: np.ndarray, indices: np.ndarray, weights: np.ndarray, begin: int, end: int) -> float:
    even = odd = simd.splat(0)
    for block in range(begin, end, LANES):
        for k in range(4):
            quads = simd.load_quads(image, indices[np.uint64(block + k)], indices[np.uint64(block + k + 4)])
            even, odd = odd, even + quads * simd.load(weights, 4 * block + LANES * k)
    return simd.lane_sum(even + odd)


@numba.njit(inline="always")
def _scatter(
    total: np.ndarray, indices: np.ndarray, weights: np.ndarray, begin: int, end: int, amount: float
) -> None:
    for block in range(begin, end, LANES):
        for k in range(4):
            quads = simd.splat(amount) * simd.load(weights, 4 * block + LANES * k)
            simd.add_quads(total, indices[np.uint64(block + k)], indices[np.uint64(block + k + 4)], quads)
