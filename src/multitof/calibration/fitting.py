"""The kernel under which a class's TOF positions are most likely."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr, softmax

from multitof.calibration.residuals import Residuals
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.model.kernels import MM_PER_PS, GaussianKernel, HistogramKernel, Kernel, mix

_MAX_STEPS, _DONE_NATS = 40, 0.05
_STRAY_LOGIT = -6.0
_EM_STEPS = 60
_TINY = np.float32(1e-12)
Shape = Callable[[np.ndarray], np.ndarray]
"""From parameters to the CDF at the bins' edges."""


@dataclass(frozen=True, eq=False)
class Fit:
    """`cdf` and its standard `error` are at the edges of the bins."""

    parameters: np.ndarray
    log_likelihood: float
    cdf: np.ndarray
    error: np.ndarray


def log_likelihood(data: Residuals, probabilities: np.ndarray) -> tuple[float, np.ndarray]:
    """And each event's density."""
    density = data.profiles @ probabilities.astype(np.float32) + data.background + _TINY
    return float(np.sum(data.counts * np.log(density), dtype=np.float64)), density


def maximise(data: Residuals, shape: Shape, start: np.ndarray) -> Fit:
    """By the method of Marquardt (1963). The share of stray events is one more parameter."""

    def probabilities(values: np.ndarray) -> np.ndarray:
        stray = expit(values[-1].clip(-14, 2))
        return np.append(np.diff(shape(values[:-1])) * (1 - stray), stray)

    values, damping = np.append(start, _STRAY_LOGIT), 1e-3
    best, density = log_likelihood(data, probabilities(values))
    for _ in range(_MAX_STEPS):
        scores = data.profiles @ _jacobian(probabilities, values).astype(np.float32) / density[:, None]
        weighted = scores * data.counts[:, None]
        gradient, information = weighted.sum(axis=0, dtype=np.float64), (weighted.T @ scores).astype(np.float64)
        gain = 0.0
        while damping < 1e6 and gain <= 0:
            step = np.linalg.solve(information + damping * np.diag(np.diag(information) + 1), gradient)
            trial = values + step / max(1, np.abs(step[:-1]).max(initial=0))
            trial[-1] = values[-1] + np.clip(step[-1], -2, 2)
            reached, trial_density = log_likelihood(data, probabilities(trial))
            gain, damping = reached - best, max(damping * (0.2 if reached > best else 8), 1e-5)
        if gain > 0:
            values, best, density = trial, reached, trial_density
        if gain < _DONE_NATS:
            break
    # A parameter that the data leave open is taken to be uncertain by its own unit.
    covariance, slopes = np.linalg.pinv(information + np.eye(len(values)))[:-1, :-1], _jacobian(shape, values[:-1])
    error = np.sqrt(np.einsum("ea,ab,eb->e", slopes, covariance, slopes).clip(0))
    return Fit(values[:-1], best, shape(values[:-1]), error)


def _jacobian(function: Shape, values: np.ndarray) -> np.ndarray:
    columns = [(function(values + step) - function(values - step)) / 2e-4 for step in 1e-4 * np.eye(len(values))]
    return np.array(columns).reshape(len(values), len(function(values))).T


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Mixtures, in rows of (the logarithm of σ, that of the weight, and the mean unless `is_centred`).

    Lengths are in `unit_mm`, from the middle of the bins.
    """

    edges_mm: np.ndarray
    unit_mm: float
    is_centred: bool = False

    def parts(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights, means and σ in mm."""
        rows = parameters.reshape(-1, 2 if self.is_centred else 3)
        means_mm = self.edges_mm.mean() + (0 * rows[:, 0] if self.is_centred else rows[:, 2]) * self.unit_mm
        # A Gaussian much narrower than a bin has no slope to come back by, and one as wide as all is stray events.
        sigmas_mm = np.hypot(self.unit_mm * np.exp(rows[:, 0].clip(-20, 20)), np.diff(self.edges_mm).min() / 2)
        return softmax(rows[:, 1]), means_mm, np.minimum(sigmas_mm, np.ptp(self.edges_mm) / 5)

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        weights, means_mm, sigmas_mm = self.parts(parameters)
        return ndtr((self.edges_mm[:, None] - means_mm) / sigmas_mm) @ weights

    def one(self, mean_mm: float) -> np.ndarray:
        return np.array([-0.5, 0, (mean_mm - self.edges_mm.mean()) / self.unit_mm][: 2 if self.is_centred else 3])

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Starts with one more Gaussian: the one that has most spread becomes a core and a tail, or two neighbours."""
        rows, (weights, _, sigmas_mm) = parameters.reshape(-1, 2 if self.is_centred else 3), self.parts(parameters)
        widest = int(np.argmax(weights * sigmas_mm))
        apart = 0.7 * sigmas_mm[widest] / self.unit_mm
        changes = [
            [[-0.3, -0.35, 0.05 * apart], [0.45, -1.2, -0.1 * apart]],
            [[-0.35, -0.7, apart], [-0.35, -0.7, -apart]],
        ]
        return [
            np.vstack([np.delete(rows, widest, 0), rows[widest] + np.array(change)[:, : rows.shape[1]]]).ravel()
            for change in changes[: 1 if self.is_centred else 2]
        ]

    def kernel(self, parameters: np.ndarray) -> Kernel:
        """Rounded as a person would write it."""
        weights, means_mm, sigmas_mm = self.parts(parameters)
        order = np.argsort(sigmas_mm)
        parts = [
            GaussianKernel(round(sigmas_mm[i] * FWHM_PER_SIGMA / MM_PER_PS, 1), round(means_mm[i] / MM_PER_PS, 1))
            for i in order
        ]
        return mix(parts, weights[order].round(4).tolist())


def fit_gaussian(data: Residuals, quartiles_mm: np.ndarray, *, is_centred: bool = False) -> tuple[Gaussians, Fit]:
    """`quartiles_mm` are those of the events' misses, which say roughly where to start."""
    low, median, high = quartiles_mm
    family = Gaussians(data.edges_mm, max((high - low) / 1.35, np.diff(data.edges_mm).min()), is_centred)
    return family, maximise(data, family, family.one(median))


def fit_histogram(data: Residuals, cdf: np.ndarray, *, is_symmetric: bool) -> tuple[HistogramKernel, float]:
    """Any shape, and its log-likelihood. EM moves from `cdf` only as far as the data push it."""
    probabilities = np.append(np.diff(cdf) + 1e-5, 1e-3)
    for _ in range(_EM_STEPS):
        probabilities /= probabilities.sum()
        reached, density = log_likelihood(data, probabilities)
        probabilities *= (data.counts / density) @ data.profiles
        if is_symmetric:
            probabilities[:-1] += probabilities[-2::-1]
            probabilities[-1] *= 2
    shares = (probabilities[:-1] / probabilities[:-1].sum()).round(5)
    ends = min(np.argmax(shares > 0), np.argmax(shares[::-1] > 0))
    edges_ps = (data.edges_mm / MM_PER_PS).round(2)
    return HistogramKernel(
        edges_ps[ends : len(edges_ps) - ends].tolist(), shares[ends : len(shares) - ends].tolist()
    ), reached
