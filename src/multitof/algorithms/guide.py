"""An anatomical image as a guide: filters that average only among voxels of like anatomy, and a test of its place."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from multitof.algorithms.trusting_filters import TrustingFilters
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.support.arrays import Array, library_of, to_numpy

_TISSUES, _RANGE_QUANTILES = 10, (0.01, 0.99)
# The guide's detail is kept down to this share of a voxel.
_FINEST_VOXELS = 1 / 3
# A place fits if it is this many times better than one at random. Another must also beat the guide's own.
_BETTER_THAN_OWN, _BETTER_THAN_CHANCE = 1.2, 30.0
_NEGLIGIBLE_VARIANCE = 1e-3


class Guide:
    """The guide's range of values is cut into overlapping tissues. Each voxel near the object has a share of each.

    The shares are found on the guide's own voxels, so one that is half fluid and half white matter is not taken for
    grey. A filtered image is only ever a mean of its own values nearby, and never takes the guide's.
    """

    def __init__(self, anatomy: Image, filters: TrustingFilters, near: Array) -> None:
        self._xp, self._box = library_of(near), ndimage.find_objects(to_numpy(near).astype(np.uint8))[0]
        self._near, grid = near[self._box], filters.grid.part(self._box)
        self._filters = TrustingFilters(grid, filters.trust[self._box])
        self._shares = [self._xp.asarray(shares) for shares in _tissue_shares(anatomy, grid, to_numpy(self._near))]
        self._by_tissue = [self._filters.among(shares) for shares in self._shares]

    def average(self, image: Array, sigma_voxels: float) -> Array:
        """At the near voxels: a bilateral filter (Tomasi and Manduchi, 1998) whose range is the guide's."""
        part, result = self._xp.ascontiguousarray(image[self._box]), self._xp.zeros(self._near.shape, np.float32)
        for shares, filters in zip(self._shares, self._by_tissue, strict=True):
            result += shares * filters.average(part, sigma_voxels)
        return result[self._near]

    def fault(self, image: Array) -> str | None:
        """What is wrong, if its edges match those of an `image` clearly better elsewhere, or only as by chance."""
        edges = to_numpy(self._edges(image[self._box]) * self._near * self._filters.trust)
        spectrum = fft.rfftn(edges)
        tissues = np.array([to_numpy(self._edges(shares)).ravel() for shares in self._shares])
        # Once they are orthonormal, their squared correlations add up to the variance that they explain together.
        variances, mixes = np.linalg.eigh((tissues @ tissues.T).astype(np.float64))
        mixes /= np.sqrt(np.abs(variances) + _NEGLIGIBLE_VARIANCE * (variances[-1] or 1))
        tissues = (mixes.T.astype(np.float32) @ tissues).reshape(-1, *edges.shape)

        def matches(axes: tuple[int, ...]) -> np.ndarray:
            """For each shift of the guide, which is flipped along these axes."""
            products = (spectrum * fft.rfftn(np.flip(tissue, axes)).conj() for tissue in tissues)
            return sum((fft.irfftn(product, edges.shape) ** 2 for product in products), np.zeros(edges.shape))

        shifted = matches(())
        least = _BETTER_THAN_CHANCE * np.median(shifted)
        mirrored = [matches((axis,)).max() for axis in range(3)]
        if max(mirrored) > max(_BETTER_THAN_OWN * shifted.max(), least):
            return f"seems mirrored along {'zyx'[int(np.argmax(mirrored))]}"
        if shifted.max() <= max(_BETTER_THAN_OWN * shifted[0, 0, 0], least):
            return None if shifted[0, 0, 0] > least else "has no edges in common with the scan"
        middle = np.array(edges.shape) // 2
        voxels = (np.unravel_index(np.argmax(shifted), edges.shape) + middle) % edges.shape - middle
        z, y, x = voxels * self._filters.grid.voxel_size
        return f"seems misplaced: it fits better when moved by about ({x:.3g}, {y:.3g}, {z:.3g}) mm along x, y and z"

    def _edges(self, image: Array) -> Array:
        return image - self._filters.average(image, 1.0)


def _tissue_shares(anatomy: Image, grid: ImageGrid, near: np.ndarray) -> list[np.ndarray]:
    """They sum to 1. What the guide does not cover is one more tissue."""
    voxel_mm = np.maximum(anatomy.grid.voxel_size, np.multiply(grid.voxel_size, _FINEST_VOXELS))
    shape = np.ceil(np.multiply(anatomy.grid.shape, anatomy.grid.voxel_size) / voxel_mm - 1e-6).astype(int)
    if tuple(shape) != anatomy.grid.shape:
        sizes_mm = np.multiply(anatomy.grid.shape, anatomy.grid.voxel_size) / shape
        coarser = replace(anatomy.grid, shape=tuple(shape), voxel_size=tuple(sizes_mm))
        anatomy = Image(resample(anatomy, coarser), coarser)
    values = anatomy.values[resample(Image(near, grid), anatomy.grid) > 0.5]
    if not values.size:
        return [np.ones(grid.shape, np.float32)]
    # Even steps would give a CT's soft tissues a single one between them, and quantiles would skip a thin tissue.
    quantiles = np.quantile(values, np.linspace(*_RANGE_QUANTILES, _TISSUES))
    knots = np.unique((quantiles + np.linspace(quantiles[0], quantiles[-1], _TISSUES)) / 2)
    places = np.interp(anatomy.values, knots, np.arange(len(knots))).astype(np.float32)
    shares = [resample(Image(np.maximum(1 - np.abs(places - k), 0), anatomy.grid), grid) for k in range(len(knots))]
    uncovered = np.maximum(1 - sum(shares), 0)
    return [*shares, uncovered] if uncovered[near].max() > 1e-3 else shares
