"""Each class's width, free of the image's blur and noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from multitof.calibration.crossed import Crossed
from multitof.calibration.fitting import STRAY_SHARE
from multitof.model.kernels import MM_PER_PS, Kernel, middle_and_sigma_mm, stretched

# The factors that are tried.
_FACTORS = np.geomspace(0.5, 2, 15)


class Width(NamedTuple):
    """The factor that a kernel's width needs, and the standard error of that over the factor."""

    factor: float
    error: float


def widened(kernel: Kernel, factor: float) -> Kernel:
    """About its median."""
    return stretched(kernel, factor, round((1 - factor) * kernel.quantile_mm(0.5) / MM_PER_PS, 1))


def true_width(crossed: Crossed, kernels: Sequence[Kernel], labels: Sequence[int]) -> Width:
    """One for the classes with these labels: where their scores sum to 0. Its error is infinite if they nowhere do."""
    scores, variances = np.sum([_scores(crossed, label, kernels[label]) for label in labels], axis=0)
    log_factors = np.log(np.sqrt(_FACTORS[1:] * _FACTORS[:-1]))
    if not len(roots := np.flatnonzero((scores[:-1] > 0) & (scores[1:] <= 0))):
        return Width(1.0, math.inf)
    at = roots[np.argmin(np.abs(log_factors[roots]))]
    slope = (scores[at] - scores[at + 1]) / (log_factors[1] - log_factors[0])
    factor = math.exp(log_factors[at] + scores[at] / slope)
    # The sharp image's blur is known only to about half.
    of_blur = (crossed.blur_mm / (factor * middle_and_sigma_mm(kernels[labels[0]])[1])) ** 2 / 4
    return Width(round(factor, 3), math.hypot(math.sqrt(variances[at]) / slope, of_blur))


def _scores(crossed: Crossed, label: int, kernel: Kernel) -> np.ndarray:
    """Between each two factors: the slope of the class's log-likelihood against its width, and its variance."""
    middle_mm = kernel.quantile_mm(0.5)
    reach_mm = _FACTORS[-1] * max(middle_mm - kernel.quantile_mm(1e-3), kernel.quantile_mm(1 - 1e-3) - middle_mm)
    edges_mm = middle_mm + reach_mm * np.sinh(np.linspace(-2, 2, 65)) / np.sinh(2)
    shapes = np.diff([widened(kernel, factor).cdf(edges_mm) for factor in _FACTORS], axis=1)
    shapes = np.column_stack([shapes, np.full(len(shapes), STRAY_SHARE)]).astype(np.float32)
    means, slopes = (shapes[1:] + shapes[:-1]).T / 2, np.diff(shapes, axis=0).T
    events, probes, sharp = (
        each.of_class(label, edges_mm) for each in (crossed.events, crossed.probes, crossed.sharp_probes)
    )
    of_events, of_probes = (
        data.profiles @ slopes / (data.profiles @ means + data.background[:, None] + np.float32(1e-12))
        for data in (events, probes)
    )
    of_probes *= (sharp.profiles - probes.profiles) @ means
    of_probes *= crossed.probe_counts[crossed.probes.sample.rows_of(label), None]
    scores = events.counts @ of_events.astype(float) - of_probes.sum(axis=0, dtype=float)
    return np.array([scores, events.counts @ np.square(of_events) + np.square(of_probes).sum(axis=0)])
