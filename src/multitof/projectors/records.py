"""How a ray is stored. Rays are most of a run's memory, so its eight values are folded into six words.

At sample i < count, a ray is in plane `first + i`, at (U + i DU, V + i DV) in the packed image and at t + i dt in
the table. |dt| is also the step's length, in table entries.

    word 0       first (12 bits), count − 1 (12 bits), the high byte of t
    words 1–4    U, DU, V and DV, as float32
    word 5       the float32 nearest to dt whose lowest byte is the low byte of t

That keeps t to a sixteenth of an entry, and dt to 2 parts in 100,000. Without TOF there is no t, and dt is exact.
"""

import numba
import numpy as np

from multitof.projectors.simd import TABLE_BITS

WORDS = 6
_SPAN, U, DU, V, DV, _STEP = range(WORDS)
_PLANE_BITS = 12
_PLANE_MASK = 2**_PLANE_BITS - 1
_PER_ENTRY, _FIXED_POINT = np.float32(2 ** (16 - TABLE_BITS)), np.float32(2 ** (32 - TABLE_BITS))


@numba.njit(inline="always")
def fold(words: np.ndarray, row: int, first: float, count: float, t: float, dt: float, has_tof: bool) -> None:
    """Write words 0 and 5. `words` is the records' view as uint32."""
    place = np.int64(t * _PER_ENTRY + np.float32(0.5)) & 0xFFFF
    words[row, _SPAN] = np.int64(first) | (np.int64(count) - 1) << _PLANE_BITS | (place >> 8) << 24
    step = np.int64(np.float32(dt).view(np.uint32))
    words[row, _STEP] = step + ((place - step + 0x80) & 0xFF) - 0x80 if has_tof else step


@numba.njit(inline="always")
def unfold(words: np.ndarray, row: np.uint64) -> tuple:
    """`first`, `count`, |dt|, and t and dt in 32-bit fixed point, in which the table's length is 2³²."""
    span, step = np.int64(words[row, _SPAN]), np.int64(words[row, _STEP])
    dt = np.uint32(step).view(np.float32)
    t = span & 0xFF000000 | (step & 0xFF) << 16
    return span & _PLANE_MASK, (span >> _PLANE_BITS & _PLANE_MASK) + 1, abs(dt), t, np.int64(dt * _FIXED_POINT)


@numba.njit(inline="always")
def row_of(rows: np.ndarray, spacing: tuple[int, int], event: int) -> np.uint64:
    """`rows[first::step][event]`, where `spacing` is (first, step). Empty `rows` stand for the identity."""
    position = np.uint64(spacing[0] + spacing[1] * event)
    return np.uint64(rows[position]) if len(rows) else position
