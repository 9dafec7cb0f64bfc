"""Timing from what a detector measures of each hit, such as its rise time: as smooth curves, or as a few grades."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit, ndtr

from multitof.errors import InputError, finite, one_of, positive
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.model.kernels import GaussianKernel, Kernel, mix
from multitof.support.arrays import add_up

Features = Mapping[str, np.ndarray]
"""By name, each as (events, 2)."""

# More hits outside a curve's range mean another unit, or a detector that has drifted.
_MOST_OUTSIDE = 0.02
_TAIL_SHARES = np.linspace(0, 0.5, 11)


@dataclass(frozen=True)
class Curves:
    """What one feature, or two together, add to a hit's timing. It is linear between the knots, and level past them.

    Attributes:
        knots: Each feature's rising values. The curves have a value for each combination, the last running fastest.
        walk_ps: How late the hit is.
        log_spread, tail_logit: They add to the logarithm of its spread, and to the logit of twice its tail's share.
        shares: For one feature, the share of the hits below each knot. The simulator draws from them.
    """

    features: Sequence[str]
    knots: Sequence[Sequence[float]]
    walk_ps: Sequence[float]
    log_spread: Sequence[float]
    tail_logit: Sequence[float]
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        vars(self).update(features=tuple(self.features), knots=tuple(_numbers("knots", row) for row in self.knots))
        if not 1 <= len(self.features) == len(self.knots) <= 2:
            raise InputError("curves need one or two features, and a list of knots for each")
        if any(len(row) < 2 or (np.diff(row) <= 0).any() for row in self.knots):
            raise InputError(f"the knots of {' and '.join(self.features)} must be two or more, and rise")
        for name in ("walk_ps", "log_spread", "tail_logit", *["shares"] * (self.shares is not None)):
            vars(self)[name] = _numbers(name, getattr(self, name))
            if len(getattr(self, name)) != self.size:
                raise InputError(f"{name} has {len(getattr(self, name))} values for {self.size} knots")

    @property
    def size(self) -> int:
        return math.prod(map(len, self.knots))

    def neighbours(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """The knots around each hit, and their weights, as (knot, event, hit)."""
        sides = []
        for name, knots in zip(self.features, self.knots, strict=True):
            place = np.interp(features[name], knots, np.arange(len(knots))).astype(np.float32)
            below = np.minimum(place.astype(np.int32), len(knots) - 2)
            past = place - below.astype(np.float32)
            sides.append([(below, 1 - past), (below + 1, past)])
        corners = [list(zip(*corner, strict=True)) for corner in product(*sides)]
        shape = tuple(map(len, self.knots))
        indices = [np.ravel_multi_index(places, shape) for places, _ in corners]
        return np.array(indices), np.array([math.prod(weights) for _, weights in corners])

    def at(self, features: Features) -> np.ndarray:
        """The three curves, as (curve, event, hit)."""
        indices, weights = self.neighbours(features)
        tables = np.array([self.walk_ps, self.log_spread, self.tail_logit], np.float32)
        return np.array([(table[indices] * weights).sum(axis=0) for table in tables])


@dataclass(frozen=True)
class HitTiming:
    """Each hit's walk, spread and tail are sums of `curves`. Where all are 0, an event has its class's kernel.

    An event's error is the difference of the two walks, plus a Gaussian whose variance is the sum of the two hits'.
    But each hit has a share of being in its tail. Then the error is `tail_width` times as wide, and that hit is later
    by `tail_delay` of the Gaussian's σ.
    """

    curves: Sequence[Curves]
    tail_share: float = 0.01
    tail_width: float = 1.0
    tail_delay: float = 0.0

    def __post_init__(self) -> None:
        vars(self).update(curves=tuple(self.curves), tail_delay=finite("tail_delay", self.tail_delay))
        if not self.curves or not positive("tail_share", self.tail_share) < 0.5 or not 1 <= self.tail_width <= 20:
            raise InputError("the hits' timing needs curves, a tail_share below 0.5 and a tail_width from 1 to 20")

    @property
    def features(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.curves for name in each.features))

    def kernel(self, sigma_ps: float, shift_ps: float, first: float, second: float) -> Kernel:
        """Of an event with this core, whose hits have these shares in their tails."""
        fwhm_ps, delay_ps = FWHM_PER_SIGMA * sigma_ps, self.tail_delay * sigma_ps
        parts = (fwhm_ps, 0.0), (fwhm_ps * self.tail_width, delay_ps), (fwhm_ps * self.tail_width, -delay_ps)
        kernels = [GaussianKernel(round(wide_ps, 1), round(shift_ps + late_ps, 1)) for wide_ps, late_ps in parts]
        return mix(kernels, [round(1 - first - second, 6), first, second])

    def of_hits(self, features: Features) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's walk in ps, the factor on its spread, and its tail's share."""
        walk_ps, log_spread, tail_logit = add_up(each.at(features) for each in self.curves)
        return walk_ps, np.exp(log_spread), expit(tail_logit + np.float32(logit(2 * self.tail_share))) / 2

    def of_events(self, features: Features, class_fwhm_ps: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Their peaks' shifts and their FWHMs, in ps."""
        walk_ps, spread, tail = self.of_hits(features)
        sigma_ps = self._core_sigma_ps(spread, class_fwhm_ps)
        peak, width = self._for_tails(tail)
        return walk_ps[:, 0] - walk_ps[:, 1] + sigma_ps * peak, sigma_ps * width

    def cdfs(self, features: Features, class_fwhm_ps: float, edges_ps: np.ndarray) -> np.ndarray:
        """(events, edges). Unlike a class's kernel, these have each hit's tail on its own side."""
        walk_ps, spread, tail = self.of_hits(features)
        sigma_ps = self._core_sigma_ps(spread, class_fwhm_ps)
        places = (edges_ps - (walk_ps[:, :1] - walk_ps[:, 1:])) / sigma_ps[:, None]
        first, second = (ndtr((places - side * self.tail_delay) / self.tail_width) for side in (1, -1))
        return (1 - tail.sum(axis=1, keepdims=True)) * ndtr(places) + tail[:, :1] * first + tail[:, 1:] * second

    def _core_sigma_ps(self, spread: np.ndarray, class_fwhm_ps: np.ndarray | float) -> np.ndarray:
        usual = self._for_tails(np.full((1, 2), self.tail_share, np.float32))[1]
        return class_fwhm_ps / usual * np.sqrt(np.square(spread).mean(axis=1))

    def _for_tails(self, shares: np.ndarray) -> list[np.ndarray]:
        """The kernel's peak and FWHM, over its core's σ."""
        places = shares.T / np.float32(_TAIL_SHARES[1])
        return [ndimage.map_coordinates(table, places, order=1, mode="nearest") for table in self._tail_tables]

    @cached_property
    def _tail_tables(self) -> np.ndarray:
        reach = 2 * self.tail_width + abs(self.tail_delay)
        places, step = np.linspace(-reach, reach, 4001, retstep=True)
        late = np.exp(-np.square((places - self.tail_delay) / self.tail_width) / 2) / self.tail_width
        first, second = _TAIL_SHARES[:, None, None], _TAIL_SHARES[:, None]
        densities = (1 - first - second) * np.exp(-np.square(places) / 2) + first * late + second * late[::-1]
        densities /= densities.max(axis=2, keepdims=True)
        top = np.maximum(densities - 0.9, 0)
        return np.array([top @ places / top.sum(axis=2), step * (densities > 0.5).sum(axis=2)], np.float32)

    def check_range(self, features: Features) -> None:
        for each in self.curves:
            for name, knots in zip(each.features, each.knots, strict=True):
                is_outside = (features[name] < np.float32(knots[0])) | (features[name] > np.float32(knots[-1]))
                if is_outside.sum() > _MOST_OUTSIDE * is_outside.size + 3 * math.sqrt(_MOST_OUTSIDE * is_outside.size):
                    raise InputError(
                        f"{is_outside.mean():.0%} of the hits have a {name} outside the calibrated range, from "
                        f"{knots[0]:.4g} to {knots[-1]:.4g}; check its unit, or calibrate again"
                    )

    def drawn(self, rng: np.random.Generator, events: int) -> dict[str, np.ndarray]:
        """Features that do not depend on each other."""
        own = {each.features[0]: each for each in self.curves if each.shares is not None and len(each.features) == 1}
        for name in set(self.features) - own.keys():
            raise InputError(f"to simulate {name}, its curves need shares")
        return {
            name: np.interp(rng.random((events, 2)), each.shares or (), each.knots[0]) for name, each in own.items()
        }


@dataclass(frozen=True)
class Grades:
    """Thresholds sort each hit into a grade, fastest first. An event's class is the first × the grades + the second.

    A value at a threshold goes to the faster grade.
    """

    feature: str
    thresholds: Sequence[float]
    fast_when: str = "low"

    def __post_init__(self) -> None:
        one_of("fast_when", self.fast_when, ("low", "high"))
        vars(self)["thresholds"] = _numbers("thresholds", self.thresholds)
        if len(set(self.thresholds)) < len(self.thresholds):
            raise InputError("the thresholds must differ from each other")

    @property
    def features(self) -> list[str]:
        return [self.feature]

    @property
    def count(self) -> int:
        return len(self.thresholds) + 1

    def of_hits(self, values: np.ndarray) -> np.ndarray:
        sign = 1 if self.fast_when == "low" else -1
        return np.searchsorted(np.sort(np.multiply(sign, self.thresholds)), sign * values)

    def labels(self, features: Features) -> np.ndarray:
        first, second = self.of_hits(features[self.feature]).T
        return (first * self.count + second).astype(np.uint8)


def _numbers(name: str, values: Iterable[float]) -> tuple[float, ...]:
    return tuple(finite(name, value) for value in values)
