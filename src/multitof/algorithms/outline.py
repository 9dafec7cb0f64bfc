"""Where a quick image shows the object."""

import numpy as np
from array_api_compat import array_namespace

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import voxel_filter
from multitof.support.arrays import Array, total
from multitof.support.quantiles import weighted_median

_SHARE_OF_MEDIAN = 0.25


def smoothed(image: Array, sensitivity: Array, grid: ImageGrid, fwhm_voxels: float = 2.0) -> Array:
    """Smoothing counts, and not activity, keeps the noisy rim of the field of view out of the object."""
    xp, blur = array_namespace(image), voxel_filter(grid, fwhm_voxels)
    seen = xp.astype(sensitivity > 0, image.dtype)
    return blur(image * sensitivity) / (blur(sensitivity) + 0.02 * float(xp.max(sensitivity))) * seen


def core_voxels(image: Array, smooth: Array, sensitivity: Array, among: Array, share: float) -> tuple[Array, float]:
    """The voxels above a `share` of their own mean, and that mean, found in turn (after Ridler and Calvard, 1978)."""
    xp, counts = array_namespace(image), image * sensitivity
    mean = total(counts) / total(sensitivity)
    for _ in range(5):
        mask = xp.astype((smooth >= min(share * mean, float(xp.max(smooth)))) & among, image.dtype)
        mean = total(counts * mask) / (total(sensitivity * mask) or 1.0)
    return mask, mean


def bright_voxels(image: Image, sensitivity: Image) -> np.ndarray:
    """Marks all the activity, even beside hot spots, but not the haze that scatter and noise leave around it."""
    smooth = smoothed(image.values, sensitivity.values, image.grid)
    return smooth > _SHARE_OF_MEDIAN * weighted_median(smooth, image.values * sensitivity.values)
