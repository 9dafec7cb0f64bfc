"""TOF kernels.

A kernel is the probability density of the measured position minus the true one, along the line and
towards its `end`. It has unit area. Widths and shifts are time differences in ps.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from multitof.errors import InputError, finite, positive
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.support.limits import check_limit

MM_PER_PS = 0.299792458 / 2
_MAX_TIME_PS = 1e6


class Kernel(ABC):
    """The base of all TOF kernels."""

    @abstractmethod
    def cdf(self, offset_mm: ArrayLike) -> np.ndarray:
        """The probability that the measured position is less than `offset_mm` past the true one."""

    @abstractmethod
    def sample_mm(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Timing errors, `count` of them, drawn with the NumPy generator `rng`."""

    @abstractmethod
    def mirrored(self) -> Self:
        """The kernel of the same events with their two detectors swapped."""

    def quantile_mm(self, probability: float) -> float:
        """The offset below which the measured position lies with this `probability`: the inverse of `cdf`."""
        low, high = -20 * _MAX_TIME_PS, 20 * _MAX_TIME_PS
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if self.cdf(middle) < probability else (low, middle)
        return high


@dataclass(frozen=True)
class _PeakKernel(Kernel):
    fwhm_ps: float
    shift_ps: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "fwhm_ps", positive("fwhm_ps", self.fwhm_ps))
        object.__setattr__(self, "shift_ps", finite("shift_ps", self.shift_ps) + 0.0)
        check_limit("fwhm_ps and shift_ps", max(self.fwhm_ps, abs(self.shift_ps)), _MAX_TIME_PS)

    @property
    def shift_mm(self) -> float:
        return self.shift_ps * MM_PER_PS

    def mirrored(self) -> Self:
        return replace(self, shift_ps=-self.shift_ps)


