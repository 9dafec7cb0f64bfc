"""Learn from held-out counts how to combine and filter MLEM's iterates.

The rule that best predicts the held-out counts' image from the kept counts also comes nearest to the truth.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from array_api_compat import device

from multitof.algorithms.estimates import ObjectEstimate
from multitof.algorithms.held_out import hold_out
from multitof.algorithms.mlem import MLEM
from multitof.algorithms.solver import Solver
from multitof.errors import InputError
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import FWHM_PER_SIGMA, gaussian_filter
from multitof.likelihood.term import DataTerm
from multitof.support.arrays import to_numpy

UPDATES, SIGMAS_VOXELS = (4, 8, 16, 40), (0.0, 0.6, 1.0, 1.6, 2.6)
# The weights vary linearly between these values of a voxel's contrast, in noise units, of its surroundings' level, and
# of the logarithm of its sensitivity.
CONTRAST_KNOTS, LEVEL_KNOTS, SENSITIVITY_KNOTS = (-4.0, 0.0, 4.0, 12.0), (0.0, 0.7, 1.4, 2.5), (-2.3, 0.0)
_HELD_SHARE, _TARGET_UPDATES = 0.25, 64
_SUBSETS, _TARGET_SUBSETS = 4, 8
_ONE_SPLIT_FROM_COUNTS, _LEAST_COUNTS = 3e6, 1000
_DETAIL_SIGMA, _SURROUND_SIGMA, _REGION_SIGMA = 1.0, 2.6, 3.5
_FAINT_CONTRAST, _MOST_DOUBTFUL_CONTRAST, _RESTORED_DEVIATIONS = 0.07, 0.25, (4.0, 6.0)
_HOT_QUANTILE, _HOT_OVER_MEDIAN = 0.9, 1.3
# A smaller object cannot settle all the weights, and gets one set for every voxel.
_VOXELS_FOR_LOCAL_WEIGHTS = 10_000
_RIDGE, _VOXELS_PER_CHUNK = 1e-6, 2**13


class SelfTuned(Solver):
    """Its first iteration makes the whole image, and later ones change nothing.

    Its `choices` hold the weights, as (local term, update, filter), with the updates and the filters' widths.
    """

    def __init__(self, terms: Sequence[DataTerm], grid: ImageGrid, estimate: ObjectEstimate, seed: int) -> None:
        super().__init__(terms, estimate.uniform)
        self._grid, self._object, self._rng = grid, estimate, np.random.default_rng(seed)
        self._inside = to_numpy(estimate.mask) > 0
        self._seen = to_numpy(self.sensitivity) / estimate.sensitivity
        self._near = (self._blur(self._inside.astype(np.float32), 1.0) > 0.02) & (to_numpy(estimate.uniform) > 0)
        self._counts = sum(term.total_counts for term in terms)
        if self._counts < _LEAST_COUNTS:
            raise InputError(f"self-tuning needs at least {_LEAST_COUNTS:,} counts, but there are {self._counts:,.0f}")

    def _update(self) -> None:
        if self.choices:
            return
        weights, iterates = self._fit(), self._iterates(self.terms)
        image = self._average(iterates[2], _DETAIL_SIGMA)
        image[self._near] = np.concatenate([rows @ weights for _, rows in self._design(iterates)])
        image = self._with_hot_regions_refilled(self._with_lesions_restored(image, iterates[-1]), iterates[-1])
        image = np.maximum(image, 0) * (to_numpy(self._object.uniform) > 0)
        self.state = [self.xp.asarray(self._object.activity * image, dtype=self.image.dtype, device=device(self.image))]
        self.choices["self_tuning"] = {
            "updates": list(UPDATES),
            "filter_fwhm_mm": [self._fwhm_mm(sigma) for sigma in SIGMAS_VOXELS],
            "weights": weights.reshape(-1, len(UPDATES), len(SIGMAS_VOXELS)).round(4).tolist(),
        }

    def _fit(self) -> np.ndarray:
        """Least squares, weighted by the sensitivity."""
        products, emphasis = np.zeros(()), np.sqrt(self._seen[self._near])
        for _ in range(_splits(self._counts)):
            target, iterates = self._trial()
            for part, rows in self._design(iterates):
                both = np.column_stack([rows, target[part]]) * emphasis[part, None]
                products = products + both.T @ both
        normal = products[:-1, :-1]
        return np.linalg.lstsq(normal + _RIDGE * np.diag(np.diag(normal)), products[:-1, -1], rcond=None)[0]

    def _trial(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """From a new split: the held-out counts' long run near the object, and the kept counts' iterates."""
        subsets = self._bearable(_TARGET_SUBSETS, _HELD_SHARE * self._counts)
        kept, reference = hold_out(self.terms, _HELD_SHARE, self._rng, subsets, self._object.uniform)
        assert reference is not None
        target = to_numpy(reference.image_after(_TARGET_UPDATES))[self._near] / self._object.activity
        return target, self._iterates(kept)

    def _iterates(self, terms: Sequence[DataTerm]) -> list[np.ndarray]:
        """In units of the object's mean."""
        solver = MLEM(terms, self._object.uniform, self._bearable(_SUBSETS, sum(term.total_counts for term in terms)))
        return [to_numpy(solver.image_after(count)) / self._object.activity for count in UPDATES]

    def _bearable(self, subsets: int, counts: float) -> int:
        """Subsets only save time, and are not made thinner than the object allows."""
        while subsets > 1 and counts < 0.5 * subsets * self._inside.sum():
            subsets //= 2
        return subsets

    def _design(self, iterates: list[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
        """Rows for the voxels near the object, a part at a time: each filtered iterate times each local term."""
        filtered = np.stack([self._average(x, sigma)[self._near] for x in iterates for sigma in SIGMAS_VOXELS], axis=1)
        local = np.ones((len(filtered), 1))
        if self._inside.sum() >= _VOXELS_FOR_LOCAL_WEIGHTS:
            level = self._average(iterates[2], _SURROUND_SIGMA)
            contrast = self._average(iterates[2], _DETAIL_SIGMA) - level
            contrast /= self._noise(contrast, level)
            # Each set of tents sums to 1, so all but the first set have one to spare.
            by_level = np.delete(_tents(level[self._near], LEVEL_KNOTS), 1, axis=1)
            by_sensitivity = _tents(np.log(self._seen[self._near]), SENSITIVITY_KNOTS)[:, :1]
            local = np.hstack([_tents(contrast[self._near], CONTRAST_KNOTS), by_level, by_sensitivity])
        for begin in range(0, len(filtered), _VOXELS_PER_CHUNK):
            part = slice(begin, begin + _VOXELS_PER_CHUNK)
            yield part, (local[part, :, None] * filtered[part, None, :]).reshape(len(local[part]), -1)

    def _with_lesions_restored(self, image: np.ndarray, unbiased: np.ndarray) -> np.ndarray:
        """The fit serves the common voxel, and would flatten a rare lesion. So some of what it missed is put back.

        A detail that noise could explain passes a Wiener filter, which is linear and so singles nothing out.
        """
        image = image + self._average(unbiased - image, _REGION_SIGMA, least_weight=0.01)
        detail = self._average(unbiased - image, _DETAIL_SIGMA, least_weight=0.01)
        level = self._blur(unbiased, _SURROUND_SIGMA)
        signal = (_FAINT_CONTRAST * level) ** 2
        faint = detail * signal / (signal + self._noise(detail, level) ** 2)
        surround = self._average(image, _SURROUND_SIGMA)
        low, high = ((1 + sign * _MOST_DOUBTFUL_CONTRAST) * surround - image for sign in (-1, 1))
        faint = np.clip(faint, np.minimum(low, 0), np.maximum(high, 0))
        # Poisson noise has a long upper tail, so a peak is judged by the noise at its own level.
        deviations = np.abs(detail) / self._noise(detail, level + np.maximum(detail, 0))
        return image + faint + (detail - faint) * np.interp(deviations, _RESTORED_DEVIATIONS, (0, 1)).astype(np.float32)

    def _with_hot_regions_refilled(self, image: np.ndarray, unbiased: np.ndarray) -> np.ndarray:
        """Filters spill a hot region's activity. Its mean has little noise, so it can be that of the late iterate."""
        smooth = self._average(image, _DETAIL_SIGMA)
        median, high = np.quantile(smooth[self._inside], (0.5, _HOT_QUANTILE))
        is_hot = smooth > max(high, _HOT_OVER_MEDIAN * median)
        return image + is_hot * self._average(unbiased - image, _REGION_SIGMA, is_hot, least_weight=0.003)

    def _average(
        self, image: np.ndarray, sigma_voxels: float, among: np.ndarray | bool = True, least_weight: float = 1e-4
    ) -> np.ndarray:
        """A Gaussian filter that trusts each voxel by its sensitivity, and so does not dim the scanner's ends."""
        if not sigma_voxels:
            return image
        trust = self._seen * among
        return self._blur(trust * image, sigma_voxels) / (self._blur(trust, sigma_voxels) + least_weight)

    def _noise(self, difference: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Each voxel's deviation grows with the level and falls with the sensitivity. The median sets the scale."""
        shape = np.sqrt(np.maximum(level, 0.05) / np.maximum(self._seen, 0.02))
        return shape * np.float32(1.48 * np.median(np.abs(difference / shape)[self._inside]) or 1.0)

    def _blur(self, image: np.ndarray, sigma_voxels: float) -> np.ndarray:
        return gaussian_filter(self._grid, self._fwhm_mm(sigma_voxels))(image.astype(np.float32))

    def _fwhm_mm(self, sigma_voxels: float) -> float:
        return FWHM_PER_SIGMA * sigma_voxels * self._grid.voxel_size[2]


def passes_for(counts: float) -> float:
    """The passes through the data that self-tuning takes, where the counts allow all its subsets."""
    whole_run = UPDATES[-1] / _SUBSETS
    return whole_run + _splits(counts) * (
        (1 - _HELD_SHARE) * whole_run + _HELD_SHARE * _TARGET_UPDATES / _TARGET_SUBSETS
    )


def _splits(counts: float) -> int:
    return 1 if counts >= _ONE_SPLIT_FROM_COUNTS else 2


def _tents(values: np.ndarray, knots: Sequence[float]) -> np.ndarray:
    return np.stack([np.interp(values, knots, peak) for peak in np.eye(len(knots))], axis=1)
