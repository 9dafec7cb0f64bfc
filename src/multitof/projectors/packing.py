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
# A row may run across the image's memory, so it is walked in pieces that stay in the cache.
_TILE = 16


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


def drain(buffers: np.ndarray, axis: int, image: np.ndarray) -> None:
    """The adjoint of `pack`: add each row of `buffers` to `image`. They are zeroed on the way, while in the cache."""
    voxels = _oriented(image, axis)
    pairs = _as_pairs(buffers, voxels)
    shared = over_ranges(lambda begin, end: _drain(pairs, voxels, begin, end), len(voxels), _min_slices(voxels))
    pairs[:, [0, *shared]] = 0


def _oriented(image: np.ndarray, axis: int) -> np.ndarray:
    return image.transpose(PAIR_AXIS[axis], axis, ROW_AXIS[axis])


def _as_pairs(buffer: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    u, planes, v = voxels.shape
    return buffer.reshape(*buffer.shape[:-1], u + 1, planes, (v + 2) * 2)


def _min_slices(voxels: np.ndarray) -> int:
    return 1 + _MIN_VOXELS_PER_THREAD // voxels[0].size


@numba.njit(nogil=True, cache=True)
def _pack(voxels: np.ndarray, pairs: np.ndarray, begin: int, end: int) -> None:
    slices, planes, row = voxels.shape
    low, high = np.zeros((planes, row + 2), np.float32), np.zeros((planes, row + 2), np.float32)
    for u in range(begin - 1, end):
        low, high = high, low
        if 0 <= u < slices:
            for first in range(0, row, _TILE):
                for plane in range(planes):
                    for v in range(first, min(first + _TILE, row)):
                        high[plane, np.uint64(v + 1)] = voxels[u, plane, np.uint64(v)]
        else:
            high.fill(0)
        if u >= begin:
            lower, upper, target = low.ravel(), high.ravel(), pairs[u].ravel()
            for i in range(len(lower)):
                target[2 * i] = lower[i] if abs(lower[i]) > NEGLIGIBLE else np.float32(0)
                target[2 * i + 1] = upper[i] if abs(upper[i]) > NEGLIGIBLE else np.float32(0)


@numba.njit(nogil=True, cache=True)
def _drain(pairs: np.ndarray, voxels: np.ndarray, begin: int, end: int) -> int:
    """The first and last slices of pairs are read by the neighbouring ranges too, and stay. Returns the last."""
    _, planes, row = voxels.shape
    sums = np.zeros((planes, row + 2), np.float32)
    flat = sums.ravel()
    for u in range(begin, end):
        for thread in range(len(pairs)):
            below, above = pairs[thread, u].ravel(), pairs[thread, u + 1].ravel()
            for i in range(len(flat)):
                flat[i] += below[2 * i + 1] + above[2 * i]
            if u > begin:
                below.fill(0)
        for first in range(0, row, _TILE):
            for plane in range(planes):
                for v in range(first, min(first + _TILE, row)):
                    voxels[u, plane, np.uint64(v)] += sums[plane, np.uint64(v + 1)]
        flat.fill(0)
    return end
