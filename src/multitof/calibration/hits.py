"""Each hit's time walk, spread and tail, as the curves of its features under which the scan is most likely."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from multitof.algorithms.held_out import HELD_SHARE
from multitof.calibration.crossed import Crossed
from multitof.calibration.fitting import STRAY_SHARE
from multitof.calibration.hit_curves import Smoothing, level_curves, usual_shape
from multitof.calibration.hit_scores import EventKernels, density_and_slopes, drops_of
from multitof.calibration.residuals import ProjectedEvents
from multitof.forward.sample import Sample
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.model.classes import timed_labels
from multitof.model.events import features_in
from multitof.model.hit_timing import Curves, Features, HitTiming
from multitof.model.kernels import MM_PER_PS, Kernel, full_width_ps, stretched
from multitof.model.own_kernels import fwhms_ps, middles_and_sigmas_mm
from multitof.support.arrays import add_up
from multitof.support.sampling import FEW_ROWS, LIKELY_SIGMAS, MANY_ROWS, SOME_ROWS, spread_rows
from multitof.support.threads import over_ranges

# The curves' smoothness is chosen anew while a step gains more than the first. The fit ends at the second.
_FAR_NATS, _DONE_NATS, _MOST_STEPS = 40.0, 10.0, 15
# The tails' share and their power, where their values are 0. Their length is then the first kernels' σ.
_TAIL_SHARE, _TAIL_POWER = 0.05, 0.5
# The slowest hits reach past the bins that suit the usual one. A tail that the bins cut off would seem short.
_FURTHER_EDGES = 1.15 ** np.arange(1, 7)


@dataclass(frozen=True, eq=False)
class _Batch:
    """Events, or probes, whose `weights` are then times the `excess` of the sharp image over the smooth one."""

    label: np.ndarray
    features: Features
    taken_off_mm: np.ndarray
    drops: np.ndarray
    background: np.ndarray
    weights: np.ndarray
    excess: np.ndarray | None


class HitFit:
    """Fisher scoring. Its values are three curves at all knots, each class's shift and log σ, and the tails' three.

    Attributes:
        rule: None while no feature says anything about the timing.
        kernels, errors: Each class's, and the relative error of its width.
    """

    def __init__(self, sample: Sample, is_ordered: bool) -> None:
        assert sample.features is not None
        self._features = features_in(sample.features[spread_rows(len(sample.label), MANY_ROWS)])
        self.curves = level_curves(self._features)
        self._knots, self._classes = sum(each.size for each in self.curves), len(sample.classes)
        self._timed, (middles_mm, sigmas_mm) = timed_labels(sample.classes), middles_and_sigmas_mm(sample.classes)
        self._first_mm = np.nan_to_num(sigmas_mm, posinf=1)
        self._usual_ps = usual_ps = float(self._first_mm[self._timed].mean()) / MM_PER_PS
        # Where the earlier hit is listed first, the positions lean to one side without any shift.
        shift_ps = 0 if is_ordered else 10 * usual_ps
        self._smoothing = Smoothing(self.curves, self._spread_out(10 * usual_ps, 2, 2, shift_ps, 3, 1))
        self._longest_step = self._spread_out(usual_ps, 0.5, 1, usual_ps, 0.5, 0.5)
        self._values = self._spread_out(0, 0, 0, 0 if is_ordered else middles_mm / MM_PER_PS, 0, 0)
        self.rule: HitTiming | None = None
        self.kernels: list[Kernel] = [item.kernel for item in sample.classes]
        self.errors = [0.0] * self._classes

    def _spread_out(self, *each: Any) -> np.ndarray:
        """The values for walks, spreads, tails, the classes' shifts and σ, and the tails' three."""
        sizes = *[self._knots] * 3, self._classes, self._classes, 3
        return np.concatenate([np.broadcast_to(own, size) for own, size in zip(each, sizes, strict=True)], dtype=float)

    def _parted(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(3, knots), (2, classes) and the tails' three."""
        return values[: 3 * self._knots].reshape(3, -1), values[3 * self._knots : -3].reshape(2, -1), values[-3:]

    def _tails(self) -> tuple[float, float, float]:
        """As in `HitTiming`."""
        share, length, power = self._parted(self._values)[2]
        tail_ps = self._usual_ps * math.exp(length)
        return float(expit(share + logit(_TAIL_SHARE))), tail_ps, _TAIL_POWER + float(power)

    def own_timing(self, sample: Sample) -> tuple[np.ndarray, np.ndarray | None]:
        """Each event's shift in mm, and its stretch."""
        if self.rule is None or sample.features is None:
            return np.zeros(len(sample.label), np.float32), None
        widths_ps = fwhms_ps(self.kernels)[sample.label]
        shift_ps, fwhm_ps = self.rule.of_events(features_in(sample.features), widths_ps)
        return shift_ps * np.float32(MM_PER_PS), fwhm_ps / widths_ps

    def improve(self, crossed: Crossed) -> None:
        """The events' shifts so far have been taken off their TOF positions."""
        events, probes = crossed.events, crossed.probes
        edges_mm = events.edges_mm(middle_mm := float(np.median(events.quartiles_mm[self._timed, 1])))
        further_mm = (edges_mm[-1] - middle_mm) * _FURTHER_EDGES
        edges_mm = np.concatenate([middle_mm - further_mm[::-1], edges_mm, middle_mm + further_mm])
        batches = list(self._batches(events, events.sample.counts, edges_mm))
        some = batches[: math.ceil(len(batches) * SOME_ROWS / len(events.trues))]
        scale = events.sample.counts.sum(dtype=float) / sum(batch.weights.sum(dtype=float) for batch in some)
        batches += self._batches(probes, -crossed.probe_counts, edges_mm, crossed.sharp_probes, len(batches))
        gain_nats, rate, last = np.inf, 1.0, np.zeros_like(self._values)
        for _ in range(_MOST_STEPS):
            slopes = np.array(_of_each(partial(self._slopes, edges_mm), batches))
            slopes = slopes.reshape(-1, round(1 / HELD_SHARE), len(last)).sum(axis=0)
            if gain_nats > _FAR_NATS:
                information = scale * add_up(_of_each(partial(self._information, edges_mm), some))
                self._smoothing.choose(self._values, slopes, information)
            step = self._smoothing.step(self._values, slopes.sum(axis=0), information, self._longest_step)
            rate = rate / 2 if step @ information @ last < 0 else min(1.5 * rate, 1)
            last = rate * step
            self._values += last
            gain_nats = step @ information @ step / 2
            is_done = gain_nats < _DONE_NATS and not self._smoothing.drop_level_curves(self._values, information)
            self._values *= self._smoothing.is_free
            if is_done:
                break
        self._settle(information)

    def _batches(
        self,
        held: ProjectedEvents,
        weights: np.ndarray,
        edges_mm: np.ndarray,
        sharp: ProjectedEvents | None = None,
        most: float = np.inf,
    ) -> Iterator[_Batch]:
        """As many for each held-out part. Each is a fair sample, so the `most` that are made can stand for all."""
        sample = held.sample
        assert sample.features is not None
        count = round(math.ceil(HELD_SHARE * len(weights) / FEW_ROWS) / HELD_SHARE)
        taken_off_mm, bins_mm = self.own_timing(sample)[0], [item.tof_bin_mm for item in sample.classes]
        for first in range(made := int(min(count, most))):
            rows = np.arange(first, len(weights), count)
            rows = rows[np.argsort(sample.label[rows], kind="stable")]
            parts = [(rows[sample.label[rows] == label], edges_mm, bins_mm[label]) for label in self._timed]
            smooth = [held.residuals(*part) for part in parts]
            profiles, excess = np.concatenate([each.profiles for each in smooth]), None
            if sharp is not None:
                excess = drops_of((np.concatenate([sharp.residuals(*p).profiles for p in parts]) - profiles)[:, :-1])
            background = np.concatenate([each.background for each in smooth]) + STRAY_SHARE * profiles[:, -1] + 1e-12
            own = sample.label[rows], features_in(sample.features[rows]), taken_off_mm[rows]
            yield _Batch(*own, drops_of(profiles[:, :-1]), background, weights[rows] * (count / made), excess)

    def _scores(self, edges_mm: np.ndarray, batch: _Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values that each event depends on, its log-likelihood's slopes against them, and its weight."""
        curves, (shifts_ps, log_sigmas), _ = self._parted(self._values)
        starts = np.cumsum([0, *(each.size for each in self.curves)])
        near = [each.neighbours(batch.features) for each in self.curves]
        knots = np.concatenate([own + start for (own, _), start in zip(near, starts, strict=False)])
        nearness = np.concatenate([own for _, own in near])
        walk_ps, log_spread, tail_logit = ((curve[knots] * nearness).sum(axis=0) for curve in curves)
        share, tail_ps, power = self._tails()
        variances, tails = np.exp(2 * log_spread), expit(tail_logit + logit(share))
        shift_mm = (walk_ps[:, 0] - walk_ps[:, 1] + shifts_ps[batch.label]) * MM_PER_PS - batch.taken_off_mm
        spread = np.sqrt(variances.mean(axis=1))
        sigma_mm = (self._first_mm * np.exp(log_sigmas))[batch.label] * spread
        kernels = EventKernels(shift_mm, sigma_mm, tails, tail_ps * MM_PER_PS * spread**power)
        found, weights = density_and_slopes(batch.drops, edges_mm, kernels), batch.weights
        if batch.excess is not None:
            weights = weights * density_and_slopes(batch.excess, edges_mm, kernels)[0]
        by_shift, by_sigma, *by_tails, by_length = found[1:] / (found[0].clip(0) + batch.background)
        by_hits = (
            by_shift[:, None] * [MM_PER_PS, -MM_PER_PS],
            (by_sigma + power * by_length)[:, None] * variances / variances.sum(axis=1, keepdims=True),
            np.transpose(by_tails) * tails * (1 - tails),
        )
        of_class = curves.size + batch.label.astype(int)
        places = [*(hit for at in range(3) for own in knots + at * self._knots for hit in own.T), of_class]
        places += [of_class + self._classes, *(np.full_like(of_class, len(self._values) - k) for k in (3, 2, 1))]
        scores = [*(hit for each in by_hits for own in nearness * each for hit in own.T), by_shift * MM_PER_PS]
        scores += [by_sigma, by_hits[2].sum(axis=1), by_length, by_length * np.log(spread)]
        return np.array(places), np.array(scores), weights

    def _slopes(self, edges_mm: np.ndarray, batch: _Batch) -> np.ndarray:
        places, scores, weights = self._scores(edges_mm, batch)
        return np.bincount(places.ravel(), (scores * weights).ravel(), len(self._values))

    def _information(self, edges_mm: np.ndarray, batch: _Batch) -> np.ndarray:
        places, scores, weights = self._scores(edges_mm, batch)
        dense, events = np.zeros((len(weights), len(self._values)), np.float32), np.arange(len(weights))
        for place, score in zip(places, scores * np.sqrt(weights), strict=True):
            dense[events, place] += score
        return (dense.T @ dense).astype(float)

    def _settle(self, information: np.ndarray) -> None:
        """As a rule and kernels, rounded as a person would write them."""
        errors, is_free = np.zeros(len(information)), self._smoothing.is_free
        _, (shifts_ps, log_sigmas), _ = self._parted(self._values)
        covariance = np.linalg.inv(self._smoothing.curvature(information))
        errors[is_free] = np.sqrt(covariance.diagonal())
        curves, (share, tail_ps, power) = list(self._fitted_curves()), self._tails()
        rule = HitTiming(curves or self.curves, round(share, 4), round(tail_ps, 1), round(power, 3))
        cores_ps = FWHM_PER_SIGMA * self._first_mm * np.exp(log_sigmas) / MM_PER_PS
        shape, widening = usual_shape(rule, self._features, float(cores_ps[self._timed].mean()))
        # So that each class's kernel is that of a usual event.
        first = replace(rule.curves[0], log_spread=(rule.curves[0].log_spread - np.log(widening)).round(3).tolist())
        rule = replace(rule, curves=[first, *curves[1:]], tail_ps=round(tail_ps * widening**power, 1))
        self.rule = rule if curves else None
        for label in self._timed:
            is_shifted = abs(shifts_ps[label]) > LIKELY_SIGMAS * self._parted(errors)[1][0, label]
            factor = round(float(cores_ps[label] * widening / full_width_ps(shape)), 3)
            self.kernels[label] = stretched(shape, factor, round(shifts_ps[label], 1) * is_shifted)
            # The class's σ and the curves' levels trade against each other, so only their sum has an error.
            level = self._spread_out(0, self._usage(), 0, 0, np.eye(self._classes)[label], 0)[is_free]
            self.errors[label] = math.sqrt(level @ covariance @ level)

    def _usage(self) -> np.ndarray:
        """Each knot's share of the hits."""
        near = (each.neighbours(self._features) for each in self.curves)
        sums = [np.bincount(k.ravel(), w.ravel(), c.size) for (k, w), c in zip(near, self.curves, strict=True)]
        return np.concatenate([each / each.sum() for each in sums])

    def _fitted_curves(self) -> Iterator[Curves]:
        """Those that are not 0, and any that the simulator needs for their features."""
        ends = np.cumsum([each.size for each in self.curves])[:-1]
        tables = list(zip(self.curves, np.split(self._parted(self._values)[0], ends, axis=1), strict=True))
        used = {name for each, table in tables if table.any() for name in each.features}
        for each, table in tables:
            if table.any() or (len(each.features) == 1 and each.features[0] in used):
                walk_ps, (log_spread, tail_logit) = table[0].round(1).tolist(), table[1:].round(3).tolist()
                yield replace(each, walk_ps=walk_ps, log_spread=log_spread, tail_logit=tail_logit)


def _of_each(work: Callable[[_Batch], np.ndarray], batches: list[_Batch]) -> list[np.ndarray]:
    parts = over_ranges(lambda begin, end: list(map(work, batches[begin:end])), len(batches))
    return [each for part in parts for each in part]
