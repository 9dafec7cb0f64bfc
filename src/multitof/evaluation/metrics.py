"""The figures of merit of Ote et al., eqs. (19) to (28), and their two stopping rules.

Regions are boolean masks of the image's shape. Ratios are in per cent.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError
from multitof.support.arrays import check_shape


def psnr(image: ArrayLike, truth: ArrayLike, inside: ArrayLike) -> float:
    """Eq. (19), in dB: the truth's maximum over the root mean squared error inside the phantom."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(np.max(truth) ** 2 / np.float64(bias_squared(image, truth, inside))))


def tumour_ratio(image: ArrayLike, truth: ArrayLike, tumours: Sequence[ArrayLike]) -> float:
    """Eq. (20): the uptake of all tumours together, against their true uptake."""
    found, true = (sum(_inside(values, tumour).sum() for tumour in tumours) for values in (image, truth))
    return float(100 * found / true)


def hot_contrast_recovery(
    image: ArrayLike, sphere: ArrayLike, backgrounds: Sequence[ArrayLike], true_contrast: float = 4.0
) -> float:
    """Eq. (21): the sphere's contrast to the background, against the true contrast."""
    return 100 * _contrast(image, sphere, backgrounds) / true_contrast


def cold_contrast_recovery(image: ArrayLike, sphere: ArrayLike, backgrounds: Sequence[ArrayLike]) -> float:
    """Eq. (22): 100 for an empty sphere, and 0 for one as bright as the background."""
    return 100 * (1 - _contrast(image, sphere, backgrounds))


def slice_cov(image: ArrayLike, region: ArrayLike) -> np.ndarray:
    """Eq. (23): the coefficient of variation in each plane of the region, or NaN where it has none."""
    planes = zip(np.asarray(image, np.float64), _mask(image, region), strict=True)
    return np.array([100 * v.std() / v.mean() if (v := plane[mask]).any() else np.nan for plane, mask in planes])


class SampleStatistics:
    """Eq. (24): the `mean` and `deviation` images of noise samples, which are added one at a time."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = np.zeros((), np.float64)
        self.summed_squares = np.zeros((), np.float64)

    def add(self, image: ArrayLike) -> None:
        values = np.asarray(image)
        if self.count:
            check_shape("image", values, self.mean.shape)
        self.count += 1
        surprise = values - self.mean
        self.mean = self.mean + surprise / self.count
        self.summed_squares = self.summed_squares + surprise * (values - self.mean)

    @property
    def deviation(self) -> np.ndarray:
        """With the paper's divisor R, not R − 1."""
        if not self.count:
            raise InputError("no sample has been added")
        return np.sqrt(np.maximum(self.summed_squares, 0) / self.count)


def bias_squared(mean: ArrayLike, truth: ArrayLike, inside: ArrayLike) -> float:
    """Eq. (25), from the mean image."""
    return float(np.mean((_inside(mean, inside) - _inside(truth, inside)) ** 2))


def variance(deviation: ArrayLike, inside: ArrayLike) -> float:
    """Eq. (25), from the deviation image."""
    return float(np.mean(_inside(deviation, inside) ** 2))


def rmse(bias_squared: ArrayLike, variance: ArrayLike) -> np.ndarray:
    """Eq. (26)."""
    return np.sqrt(np.add(bias_squared, variance))


def likelihood_progress(log_likelihoods: ArrayLike) -> np.ndarray:
    """Eq. (27): the gain from each iteration (the first axis) to the next."""
    return np.diff(np.asarray(log_likelihoods, np.float64), axis=0)


def relative_progress(fast_log_likelihoods: ArrayLike, slow_log_likelihoods: ArrayLike) -> np.ndarray:
    """Eq. (28): the fast class's progress over the slow class's."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return likelihood_progress(fast_log_likelihoods) / likelihood_progress(slow_log_likelihoods)


def least_rmse_iteration(rmse: ArrayLike) -> int:
    """The paper's rule for the brain. The curve starts at iteration 1."""
    return 1 + int(np.argmin(rmse))


def contrast_iteration(mean_contrast_recovery: ArrayLike, share: float = 0.95) -> int:
    """The paper's rule for the IQ phantom: the first iteration, from 1, to reach `share` of the highest."""
    curve = np.asarray(mean_contrast_recovery)
    return 1 + int(np.argmax(curve >= share * curve.max()))


def _mask(image: ArrayLike, region: ArrayLike) -> np.ndarray:
    check_shape("the region", mask := np.asarray(region, bool), np.shape(image))
    if not mask.any():
        raise InputError("the region is empty")
    return mask


def _inside(image: ArrayLike, region: ArrayLike) -> np.ndarray:
    return np.asarray(image)[_mask(image, region)].astype(np.float64)


def _contrast(image: ArrayLike, sphere: ArrayLike, backgrounds: Sequence[ArrayLike]) -> float:
    return float(_inside(image, sphere).mean() / np.mean([_inside(image, region).mean() for region in backgrounds]))
