"""The kernel under which a class's TOF positions are most likely."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit, ndtr, softmax

from multitof.calibration.residuals import Residuals
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.model.kernels import MM_PER_PS, GaussianKernel, HistogramKernel, Kernel, mix

# A fit ends with a step that gains less.
_DONE_NATS = 0.05
# What a richer model must gain. Another image must gain some more for each event, since no image is exact.
CLEAR_NATS, _NATS_PER_EVENT = 15.0, 0.005
# Of the events that no kernel explains, before any fit of it.
STRAY_SHARE = 0.002
_EM_STEPS = 60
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
    density = data.profiles @ probabilities.astype(np.float32) + data.background + np.float32(1e-12)
    return float(np.sum(data.counts * np.log(density), dtype=np.float64)), density


def is_clearly_better(gain_nats: float, events: float) -> bool:
    return gain_nats > CLEAR_NATS + _NATS_PER_EVENT * events


def maximise(data: Residuals, shape: Shape, start: np.ndarray) -> Fit:
    """By Fisher scoring in a trust region. The share of stray events is one more parameter."""
    from scipy.optimize import minimize

    def probabilities(values: np.ndarray) -> np.ndarray:
        stray = expit(values[-1])
        return np.append(np.diff(shape(values[:-1])) * (1 - stray), stray)

    @lru_cache(maxsize=2)
    def at(values: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        """The negative log-likelihood, its gradient and the information."""
        reached, density = log_likelihood(data, probabilities(np.array(values)))
        scores = data.profiles @ _jacobian(probabilities, np.array(values)).astype(np.float32) / density[:, None]
        weighted = scores * data.counts[:, None]
        # A parameter that the data leave open is taken to be uncertain by its own unit.
        return -reached, -weighted.sum(axis=0, dtype=np.float64), weighted.T @ scores + np.eye(len(values))

    def stop_when_done(values: np.ndarray) -> None:
        _, gradient, information = at(tuple(values))
        if gradient @ np.linalg.solve(information, gradient) / 2 < _DONE_NATS:
            raise StopIteration

    found = minimize(
        lambda values: at(tuple(values))[:2],
        np.append(start, np.log(STRAY_SHARE)),
        method="trust-exact",
        jac=True,
        hess=lambda values: at(tuple(values))[2],
        callback=stop_when_done,
        options={"maxiter": 40},
    )
    parameters, covariance = found.x[:-1], np.linalg.pinv(found.hess)[:-1, :-1]
    slopes = _jacobian(shape, parameters)
    error = np.sqrt(np.einsum("ea,ab,eb->e", slopes, covariance, slopes).clip(0))
    return Fit(parameters, -found.fun, shape(parameters), error)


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