class GaussianKernel(_PeakKernel):
    """A Gaussian of width `fwhm_ps`, whose peak lies `shift_ps` towards the line's end."""

    @property
    def sigma_mm(self) -> float:
        return self.fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA

    def cdf(self, offset_mm: ArrayLike) -> np.ndarray:
        return ndtr((np.asarray(offset_mm, np.float64) - self.shift_mm) / self.sigma_mm)

    def sample_mm(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.normal(self.shift_mm, self.sigma_mm, count)


class LaplaceKernel(_PeakKernel):
    """A two-sided exponential of width `fwhm_ps`, whose peak lies `shift_ps` towards the line's end."""

    @property
    def _decay_mm(self) -> float:
        return self.fwhm_ps * MM_PER_PS / (2 * math.log(2))

    def cdf(self, offset_mm: ArrayLike) -> np.ndarray:
        decays = (np.asarray(offset_mm, np.float64) - self.shift_mm) / self._decay_mm
        tail = np.exp(-np.abs(decays)) / 2
        return np.where(decays < 0, tail, 1 - tail)

    def sample_mm(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.laplace(self.shift_mm, self._decay_mm, count)


@dataclass(frozen=True)
class HistogramKernel(Kernel):
    """A measured timing spectrum: `counts[i]` events between `edges_ps[i]` and `edges_ps[i + 1]`."""

    edges_ps: Sequence[float]
    counts: Sequence[float]

    def __post_init__(self) -> None:
        edges_ps = tuple(finite("edges_ps", edge) + 0.0 for edge in self.edges_ps)
        object.__setattr__(self, "edges_ps", edges_ps)
        object.__setattr__(self, "counts", _kernel_weights("counts", self.counts))
        if len(edges_ps) != len(self.counts) + 1:
            raise InputError(f"{len(self.counts)} counts need {len(self.counts) + 1} edges_ps")
        if (np.diff(edges_ps) <= 0).any():
            raise InputError("edges_ps must increase")
        check_limit("edges_ps", max(map(abs, edges_ps)), _MAX_TIME_PS)

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        cumulative = np.cumsum((0.0, *self.counts))
        return np.multiply(self.edges_ps, MM_PER_PS), cumulative / cumulative[-1]

    def cdf(self, offset_mm: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(offset_mm, np.float64), *self._steps())

    def sample_mm(self, rng: np.random.Generator, count: int) -> np.ndarray:
        edges_mm, cumulative = self._steps()
        return np.interp(rng.random(count), cumulative, edges_mm)

    def mirrored(self) -> Self:
        return replace(self, edges_ps=[-edge for edge in self.edges_ps[::-1]], counts=self.counts[::-1])


@dataclass(frozen=True)
class MixtureKernel(Kernel):
    """A weighted sum of kernels. Only the ratios of the weights matter."""

    kernels: Sequence[Kernel]
    weights: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernels", tuple(check_kernel(kernel) for kernel in self.kernels))
        object.__setattr__(self, "weights", _kernel_weights("weights", self.weights))
        if not all(map(is_timed, self.kernels)):
            raise InputError("events with timing and events without cannot share a kernel; use decomp-mlem or admm")
        if len(self.kernels) != len(self.weights):
            raise InputError(f"a mixture has {len(self.kernels)} kernels but {len(self.weights)} weights")

    @property
    def shares(self) -> np.ndarray:
        """The weights, scaled to sum to 1."""
        return np.divide(self.weights, sum(self.weights))

    def cdf(self, offset_mm: ArrayLike) -> np.ndarray:
        return np.tensordot(self.shares, [kernel.cdf(offset_mm) for kernel in self.kernels], axes=1)

    def sample_mm(self, rng: np.random.Generator, count: int) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        parts = [kernel.sample_mm(rng, part) for kernel, part in zip(self.kernels, counts, strict=True)]
        return rng.permutation(np.concatenate(parts))

    def mirrored(self) -> Self:
        return replace(self, kernels=[kernel.mirrored() for kernel in self.kernels])


@dataclass(frozen=True)
class NoTiming(Kernel):
    """Stands for the kernel None: an event says nothing about where on its line it came from."""

    def cdf(self, offset_mm: ArrayLike) -> np.ndarray:
        raise InputError("a class without timing has no kernel")

    def sample_mm(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.zeros(count)

    def mirrored(self) -> Self:
        return self


def is_timed(kernel: Kernel) -> bool:
    return not isinstance(kernel, NoTiming)


def mix(kernels: Sequence[Kernel], weights: Sequence[float]) -> Kernel:
    """The mixture of the kernels with positive weight, or the kernel itself if only one has."""
    if len(kernels) != len(weights):
        raise InputError(f"a mixture has {len(kernels)} kernels but {len(weights)} weights")
    kernels = [kernel_or_none(kernel) for kernel in kernels]
    used = [k for k, weight in enumerate(_kernel_weights("weights", weights)) if weight > 0]
    if len(used) == 1 or not any(is_timed(kernels[k]) for k in used):
        return kernels[used[0]]
    return MixtureKernel([kernels[k] for k in used], [weights[k] for k in used])


def stretched(kernel: Kernel, factor: float, shift_ps: float = 0.0) -> Kernel:
    """The same shape, `factor` times as far from 0, and then `shift_ps` further towards the line's end."""
    if factor == 1 and not shift_ps:
        return kernel
    if isinstance(kernel, MixtureKernel):
        return replace(kernel, kernels=[stretched(part, factor, shift_ps) for part in kernel.kernels])
    if isinstance(kernel, HistogramKernel):
        return replace(kernel, edges_ps=[round(edge * factor + shift_ps, 6) for edge in kernel.edges_ps])
    assert isinstance(kernel, _PeakKernel)
    return replace(
        kernel, fwhm_ps=round(kernel.fwhm_ps * factor, 6), shift_ps=round(kernel.shift_ps * factor + shift_ps, 6)
    )


@lru_cache(maxsize=1024)
def middle_and_sigma_mm(kernel: Kernel) -> tuple[float, float]:
    """The median, and the σ of the Gaussian whose central 68 % are as wide as the kernel's."""
    low, middle, high = map(kernel.quantile_mm, (0.1587, 0.5, 0.8413))
    return middle, (high - low) / 2


def equivalent_fwhm_ps(kernel: Kernel) -> float:
    """The width of that Gaussian."""
    if isinstance(kernel, GaussianKernel):
        return kernel.fwhm_ps
    return middle_and_sigma_mm(kernel)[1] * FWHM_PER_SIGMA / MM_PER_PS


def gaussian_like(kernel: Kernel) -> GaussianKernel:
    """The one with the same mean and variance."""
    edges_mm = np.linspace(kernel.quantile_mm(1e-9), kernel.quantile_mm(1 - 1e-9), 20_001)
    places_ps, shares = (edges_mm[1:] + edges_mm[:-1]) / 2 / MM_PER_PS, np.diff(kernel.cdf(edges_mm))
    sigma_ps = math.sqrt(shares @ np.square(places_ps - (mean_ps := float(shares @ places_ps))))
    return GaussianKernel(round(sigma_ps * FWHM_PER_SIGMA, 2), round(mean_ps, 2))


def _densities(kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    """Positions in mm, and the kernel's density there. A histogram's bins are joined by straight lines."""
    if isinstance(kernel, HistogramKernel):
        edges_mm = np.multiply(kernel.edges_ps, MM_PER_PS)
        edges_mm = np.concatenate(
            [edges_mm[:1] - np.diff(edges_mm[:2]), edges_mm, edges_mm[-1:] + np.diff(edges_mm[-2:])]
        )
    else:
        edges_mm = np.linspace(kernel.quantile_mm(1e-4), kernel.quantile_mm(1 - 1e-4), 4002)
    return (edges_mm[1:] + edges_mm[:-1]) / 2, np.diff(kernel.cdf(edges_mm)) / np.diff(edges_mm)


def peak_mm(kernel: Kernel) -> float:
    """The middle of its top tenth."""
    places_mm, densities = _densities(kernel)
    return float(np.average(places_mm, weights=np.maximum(densities - 0.9 * densities.max(), 0)))


@lru_cache(maxsize=1024)
def full_width_ps(kernel: Kernel, level: float = 0.5) -> float:
    """Between the outermost places at which it has this share of its peak: by default the FWHM."""
    if isinstance(kernel, _PeakKernel):
        return kernel.fwhm_ps * (-math.log2(level)) ** (0.5 if isinstance(kernel, GaussianKernel) else 1)
    places_mm, densities = _densities(kernel)
    wanted = level * densities.max()
    first, last = np.flatnonzero(densities >= wanted)[[0, -1]]
    sides = ([max(first - 1, 0), first], [min(last + 1, len(densities) - 1), last])
    low_mm, high_mm = (np.interp(wanted, densities[side], places_mm[side]) for side in sides)
    return float(high_mm - low_mm) / MM_PER_PS


def gaussian_components(kernel: Kernel, user: str, alternative: str) -> list[tuple[float, GaussianKernel]]:
    """The weighted Gaussians that make up a kernel, for a `user` that knows no other shape."""
    if isinstance(kernel, GaussianKernel):
        return [(1.0, kernel)]
    if not isinstance(kernel, MixtureKernel):
        raise InputError(
            f"{user} has only Gaussians and their mixtures, not a {type(kernel).__name__}; use {alternative}"
        )
    return [
        (share * weight, gaussian)
        for part, share in zip(kernel.kernels, kernel.shares.tolist(), strict=True)
        if share > 0
        for weight, gaussian in gaussian_components(part, user, alternative)
    ]


def check_kernel(kernel: object) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise InputError(f"expected a kernel such as GaussianKernel(fwhm_ps=400), not {kernel!r}")
    return kernel


def kernel_or_none(kernel: object) -> Kernel:
    return NoTiming() if kernel is None else check_kernel(kernel)


def _kernel_weights(name: str, values: Sequence[float]) -> tuple[float, ...]:
    weights = tuple(finite(name, value) for value in values)
    if not weights:
        raise InputError(f"{name} is empty, so there is no kernel")
    if min(weights) < 0:
        raise InputError(f"{name} holds {min(weights):g}, but a kernel cannot be negative")
    if not 0 < sum(weights) < math.inf:
        raise InputError(f"{name} sums to {sum(weights):g}, so the kernel cannot be normalised")
    return weights
