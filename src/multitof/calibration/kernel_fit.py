"""Each class's kernel, as simple as the data allow, with mirror classes fitted as one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multitof.calibration.fitting import CLEAR_NATS, Fit, Gaussians, fit_gaussian, fit_histogram, maximise
from multitof.calibration.residuals import ROUGH_BINS, ProjectedEvents, Residuals
from multitof.model.classes import TimingClass, timed_labels
from multitof.model.kernels import MM_PER_PS, Kernel, stretched
from multitof.support.sampling import FEW_ROWS, LIKELY_SIGMAS, spread_rows

_MAX_GAUSSIANS = 4
# A richer kernel must move the CDF by this much.
_VISIBLE_CDF = 0.006
# Two kernels are the same if their CDFs differ by less than this and three standard errors.
_SAME_CDF = 0.025
_LEAST_OFFSET_PS = 10.0


@dataclass(frozen=True)
class KernelFits:
    """`mirror` has each class's mirror class, or its own label. A class without timing stays so."""

    kernels: list[Kernel]
    mirror: np.ndarray


def fit_kernels(projected: ProjectedEvents, is_ordered: bool, *, roughly: bool = False) -> KernelFits:
    """Events that are ordered by time show only what is the same from both ends. `roughly` stops at two Gaussians."""
    classes, timed = projected.sample.classes, timed_labels(projected.sample.classes)
    quartiles_mm = projected.quartiles_mm[timed]
    offset_mm = 0.0 if is_ordered else _common_offset_mm(projected)
    edges_mm = projected.edges_mm(offset_mm, ROUGH_BINS if roughly else 2 * ROUGH_BINS)
    data = [projected.of_class(label, edges_mm) for label in timed]
    few = [part.few() for part in data]
    mirror = _mirror_classes(few, quartiles_mm, [classes[label] for label in timed], is_ordered)
    kernels = {}
    for label, twin in enumerate(mirror):
        if twin > label:
            kernels[label] = _best_kernel(data[label].with_mirror(data[twin]), quartiles_mm[label], False, roughly)
            kernels[twin] = stretched(kernels[label].mirrored(), 1, 2 * offset_mm / MM_PER_PS)
        elif twin == label:
            kernels[label] = _own_kernel(data[label], quartiles_mm[label], is_ordered, roughly)
    fits = KernelFits([item.kernel for item in classes], np.arange(len(classes)))
    for at, label in enumerate(timed):
        fits.kernels[label], fits.mirror[label] = kernels[at], timed[mirror[at]]
    return fits


def _common_offset_mm(projected: ProjectedEvents) -> float:
    """The shifts of mirror classes cancel in it."""
    timed = timed_labels(projected.sample.classes)
    edges_mm, means_mm = projected.edges_mm(float(projected.quartiles_mm[timed, 1].mean())), []
    weights, errors_mm = np.bincount(projected.sample.label, projected.trues, timed[-1] + 1)[timed], []
    for label, quartiles_mm in zip(timed, projected.quartiles_mm[timed], strict=True):
        rows = projected.sample.rows_of(label)
        data = projected.residuals(
            rows[spread_rows(len(rows), FEW_ROWS)], edges_mm, projected.sample.classes[label].tof_bin_mm
        )
        family, fit = fit_gaussian(data, quartiles_mm)
        _, (mean_mm,), (sigma_mm,) = family.parts(fit.parameters)
        means_mm.append(mean_mm)
        errors_mm.append(np.interp(mean_mm, edges_mm, fit.error) * sigma_mm * math.sqrt(2 * math.pi))
    offset_mm, error_mm = np.average(means_mm, weights=weights), np.linalg.norm(weights * errors_mm) / weights.sum()
    is_clear = abs(offset_mm) > _LEAST_OFFSET_PS * MM_PER_PS + LIKELY_SIGMAS * error_mm
    return round(offset_mm / MM_PER_PS, 1) * MM_PER_PS if is_clear else 0.0


