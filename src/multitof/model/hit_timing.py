"""Timing from what a detector measures of each hit, such as its rise time: as smooth curves, or as a few grades."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.special import expit, log_ndtr, logit, ndtr

from multitof.errors import InputError, finite, one_of, positive
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.support.arrays import add_up

Features = Mapping[str, np.ndarray]
"""By name, each as (events, 2)."""

# More hits outside a curve's range mean another unit, or a detector that has drifted.
_MOST_OUTSIDE = 0.02
_TAIL_SHARES, _TAIL_SIGMAS = np.linspace(0, 1, 17), np.geomspace(1 / 8, 32, 17)


@dataclass(frozen=True)
class Curves:
    """What one feature, or two together, add to a hit's timing. It is linear between the knots, and level past them.

    Attributes:
        knots: Each feature's rising values. The curves have a value for each combination, the last running fastest.
        walk_ps: How late the hit is.
        log_spread, tail_logit: They add to the logarithm of its spread, and to the logit of its tail's share.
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
    """Each hit's walk, spread and tail are sums of `curves`.

    A hit's time has its walk and a Gaussian error. Where both hits have a spread of 1, the two errors together have the
    FWHM of the event's class. A share of the hits is in the tail, and later still by an exponential. Its length is
    `tail_ps`, times the two hits' RMS spread to the `tail_power`.
    """

    curves: Sequence[Curves]
    tail_share: float = 0.0
    tail_ps: float = 300.0
    tail_power: float = 0.0

    def __post_init__(self) -> None:
        vars(self).update(curves=tuple(self.curves), tail_ps=positive("tail_ps", self.tail_ps))
        if not self.curves or not 0 <= self.tail_share < 1:
            raise InputError("the hits' timing needs curves, and a tail_share from 0 to below 1")

    @property
    def features(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.curves for name in each.features))

    def of_hits(self, features: Features) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's walk in ps, its spread, and its tail's share."""
        walk_ps, log_spread, tail_logit = add_up(each.at(features) for each in self.curves)
        return walk_ps, np.exp(log_spread), expit(tail_logit + np.float32(logit(self.tail_share)))

    def of_events(self, features: Features, class_fwhm_ps: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Their peaks' shifts and their FWHMs, in ps."""
        shift_ps, sigma_ps, tail_ps, tails = self._parts(features, class_fwhm_ps)
        length = np.interp(np.log(tail_ps / sigma_ps), np.log(_TAIL_SIGMAS), range(len(_TAIL_SIGMAS)))
        places = np.vstack([tails.T / _TAIL_SHARES[1], length])
        peak, width = (ndimage.map_coordinates(table, places, order=1, mode="nearest") for table in _peaks_and_widths())
        return shift_ps + sigma_ps * peak, sigma_ps * width

    def cdfs(self, features: Features, class_fwhm_ps: float, edges_ps: np.ndarray) -> np.ndarray:
        """(events, edges). Unlike a class's kernel, these have each hit's tail on its own side."""
        shift_ps, sigma_ps, tail_ps, tails = (each[:, None] for each in self._parts(features, class_fwhm_ps))
        z, rate = (edges_ps - shift_ps) / sigma_ps, sigma_ps.astype(float) / tail_ps
        _, late, early = _shares(tails[..., 0], tails[..., 1])
        return ndtr(z) - late * _moved_past(z, rate) + early * _moved_past(-z, rate)

    def _parts(self, features: Features, class_fwhm_ps: np.ndarray | float) -> tuple[np.ndarray, ...]:
        """Each event's shift and σ without the tails, and its tails' length and shares."""
        walk_ps, spread, tails = self.of_hits(features)
        together = np.sqrt(np.square(spread).mean(axis=1))
        sigma_ps = class_fwhm_ps * together / np.float32(FWHM_PER_SIGMA)
        return walk_ps[:, 0] - walk_ps[:, 1], sigma_ps, self.tail_ps * together**self.tail_power, tails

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


def _shares(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the core and of each tail. The difference of two exponential delays is one of them, of either sign."""
    return (1 - first) * (1 - second), first * (1 - second / 2), second * (1 - first / 2)


def _moved_past(z: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
    """The share of a standard normal that an exponential delay moves past z. Times `rate`, it is the density."""
    return np.exp(rate * (rate / 2 - z) + log_ndtr(z - rate))


@cache
def _peaks_and_widths() -> np.ndarray:
    """Over the core's σ, by the two hits' shares in their tails, and by the tail's length."""
    z = np.sinh(np.linspace(-4.5, 4.5, 3001))
    steps, tables = np.gradient(z), []
    core, of_late, of_early = _shares(_TAIL_SHARES[:, None, None], _TAIL_SHARES[:, None])
    for sigmas in _TAIL_SIGMAS:
        late = _moved_past(z, 1 / sigmas) / sigmas
        densities = core * np.exp(-z * z / 2) / math.sqrt(2 * math.pi) + of_late * late + of_early * late[::-1]
        densities /= densities.max(axis=2, keepdims=True)
        top, widths = np.maximum(densities - 0.99, 0) * steps, (densities > 0.5) @ steps
        tables.append([top @ z / top.sum(axis=2), widths * FWHM_PER_SIGMA / widths[0, 0]])
    return np.moveaxis(np.array(tables, np.float32), 0, -1)


def _numbers(name: str, values: Iterable[float]) -> tuple[float, ...]:
    return tuple(finite(name, value) for value in values)
