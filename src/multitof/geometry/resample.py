"""Separable image operations, as one matrix per axis so that they run on any array library."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from array_api_compat import array_namespace, device

from multitof.geometry.grid import Image, ImageGrid
from multitof.support.arrays import Array

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def along_axes(image: Array, matrices: Sequence[np.ndarray]) -> Array:
    """Multiply the z, y and x axes by one matrix each."""
    xp = array_namespace(image)
    z, y, x = (xp.asarray(matrix, dtype=image.dtype, device=device(image)) for matrix in matrices)
    planes = y @ (image @ x.T)
    return xp.reshape(z @ xp.reshape(planes, (planes.shape[0], -1)), (z.shape[0], *planes.shape[1:]))


def resample(image: Image, grid: ImageGrid) -> np.ndarray:
    """The mean of `image` over each voxel of `grid`."""
    overlaps = []
    for old, old_mm, new, new_mm in zip(
        image.grid.axes_mm(), image.grid.voxel_size, grid.axes_mm(), grid.voxel_size, strict=True
    ):
        low = np.maximum(new[:, None] - new_mm / 2, old - old_mm / 2)
        high = np.minimum(new[:, None] + new_mm / 2, old + old_mm / 2)
        overlaps.append(np.maximum(high - low, 0) / new_mm)
    return along_axes(image.values, overlaps)


def summed(image: Image, other: Image) -> Image:
    """On the voxels of `image`, continued as far as the `other` is not 0."""
    pads = []
    for own_mm, voxel_mm, more_mm, more_voxel_mm in zip(
        image.grid.axes_mm(),
        image.grid.voxel_size,
        (more := other.cropped().grid).axes_mm(),
        more.voxel_size,
        strict=True,
    ):
        past_mm = np.array([own_mm[0] - more_mm[0], more_mm[-1] - own_mm[-1]]) + (more_voxel_mm - voxel_mm) / 2
        pads.append(np.ceil(past_mm / voxel_mm - 1e-6).clip(0).astype(int))
    shape = np.add(image.grid.shape, np.sum(pads, axis=1))
    centre_mm = image.grid.centre_mm + (np.diff(pads).ravel() * image.grid.voxel_size / 2)[::-1]
    grid = replace(image.grid, shape=tuple(shape), centre_mm=tuple(centre_mm))
    return Image(np.pad(image.values, pads) + resample(other, grid), grid)


def gaussian_filter(grid: ImageGrid, fwhm_mm: float) -> Callable[[Array], Array]:
    """A self-adjoint Gaussian filter that takes the image to be zero outside the grid. Width 0 does nothing."""
    if not fwhm_mm:
        return lambda image: image
    matrices = []
    for count, voxel_mm in zip(grid.shape, grid.voxel_size, strict=True):
        sigma = fwhm_mm / FWHM_PER_SIGMA / voxel_mm
        offsets = np.arange(max(count, int(min(6 * sigma, 1e5)) + 2))
        taps = np.exp(-0.5 * (offsets / sigma) ** 2)
        taps[taps < 1e-5] = 0
        taps /= 2 * taps.sum() - 1
        matrices.append(taps[np.abs(offsets[:count, None] - offsets[:count])].astype(np.float32))
    return lambda image: along_axes(image, matrices)


def voxel_filter(grid: ImageGrid, fwhm_voxels: float) -> Callable[[Array], Array]:
    """The same in mm along all axes, and measured in the voxels along x."""
    return gaussian_filter(grid, fwhm_voxels * grid.voxel_size[2])


def coarsened(image: Image, voxel_mm: float | np.ndarray) -> Image:
    """The box in which it is not 0, on voxels of at most this size."""
    box = image.cropped()
    extent_mm = np.multiply(box.grid.shape, box.grid.voxel_size)
    shape = np.ceil(extent_mm / voxel_mm - 1e-9).astype(int)
    grid = replace(box.grid, shape=tuple(shape), voxel_size=tuple(extent_mm / shape))
    return Image(resample(box, grid), grid)
