"""Which curves the hits' timing may have, and how smooth held-out events want each."""

from collections.abc import Sequence
from itertools import combinations, pairwise, starmap

import numpy as np

from multitof.errors import warn
from multitof.model.hit_timing import Curves, Features, HitTiming
from multitof.model.kernels import MM_PER_PS, GaussianKernel, Kernel, mix
from multitof.model.own_kernels import AVERAGED_EVENTS
from multitof.support.sampling import CLEAR_SIGMAS, spread_rows

_KNOTS, _PAIR_KNOTS, _PAIRED_FEATURES = 33, 7, 3
# The share of the hits past each outermost knot, and of the events past each end of a kernel.
OUTSIDE = 0.0002
# Of a curve's roughness, over the information at one of its knots. The first holds the curve at 0.
_WEIGHTS = (np.inf, *10.0 ** np.arange(5, -3, -1))
_SHAPE_WIDTHS = (0.85, 1.0, 1.4, 2.0, 3.0, 4.5, 7.0)


def level_curves(features: Features) -> list[Curves]:
    """For each feature that varies, and for each pair among the first few."""
    varying = {name: values for name, values in features.items() if len(_knots(values, 2)) > 1}
    for name in (name for name in features if name not in varying):
        warn(f"the feature {name} is the same for all hits, so it is left out")
    pairs = combinations(list(varying)[:_PAIRED_FEATURES], 2)
    return [_level(names, varying) for names in (*((name,) for name in varying), *pairs)]


def _knots(values: np.ndarray, count: int) -> np.ndarray:
    """Even in a blend of rank and value, so that both a crowded peak and a long, thin tail get some."""
    places = np.linspace(0, 1, 1025)
    candidates = np.quantile(values, 0.5 - (0.5 - OUTSIDE) * np.cos(np.pi * places), method="inverted_cdf")
    places += (candidates - candidates[0]) / (np.ptp(candidates) or 1)
    return np.unique(candidates[np.searchsorted(places, np.linspace(0, places[-1], count))])


def _level(names: Sequence[str], features: Features) -> Curves:
    knots = [_knots(features[name], _KNOTS if len(names) == 1 else _PAIR_KNOTS) for name in names]
    zeros, shares = [0.0] * int(np.prod([len(row) for row in knots])), None
    if len(names) == 1:
        below = np.searchsorted(np.sort(features[names[0]], axis=None), knots[0]) / features[names[0]].size
        shares = np.append(below[:-1], 1).round(5).tolist()
    # A float32 is written with the fewest digits that give it back.
    return Curves(names, [row.astype(str).astype(float).tolist() for row in knots], zeros, zeros, zeros, shares)


def usual_shape(rule: HitTiming, features: Features, class_fwhm_ps: float) -> tuple[Kernel, float]:
    """The events' mean kernel, once each is centred and scaled, as Gaussians. Also their FWHM over the class's."""
    from scipy.optimize import nnls

    some = {name: values[spread_rows(len(values), AVERAGED_EVENTS)] for name, values in features.items()}
    (shift_ps, fwhm_ps), places = rule.of_events(some, class_fwhm_ps), np.sinh(np.linspace(-3, 3, 101))
    shares = np.diff(rule.cdfs(some, class_fwhm_ps, shift_ps[:, None] + fwhm_ps[:, None] * places).mean(axis=0))
    parts = [GaussianKernel(100 * width) for width in _SHAPE_WIDTHS]
    basis = np.diff([part.cdf(100 * MM_PER_PS * places) for part in parts])
    scale = (shares + shares[::-1] + 1e-4) ** -0.5
    weights = nnls((basis * scale).T, shares * scale)[0]
    return mix(parts, (weights / weights.sum()).round(3).tolist()), float(np.median(fwhm_ps)) / class_fwhm_ps


