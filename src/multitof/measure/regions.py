"""What the analyses of both image-quality phantoms share. Points are (z, y, x) in mm here, like the arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from multitof.errors import InputError
from multitof.geometry.grid import Image, ImageGrid

_SAMPLES_PER_PIXEL = 16


class NoPhantomError(InputError):
    """The image lacks the phantom that was sought. One that is there, but cannot be measured, is a plain error."""


def upright(image: Image, axis: int) -> Image:
    """The same voxels, with this axis of the array first."""
    order, grid = np.roll(range(3), -axis), image.grid
    shape, voxel_mm, centre_mm = (np.take(each, order) for each in (grid.shape, grid.voxel_size, grid.centre_mm[::-1]))
    return Image(image.values.transpose(order), ImageGrid(tuple(shape), tuple(voxel_mm), tuple(centre_mm[::-1])))


def indices_of(grid: ImageGrid, points_mm: np.ndarray) -> np.ndarray:
    return (points_mm - grid.first_voxel_mm[::-1]) / grid.voxel_size


def points_of(grid: ImageGrid, indices: Any) -> np.ndarray:
    return np.multiply(indices, grid.voxel_size) + grid.first_voxel_mm[::-1]


def values_at(values: np.ndarray, grid: ImageGrid, points_mm: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(values, np.moveaxis(indices_of(grid, points_mm), -1, 0), order=1)


def smoothed(image: Image, sigma_mm: float) -> np.ndarray:
    return ndimage.gaussian_filter(image.values, np.divide(sigma_mm, image.grid.voxel_size), truncate=3)


def ring(radius_mm: float, angles_rad: np.ndarray) -> np.ndarray:
    return radius_mm * np.stack([np.zeros_like(angles_rad), np.sin(angles_rad), np.cos(angles_rad)], axis=-1)


@dataclass(frozen=True, eq=False)
class Disc:
    """A circle in the slice nearest to its centre. Pixels on its edge count with their share."""

    grid: ImageGrid
    centre_mm: np.ndarray
    diameter_mm: float

    @cached_property
    def plane(self) -> int:
        return round(indices_of(self.grid, self.centre_mm)[0])

    @cached_property
    def _pixels(self) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        offsets = (np.arange(_SAMPLES_PER_PIXEL) + 0.5) / _SAMPLES_PER_PIXEL - 0.5
        near, squares = [], []
        for axis in (1, 2):
            away_mm, pixel_mm = self.grid.axes_mm()[axis] - self.centre_mm[axis], self.grid.voxel_size[axis]
            near.append(np.flatnonzero(np.abs(away_mm) < (self.diameter_mm + pixel_mm) / 2))
            squares.append((away_mm[near[-1], None] + offsets * pixel_mm) ** 2)
        shares = (np.add.outer(*squares) <= self.diameter_mm**2 / 4).mean(axis=(1, 3))
        return np.ix_(*near), shares / shares.sum()

    def mean(self, values: np.ndarray) -> float:
        pixels, weights = self._pixels
        return float(np.sum(values[self.plane][pixels] * weights))


def on_grid(image: Image, axis: int, grid: ImageGrid) -> Image:
    """The image as regions on this upright grid need it."""
    turned = upright(image, axis)
    if not turned.grid.matches(grid):
        raise InputError("the image has another grid than the one on which the regions were placed")
    return turned
