"""The start of ADMM's local step: what a quick image shows above its noise.

From a flat start, hot and faint regions are still on their way when the noise has come. But a flat start is the best
for a uniform region, so it stays wherever the quick image does not clearly differ from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from array_api_compat import array_namespace

from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import FWHM_PER_SIGMA, voxel_filter
from multitof.support.arrays import Array, total

_GUIDE_FWHM_VOXELS, _FWHM_VOXELS = 3.0, 4.0
# A difference counts from this many times the Poisson variance on. The quick image's own noise has about twice that.
_LEAST_OVER_POISSON = 6.0
# The levels are this factor apart, from this share of the object's mean upwards.
_LEVEL_FACTOR, _LOWEST_LEVEL = 1.4, 0.1
# Where the sensitivity is below this share of its mean, the counts say less than the flat start does.
_UNSEEN = 0.03
# More rounds over the whole image would suit uniform regions, but turn a brain's fine folds into patches.
_WHOLE_ROUNDS, _MOST_ROUNDS = 3, 12
# Voxels above this multiple of the object's mean get more, for as long as a round brings them this share of all counts.
_HOT, _STILL_FILLING = 2.0, 5e-4


@dataclass(frozen=True, eq=False)
class NoisyImage:
    """
    Attributes:
        activity, mean_sensitivity: Means within the object.
        variance_per_count: That of `values * sensitivity` by Poisson's law, over its mean. It is 1 for an image of
            all the counts without any background.
    """

    values: Array
    sensitivity: Array
    grid: ImageGrid
    activity: float
    mean_sensitivity: float
    variance_per_count: float

    def start_from(self, flat: Array, guide: Array | None = None) -> Array:
        """An earlier result is a sharper `guide` to the edges than the smoothed image is."""
        smooth, seen = self._mean_by(self.sensitivity, _GUIDE_FWHM_VOXELS, flat)
        trust = self._trust(smooth, seen, flat)
        return flat + trust * (self._along_levels(flat + trust * (smooth - flat) if guide is None else guide) - flat)

    def _trust(self, smooth: Array, seen: Array, flat: Array) -> Array:
        """Wiener's factor for the difference of `smooth` and `flat`. `seen` is the sensitivity behind the first."""
        xp, sigma_mm = array_namespace(flat), _GUIDE_FWHM_VOXELS * self.grid.voxel_size[2] / FWHM_PER_SIGMA
        voxels = math.prod(max(2 * math.sqrt(math.pi) * sigma_mm / mm, 1) for mm in self.grid.voxel_size)
        counts_at_mean = voxels * self.activity * seen
        # In units of the mean, since squares could leave single precision's range.
        noise = _LEAST_OVER_POISSON * self.variance_per_count * (smooth / self.activity) / counts_at_mean
        power = self._blurred(((smooth - flat) / self.activity) ** 2, _FWHM_VOXELS)
        return 1 - noise / xp.clip(xp.maximum(power, noise), 1e-30, None)

    def _along_levels(self, guide: Array) -> Array:
        """A joint bilateral filter, since a Gaussian would take the edges with the noise."""
        xp = array_namespace(guide)
        levels = xp.log(xp.clip(guide / self.activity, _LOWEST_LEVEL, None)) / math.log(_LEVEL_FACTOR)
        means = xp.zeros_like(guide)
        for level in range(math.floor(float(xp.min(levels))), math.ceil(float(xp.max(levels))) + 1):
            shares = xp.clip(1 - xp.abs(levels - level), 0.0, None)
            means += shares * self._mean_by(self.sensitivity * shares, _FWHM_VOXELS, guide)[0]
        return means

    def _mean_by(self, weights: Array, fwhm_voxels: float, otherwise: Array) -> tuple[Array, Array]:
        """The local mean, and the weight that it has."""
        least = _UNSEEN * self.mean_sensitivity
        weight = self._blurred(weights, fwhm_voxels) + least
        return (self._blurred(self.values * weights, fwhm_voxels) + least * otherwise) / weight, weight

    def _blurred(self, image: Array, fwhm_voxels: float) -> Array:
        return voxel_filter(self.grid, fwhm_voxels)(image)


def shaped_start(noisy: NoisyImage, flat: Array, iterated: Callable[[Array], Array]) -> Array:
    """In rounds. Each has `iterated` go on from the last one's start, which is without its noise, and so fills what is
    small and hot. The start is 0 wherever `flat` is.
    """
    xp, blur = array_namespace(flat), voxel_filter(noisy.grid, _GUIDE_FWHM_VOXELS)
    support = free = xp.sign(flat)
    start = support * noisy.start_from(flat)
    for rounds in range(2, _MOST_ROUNDS + 1):
        change = free * (replace(noisy, values=iterated(start)).start_from(flat, guide=start) - start)
        start = start + change
        if rounds < _WHOLE_ROUNDS:
            continue
        hot = xp.astype(start > _HOT * noisy.activity, start.dtype)
        if total(hot * change * noisy.sensitivity) <= _STILL_FILLING * total(start * noisy.sensitivity):
            break
        # Their neighbours must give back what has spilt. The blur spreads a lone voxel over about FWHM³ of them.
        free = support * xp.clip(blur(hot) * _GUIDE_FWHM_VOXELS**3, 0.0, 1.0)
    return start