def _roughness(curves: Curves) -> np.ndarray:
    """A single curve's is 0 for a straight line in its feature, but for a slight pull towards a level one."""
    steps = [np.diff(np.eye(len(row)), axis=0) for row in curves.knots]
    if len(steps) == 1:
        gaps = np.diff(curves.knots[0])[:, None]
        bends = np.diff(steps[0] / gaps, axis=0) * np.sqrt(gaps[1:] * gaps[:-1])
        return bends.T @ bends + 1e-3 * steps[0].T @ (steps[0] * gaps.mean() / gaps)
    down, across = (each.T @ each + 0.05 * np.eye(each.shape[1]) for each in steps)
    return np.kron(down, np.eye(len(across))) + np.kron(np.eye(len(down)), across)


class Smoothing:
    """The values are the walks at all knots, then the spreads, the tails, and others that `spreads` alone holds.

    Attributes:
        spreads: How far from 0 each value may be expected, before any data.
    """

    def __init__(self, curves: Sequence[Curves], spreads: np.ndarray) -> None:
        self._roughness, self._spreads = [_roughness(each) for each in curves] * 3, spreads
        self._starts = np.cumsum([0, *map(len, self._roughness)])
        self._weights = [1.0 if len(each.features) == 1 else np.inf for each in curves] * 3

    @property
    def is_free(self) -> np.ndarray:
        """Marks the values that are not held at 0."""
        of_curves = np.repeat(np.isfinite(self._weights), np.diff(self._starts))
        return np.append(of_curves, self._spreads[len(of_curves) :] > 0)

    def curvature(self, information: np.ndarray) -> np.ndarray:
        """With the penalty, among the free values."""
        from scipy.linalg import block_diag

        usual = np.add.reduceat(information.diagonal()[: self._starts[-1]], self._starts[:-1]) / np.diff(self._starts)
        weights, others = np.nan_to_num(self._weights, posinf=0) * usual, len(information) - self._starts[-1]
        penalty = block_diag(*map(np.multiply, weights, self._roughness), np.zeros((others, others)))
        return (information + penalty)[np.ix_(self.is_free, self.is_free)] + np.diag(self._spreads[self.is_free] ** -2)

    def step(self, values: np.ndarray, slopes: np.ndarray, information: np.ndarray, longest: np.ndarray) -> np.ndarray:
        """Damped until no value moves by more than the `longest`. Clipping would upset those that offset each other."""
        damping = 1.0
        while True:
            step = self._best_values(values, slopes[None], information, damping / longest**2)[0] - values
            if not (np.abs(step) > longest)[self.is_free].any():
                return step
            damping *= 4

    def _best_values(
        self, values: np.ndarray, slopes: np.ndarray, information: np.ndarray, damping: np.ndarray
    ) -> np.ndarray:
        """For each row of the log-likelihood's `slopes` at these `values`, where it is taken to be a parabola."""
        wanted, best = information @ values + damping * values + slopes, np.zeros_like(slopes)
        curvature = self.curvature(information) + np.diag(damping[self.is_free])
        best[:, self.is_free] = np.linalg.solve(curvature, wanted[:, self.is_free].T).T
        return best

    def choose(self, values: np.ndarray, slopes: np.ndarray, information: np.ndarray) -> None:
        """`slopes` has a row for each of some equal parts of the events. Each part judges the fit of the others."""
        of_part, others = information / len(slopes), slopes.sum(axis=0) - slopes
        for curve in range(len(self._weights)):
            gains = []
            for self._weights[curve] in _WEIGHTS:
                steps = self._best_values(values, others, information - of_part, np.zeros_like(values)) - values
                gains.append(np.sum(steps * (slopes - steps @ of_part / 2)))
            # The smoothest that is not clearly worse. Among so many curves and weights, some gain a little by chance.
            self._weights[curve] = _WEIGHTS[np.argmax(np.array(gains) > max(gains) - CLEAR_SIGMAS**2 / 2)]

    def drop_level_curves(self, values: np.ndarray, information: np.ndarray) -> bool:
        """Whether there were any. They only took up what holds for all hits alike, as when there are no tails."""
        before = list(self._weights)
        for curve, knots in enumerate(starmap(slice, pairwise(self._starts))):
            own = information[knots, knots]
            uneven = values[knots] - np.average(values[knots], weights=own.diagonal() + 1e-30)
            if uneven @ own @ uneven < CLEAR_SIGMAS**2:
                self._weights[curve] = np.inf
        return self._weights != before
