"""Phantoms drawn here, in any pose, with none of the simulator's code."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import multitof as mt

DIAMETERS_MM = (10, 13, 17, 22, 28, 37)


def own_axes(grid, turn_deg=(0, 0, 0), shift_mm=(0, 0, 0)):
    """Each voxel's (x, y, z) in the frame of a phantom that is turned about z, y and x, and then shifted."""
    z, y, x = np.meshgrid(*grid.axes_mm(), indexing="ij")
    points = np.stack([x, y, z], axis=-1) - shift_mm
    return np.moveaxis(points @ Rotation.from_euler("zyx", turn_deg, degrees=True).as_matrix(), -1, 0)


def finished(values, grid, blur_mm=0.0, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    values = ndimage.gaussian_filter(values.astype(float), blur_mm / 2.355 / np.array(grid.voxel_size))
    return mt.Image(700 * (values + noise * np.sqrt(values + 0.01) * rng.normal(size=grid.shape)), grid)


def body(grid, levels=(4,) * 6, lung=0.0, diameters_mm=DIAMETERS_MM, hand=1, slope_per_mm=0.0, **pose):
    """The background is 1 at the spheres, and changes along the phantom by `slope_per_mm`."""
    x, y, z = own_axes(grid, **pose)
    front = (y < 35) & (np.hypot(x, y - 35) < 147)
    back = (y >= 35) & (np.hypot(np.maximum(abs(x) - 70, 0), y - 35) < 77)
    values = np.where(np.hypot(x, y) < 25, lung, (front | back) * (1 + slope_per_mm * z)) * (abs(z - 20) < 90)
    for index, (diameter_mm, level) in enumerate(zip(diameters_mm, levels, strict=True)):
        angle = hand * index * np.pi / 3
        away_mm = np.sqrt((x - 57.2 * np.cos(angle)) ** 2 + (y - 57.2 * np.sin(angle)) ** 2 + z**2)
        values += (level - 1) * np.clip(0.5 + (diameter_mm / 2 - away_mm) / min(grid.voxel_size), 0, 1)
    return values


def rods(grid, levels=(1,) * 5, inserts=(0, 0), hand=1, wider_mm=0.0, **pose):
    x, y, z = own_axes(grid, **pose)
    values = 1.0 * (np.hypot(x, y) < 15) * (z > 0) * (z < 30)
    for side, level in zip((-1, 1), inserts, strict=True):
        values[(np.hypot(x, y - 7.5 * side) < 5) & (z > 15) & (z < 30)] = level
    for index, level in enumerate(levels):
        angle = 0.4 + hand * index * 2 * np.pi / 5
        away_mm = np.hypot(x - 7 * np.cos(angle), y - 7 * np.sin(angle))
        values[(away_mm < (index + 1 + wider_mm) / 2) & (z > -20) & (z <= 0)] = level
    return values