def _mirror_classes(
    data: Sequence[Residuals], quartiles_mm: np.ndarray, classes: Sequence[TimingClass], is_ordered: bool
) -> np.ndarray:
    """Two classes mirror each other if one lopsided Gaussian suits them better than two centred ones."""
    mirror, candidates = np.arange(len(data)), []
    if len(data) < 2:
        return mirror

    def fits(is_centred: bool) -> list[Fit]:
        return [fit_gaussian(*each, is_centred=is_centred)[1] for each in zip(data, quartiles_mm, strict=True)]

    alone = fits(is_ordered)
    centred = alone if is_ordered else fits(is_centred=True)
    for one, other in itertools.combinations(range(len(data)), 2):
        if not is_ordered and not _are_alike(alone[one], alone[other], mirrored=True):
            continue
        together = fit_gaussian(data[one].with_mirror(data[other]), quartiles_mm[one])[1]
        gain = together.log_likelihood - centred[one].log_likelihood - centred[other].log_likelihood
        names = [classes[k].name.casefold().split("-") for k in (one, other)]
        if gain > (-CLEAR_NATS if len(names[0]) == 2 and names[0] == names[1][::-1] else CLEAR_NATS):
            candidates.append((gain, one, other))
    for _, one, other in sorted(candidates, reverse=True):
        if mirror[one] == one and mirror[other] == other:
            mirror[one], mirror[other] = other, one
    return mirror


def _are_alike(one: Fit, other: Fit, *, mirrored: bool = False) -> bool:
    cdf, error = (1 - other.cdf[::-1], other.error[::-1]) if mirrored else (other.cdf, other.error)
    allowed = (2 if mirrored else 1) * _SAME_CDF + LIKELY_SIGMAS * np.hypot(one.error, error)
    return bool((np.abs(one.cdf - cdf) < allowed).all())


def _own_kernel(data: Residuals, quartiles_mm: np.ndarray, is_ordered: bool, roughly: bool) -> Kernel:
    """A symmetric one, unless the data show otherwise."""
    if not is_ordered:
        few = data.few()
        free = _best_mixture(few, quartiles_mm, False, 2)[1]
        if (np.abs(free.cdf + free.cdf[::-1] - 1) / 2 > _SAME_CDF / 2 + LIKELY_SIGMAS * free.error).any():
            return _best_kernel(data, quartiles_mm, False, roughly)
    return _best_kernel(data, quartiles_mm, True, roughly)


def _best_kernel(data: Residuals, quartiles_mm: np.ndarray, is_symmetric: bool, roughly: bool) -> Kernel:
    family, fit = _best_mixture(data, quartiles_mm, is_symmetric, 2 if roughly else _MAX_GAUSSIANS)
    if not roughly and _is_resolved(data, family, fit):
        histogram, reached = fit_histogram(data, fit.cdf, is_symmetric=is_symmetric)
        moved = np.abs(histogram.cdf(data.edges_mm) - fit.cdf).max()
        # Each bin gains half a nat by chance.
        if reached > fit.log_likelihood + ROUGH_BINS + CLEAR_NATS and moved > 2 * _VISIBLE_CDF:
            return histogram
    return family.kernel(fit.parameters)


def _is_resolved(data: Residuals, family: Gaussians, fit: Fit) -> bool:
    """The shape of a kernel that is narrower than a voxel would be that of the image's errors."""
    return bool(family.parts(fit.parameters)[2].max() > data.voxel_mm)


def _best_mixture(data: Residuals, quartiles_mm: np.ndarray, is_centred: bool, most: int) -> tuple[Gaussians, Fit]:
    family, fit = fit_gaussian(data, quartiles_mm, is_centred=is_centred)
    few = data.few()
    for _ in range(most - 1 if _is_resolved(data, family, fit) else 0):
        start = max(
            (maximise(few, family, start) for start in family.split(fit.parameters)), key=lambda f: f.log_likelihood
        )
        richer = maximise(data, family, start.parameters)
        gain, moved = richer.log_likelihood - fit.log_likelihood, np.abs(richer.cdf - fit.cdf).max()
        if gain < CLEAR_NATS or moved < _VISIBLE_CDF:
            break
        fit = richer
    return family, fit
