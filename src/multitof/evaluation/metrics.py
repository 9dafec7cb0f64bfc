"""The figures of merit of Ote et al., eqs. (19) to (28), and their two stopping rules.

Regions are boolean masks of the image's shape. Ratios are in per cent. These are not NEMA's figures, which
`multitof.measure` has.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError
from multitof.support.arrays import check_shape


def psnr(image: ArrayLike, truth: ArrayLike, inside: ArrayLike) -> float:
    """Eq. (19), in dB: the maximum of `truth` over the root mean squared error of `image` in the region `inside`."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(np.max(truth) ** 2 / np.float64(bias_squared(image, truth, inside))))


def tumour_ratio(image: ArrayLike, truth: ArrayLike, tumours: Sequence[ArrayLike]) -> float:
    """Eq. (20): the uptake of `image` in all the regions `tumours` together, against that of `truth`."""
    found, true = (sum(_inside(values, tumour).sum() for tumour in tumours) for values in (image, truth))
    return float(100 * found / true)


def hot_contrast_recovery(
    image: ArrayLike, sphere: ArrayLike, backgrounds: Sequence[ArrayLike], true_contrast: float = 4.0
) -> float:
    """Eq. (21): the ratio of `image` in the region `sphere` to the regions `backgrounds`, against `true_contrast`.

    This is not NEMA's contrast, which takes 1 off both ratios.
    """
    return 100 * _contrast(image, sphere, backgrounds) / true_contrast


def cold_contrast_recovery(image: ArrayLike, sphere: ArrayLike, backgrounds: Sequence[ArrayLike]) -> float:
    """Eq. (22): 100 if `image` is empty in the region `sphere`, and 0 if as bright as in the regions `backgrounds`."""
    return 100 * (1 - _contrast(image, sphere, backgrounds))


def slice_cov(image: ArrayLike, region: ArrayLike) -> np.ndarray:
    """Eq. (23): the coefficient of variation of `image` in each plane of `region`, or NaN where it has none."""
    planes = zip(np.asarray(image, np.float64), _mask(image, region), strict=True)
    return np.array([100 * v.std() / v.mean() if (v := plane[mask]).any() else np.nan for plane, mask in planes])


class SampleStatistics:
    """Eq. (24): the `mean` and `deviation` images of noise samples, which are added one at a time."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = np.zeros((), np.float64)
        self.summed_squares = np.zeros((), np.float64)

    def add(self, image: ArrayLike) -> None:
        """Count `image` as one more sample."""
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
    """Eq. (25): the squared difference of the `mean` image from `truth`, averaged over the region `inside`."""
    return float(np.mean((_inside(mean, inside) - _inside(truth, inside)) ** 2))


def variance(deviation: ArrayLike, inside: ArrayLike) -> float:
    """Eq. (25): the square of the `deviation` image, averaged over the region `inside`."""
    return float(np.mean(_inside(deviation, inside) ** 2))


def rmse(bias_squared: ArrayLike, variance: ArrayLike) -> np.ndarray:
    """Eq. (26): the root of `bias_squared` plus `variance`."""
    return np.sqrt(np.add(bias_squared, variance))


def likelihood_progress(log_likelihoods: ArrayLike) -> np.ndarray:
    """Eq. (27): the gain in `log_likelihoods` from each iteration (the first axis) to the next."""
    return np.diff(np.asarray(log_likelihoods, np.float64), axis=0)


def relative_progress(fast_log_likelihoods: ArrayLike, slow_log_likelihoods: ArrayLike) -> np.ndarray:
    """Eq. (28): the progress of `fast_log_likelihoods` over that of `slow_log_likelihoods`, by iteration."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return likelihood_progress(fast_log_likelihoods) / likelihood_progress(slow_log_likelihoods)


def least_rmse_iteration(rmse: ArrayLike) -> int:
    """The paper's rule for the brain: the iteration, from 1, at which the curve `rmse` is least."""
    return 1 + int(np.argmin(rmse))


def contrast_iteration(mean_contrast_recovery: ArrayLike, share: float = 0.95) -> int:
    """The paper's rule for the IQ phantom.

    It is the first iteration, from 1, at which the curve `mean_contrast_recovery` reaches `share` of its highest.
    """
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
