"""The memory layout in which one 16-byte access reaches a whole bilinear neighbourhood.

A ray steps along its main axis, and interpolates along two others: the pair axis u and the row axis v.
The packed image holds the pair (image[u], image[u + 1]) at every voxel, with v running fastest, so
two neighbouring pairs are the 2 × 2 neighbourhood. A border of zeros does away with bounds checks.
"""

from typing import NamedTuple

import numba
import numpy as np

from multitof.support.arrays import NEGLIGIBLE
from multitof.support.threads import over_ranges

PAIR_AXIS = (1, 0, 0)
ROW_AXIS = (2, 2, 1)
_MIN_VOXELS_PER_THREAD = 100_000


class Packing(NamedTuple):
    """Strides and size in pairs. Pair (u, plane, v) starts at voxel (u − 1, plane, v − 1)."""

    u_stride: int
    plane_stride: int
    size: int


def packing(shape: tuple[int, ...], axis: int) -> Packing:
    plane_stride = shape[ROW_AXIS[axis]] + 2
    u_stride = plane_stride * shape[axis]
    return Packing(u_stride, plane_stride, u_stride * (shape[PAIR_AXIS[axis]] + 1))


def pack(image: np.ndarray, axis: int, buffer: np.ndarray) -> None:
    """Lay `image` out in `buffer` for the rays along `axis`."""
    voxels = _oriented(image, axis)
    pairs = _as_pairs(buffer, voxels)
    over_ranges(lambda begin, end: _pack(voxels, pairs, begin, end), len(pairs), _min_slices(voxels))


def unpack_add(buffers: list[np.ndarray], axis: int, image: np.ndarray) -> None:
    """The adjoint of `pack`: add the buffers to `image`."""
    voxels = _oriented(image, axis)

    def work(begin: int, end: int) -> None:
        for buffer in buffers:
            _unpack_add(_as_pairs(buffer, voxels), voxels, begin, end)

    over_ranges(work, len(voxels), _min_slices(voxels))


def _oriented(image: np.ndarray, axis: int) -> np.ndarray:
    return image.transpose(PAIR_AXIS[axis], axis, ROW_AXIS[axis])


def _as_pairs(buffer: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    u, planes, v = voxels.shape
    return buffer[: (u + 1) * planes * (v + 2) * 2].reshape(u + 1, planes, (v + 2) * 2)


def _min_slices(voxels: np.ndarray) -> int:
    return 1 + _MIN_VOXELS_PER_THREAD // voxels[0].size


@numba.njit(nogil=True, cache=True)
def _pack(voxels: np.ndarray, pairs: np.ndarray, begin: int, end: int) -> None:
    slices, planes, row = voxels.shape
    low, high = np.zeros((planes, row + 2), np.float32), np.zeros((planes, row + 2), np.float32)
    for u in range(begin - 1, end):
        low, high = high, low
        for plane in range(planes):
            upper = high[plane]
            if 0 <= u < slices:
                source = voxels[u, plane]
                for v in range(row):
                    upper[v + 1] = source[v] if abs(source[v]) > NEGLIGIBLE else np.float32(0)
            else:
                upper[:] = 0
            if u >= begin:
                lower, target = low[plane], pairs[u, plane]
                for v in range(row + 2):
                    target[2 * v] = lower[v]
                    target[2 * v + 1] = upper[v]


@numba.njit(nogil=True, cache=True)
def _unpack_add(pairs: np.ndarray, voxels: np.ndarray, begin: int, end: int) -> None:
    _, planes, row = voxels.shape
    for u in range(begin, end):
        for plane in range(planes):
            below, above, target = pairs[u, plane], pairs[u + 1, plane], voxels[u, plane]
            for v in range(row):
                target[v] += below[2 * v + 3] + above[2 * v + 2]
