"""A thin plane source between two panels or arcs. Their lines cannot show its depth, so it is taken to lie midway."""

import numpy as np

from multitof.calibration.source import LEFT_OUTSIDE
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import gaussian_filter

_VOXELS = 2_000_000


def plane_source(sample: Sample, trues: np.ndarray) -> Image:
    """Where the lines cross the plane through the scanner's middle that faces them."""
    start, end = sample.seen.lines.end_points()
    along = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True).clip(1e-9)
    crystals_mm = sample.detectors.positions_mm - sample.detectors.centre_mm
    facing = sample.detectors.normals if len(np.unique(sample.detectors.normals.round(2), axis=0)) > 1 else crystals_mm
    normal = np.linalg.eigh(facing.T @ facing)[1][:, -1]
    rows = np.flatnonzero(np.abs(along @ normal) > 0.1)
    depths_mm = (sample.detectors.centre_mm - start[rows]) @ normal / (along[rows] @ normal)
    points_mm = (start[rows] + along[rows] * depths_mm[:, None])[:, ::-1]
    low_mm, high_mm = np.quantile(points_mm, [LEFT_OUTSIDE, 1 - LEFT_OUTSIDE], axis=0)
    extent_mm = high_mm - low_mm + 2 * sample.detectors.spacing_mm
    voxel_mm = max(sample.detectors.spacing_mm / 2, (extent_mm.prod() / _VOXELS) ** (1 / 3))
    shape = 2 * np.ceil(extent_mm / voxel_mm / 2).astype(int) + 1
    grid = ImageGrid(tuple(shape), (voxel_mm,) * 3, tuple((low_mm + high_mm)[::-1] / 2))
    edges_mm = [np.append(axis, axis[-1] + voxel_mm) - voxel_mm / 2 for axis in grid.axes_mm()]
    counts = np.histogramdd(points_mm, edges_mm, weights=trues[rows])[0].astype(np.float32)
    # Smoothing within the plane takes away the lattice that the crystals' lines make.
    z, y, x = np.meshgrid(*grid.axes_mm(), indexing="ij", sparse=True)
    depth = (x * normal[0] + y * normal[1] + z * normal[2] - sample.detectors.centre_mm @ normal) / voxel_mm
    return Image(gaussian_filter(grid, 4 * voxel_mm)(counts) * (1 - np.abs(depth)).clip(0), grid)
