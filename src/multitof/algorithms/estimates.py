"""What can be told from the data before the run: a start image, the object's extent and ADMM's step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import ArrayLike

from multitof.algorithms.mlem import MLEM
from multitof.algorithms.outline import core_voxels, smoothed
from multitof.algorithms.prior_block import Prior, is_smooth
from multitof.errors import InputError
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import voxel_filter
from multitof.likelihood.term import DataTerm, Problem, split_terms
from multitof.support.arrays import Array, add_up, check_shape, finite_array, to_numpy, total

# A sensitivity or an activity below this share of the greatest counts as none. Such voxels would become spikes.
_FAINT = 1e-3
_QUICK_COUNTS, _QUICK_ITERATIONS, _FWHM_VOXELS = 500_000, 6, 3.0
_WELL_SEEN = 0.3
# The object is what exceeds this share of its own mean. The first can shrink to the hot spots in a warm body.
_CORE_SHARE, _BODY_SHARE = 0.4, 0.3
# The local step grows with the square of the level.
_GAIN_AT_MEAN, _LEAST_GAIN, _LEAST_START = 2.0, 0.75, 0.5


def uniform_image(terms: Sequence[DataTerm]) -> Array:
    """The uniform image over the field of view that explains the total count."""
    sensitivity = add_up(term.sensitivity for term in terms)
    xp = array_namespace(sensitivity)
    support = xp.astype(sensitivity > _FAINT * xp.max(sensitivity), sensitivity.dtype)
    counts = sum(term.total_counts for term in terms)
    if not (counts and total(support)):
        raise InputError("no event meets the image; check the grid's size and position, and the units (mm)")
    return support * (counts / total(sensitivity * support))


def prior_signature(prior: Prior, problem: Problem) -> np.ndarray:
    """Four random sums over the prior's gradient at a rough image of about the data's level, or else four values.

    They follow what the prior does, wherever it keeps its parameters. Checkpoints hold them, so the level is rounded
    and the generator is the one that NumPy never changes.
    """
    level, draw = float(to_numpy(uniform_image(problem.terms)).max()), np.random.RandomState(0).standard_normal

    def rough() -> Array:
        return problem.on_device((2.0 ** round(np.log2(level)) * np.exp(draw(problem.grid.shape))).astype(np.float32))

    if not is_smooth(prior):  # A constraint's value is infinite.
        return np.nan_to_num([prior(rough()) for _ in range(4)], posinf=-1)
    gradient = to_numpy(prior.gradient(rough()))
    return np.array([np.vdot(gradient, draw(gradient.shape)) for _ in range(4)])


def checked_start(initial: ArrayLike, grid: ImageGrid) -> np.ndarray:
    check_shape("initial", start := finite_array("initial", initial, non_negative=True), grid.shape)
    if not start.any():
        raise InputError("initial is zero everywhere, and multiplicative updates cannot leave zero")
    return start


class ObjectEstimate(NamedTuple):
    """The object as a quick, smoothed reconstruction shows it: its mask (0 or 1), and means inside that.

    Attributes:
        uniform: MLEM's start. It has the object's level over the whole field of view.
        confined: ADMM's start. Its steps are bounded, and least where the scanner sees little, so it would keep
            much of a start in the air. This has the object's level inside it, and the quick image's elsewhere.
        gains: ADMM's local step over ρ. An MM step moves a voxel by about ρ times its gradient, whatever its value, so
            under one ρ a region far above the mean would still be filling when the rest has turned to noise. So would
            the end planes, since the gradient falls with the sensitivity.
    """

    uniform: Array
    confined: Array
    mask: Array
    activity: float
    sensitivity: float
    gains: Array | None

    def rho(self, kappa: float) -> float:
        """The step for the dimensionless κ = ρ · mean(ω) / mean(x)."""
        return kappa * self.activity / self.sensitivity


class GridPilot:
    """A few iterations of MLEM on a `sample` of the counts.

    It needs only data terms, so it serves SIRF's and CIL's too, and it has the run's own voxels. The pilot of the
    corrections and the check covers the whole bore with voxels that are too coarse for an outline.
    """

    def __init__(self, problem: Problem) -> None:
        self._terms, self._grid, self._start = problem.terms, problem.grid, uniform_image(problem.terms)
        counts, self.sample = sum(term.total_counts for term in self._terms), self._terms
        if counts > 2 * _QUICK_COUNTS:
            self.sample = split_terms(self._terms, _QUICK_COUNTS / counts, np.random.default_rng(0))[1]
        self._image = MLEM(self.sample, self._start).image_after(_QUICK_ITERATIONS)

    def smooth(self) -> Array:
        """Their image, without its noise."""
        return smoothed(self._image, add_up(term.sensitivity for term in self._terms), self._grid, _FWHM_VOXELS)

    def estimate(self, *, is_local: bool) -> ObjectEstimate:
        """For the local step, or for the paper's."""
        image, start, grid, xp = self._image, self._start, self._grid, array_namespace(self._image)
        sensitivity, smooth = add_up(term.sensitivity for term in self._terms), self.smooth()
        mask, activity = core_voxels(image, smooth, sensitivity, start > 0, _BODY_SHARE if is_local else _CORE_SHARE)
        support, level = xp.astype(start > 0, start.dtype), float(xp.max(start))
        if activity < _FAINT * level:  # The background explains the counts, so there is no object to find.
            gains = xp.ones_like(start) if is_local else None
            mean_sensitivity = total(sensitivity * support) / total(support)
            return ObjectEstimate(start, start, support, level, mean_sensitivity, gains)
        counts, mean_sensitivity = image * sensitivity, total(sensitivity * mask) / total(mask)
        # Where the scanner sees too little to tell, as in its end planes, the object goes on as it is nearby.
        blur = voxel_filter(grid, _FWHM_VOXELS)
        well_seen = xp.astype(sensitivity > _WELL_SEEN * mean_sensitivity, start.dtype)
        continued = support * xp.astype(blur(mask * well_seen) > blur(well_seen) / 2, start.dtype)
        nearby = blur(counts) / (blur(sensitivity) + _WELL_SEEN**2 * mean_sensitivity)
        nearby, mask = xp.clip(nearby, _FAINT * activity, activity), xp.where(well_seen > 0, mask, continued)
        # The mask's edge cuts the object's outermost voxels, which would be slow to fill. So the level fades past it.
        confined = support * xp.maximum(activity * xp.maximum(mask, xp.clip(2 * blur(mask), 0.0, 1.0)), nearby)
        gains = None
        if is_local:
            gains = _GAIN_AT_MEAN * (smooth / activity) ** 2
            # A faint region has a short step, and would be slow to fall from the mean.
            confined = confined * xp.maximum(xp.clip(xp.sqrt(gains), _LEAST_START, 1.0), 1 - well_seen)
            least_seen = _FAINT * float(xp.max(sensitivity))
            gains = xp.clip(gains, _LEAST_GAIN, None) * mean_sensitivity / xp.clip(sensitivity, least_seen, None)
        return ObjectEstimate(support * activity, confined, mask, activity, mean_sensitivity, gains)
