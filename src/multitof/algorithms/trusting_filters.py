"""Gaussian filters that trust each voxel by its sensitivity, and so do not dim the scanner's ends."""

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import FWHM_PER_SIGMA, gaussian_filter
from multitof.support.arrays import Array, ratio


class TrustingFilters:
    """`trust` is the sensitivity, over its mean in the object. Widths are σ, in voxels along x."""

    def __init__(self, grid: ImageGrid, trust: Array) -> None:
        self.grid, self.trust = grid, trust
        self._per_total: dict[float, Array] = {}

    def among(self, shares: Array) -> "TrustingFilters":
        """Filters that take from each voxel only its share."""
        return TrustingFilters(self.grid, self.trust * shares)

    def average(self, image: Array, sigma_voxels: float) -> Array:
        if not sigma_voxels:
            return image
        if sigma_voxels not in self._per_total:
            self._per_total[sigma_voxels] = ratio(1.0, self.blur(self.trust, sigma_voxels))
        return self.blur(self.trust * image, sigma_voxels) * self._per_total[sigma_voxels]

    def blur(self, image: Array, sigma_voxels: float) -> Array:
        """The plain filter."""
        return gaussian_filter(self.grid, self.fwhm_mm(sigma_voxels))(image.astype(np.float32, copy=False))

    def fwhm_mm(self, sigma_voxels: float) -> float:
        return FWHM_PER_SIGMA * sigma_voxels * self.grid.voxel_size[2]
