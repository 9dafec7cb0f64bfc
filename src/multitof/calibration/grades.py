"""The thresholds that keep most of what the timing is worth, for hardware that sorts hits, and their classes."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from multitof.calibration.hit_curves import OUTSIDE
from multitof.calibration.worth import KernelRows, mean_square_per_mm
from multitof.errors import InputError
from multitof.model.classes import TimingClass
from multitof.model.hit_timing import Features, Grades, HitTiming
from multitof.model.kernels import MM_PER_PS, HistogramKernel, Kernel, full_width_ps, middle_and_sigma_mm, stretched
from multitof.model.own_kernels import AVERAGED_EVENTS
from multitof.support.sampling import spread_rows

_CANDIDATES, _BINS = 64, 64


def best_grades(rule: HitTiming, rows: KernelRows, count: int) -> Grades | None:
    """On the feature that serves best. None if none has enough different values."""
    found = [each for name in rule.features if (each := _best_on(name, rule, rows, count))]
    return max(found, key=lambda each: each[0])[1] if found else None


def _best_on(name: str, rule: HitTiming, rows: KernelRows, count: int) -> tuple[float, Grades] | None:
    assert rows.features is not None
    values, (walk_ps, spread, _) = rows.features[name], rule.of_hits(rows.features)
    slowness = spread if np.ptp(spread) else walk_ps
    sign = 1 if np.cov(values.ravel(), slowness.ravel())[0, 1] >= 0 else -1
    limits = np.unique(np.quantile(sign * values, np.linspace(0, 1, _CANDIDATES + 1)[1:], method="inverted_cdf"))
    if len(limits) < count:
        return None
    (chances, widths_mm), (first, second) = rows.binned, 1 + np.searchsorted(limits, sign * values).T
    below = np.zeros((len(limits) + 1, len(limits) + 1, len(widths_mm)))
    np.add.at(below, (first, second), chances * rows.weights[:, None])
    below = below.cumsum(axis=0).cumsum(axis=1)

    def worth(edges: list[int]) -> float:
        return mean_square_per_mm(np.diff(np.diff(below[np.ix_(edges, edges)], axis=0), axis=1), widths_mm)

    edges = [len(limits) * grade // count for grade in range(count + 1)]
    before = None
    while edges != before:
        before = edges
        for at in range(1, count):
            tried = ([*edges[:at], edge, *edges[at + 1 :]] for edge in range(edges[at - 1] + 1, edges[at + 1]))
            edges = max(edges, *tried, key=worth)
    thresholds = sorted(_between(sign * values, limits[edge - 1]) * sign for edge in edges[1:-1])
    return worth(edges), Grades(name, thresholds, "low" if sign > 0 else "high")


def _between(values: np.ndarray, limit: float) -> float:
    """Halfway to the next value, so that no rounding moves a whole number to the other side."""
    return float(f"{(limit + values[values > limit].min()) / 2:.6g}")


def graded_classes(timing: TimingClass, grades: Grades, features: Features) -> tuple[TimingClass, ...]:
    """For events of one class, whose `from_features` has been fitted."""
    rule, count = timing.from_features, grades.count
    assert isinstance(rule, HitTiming)
    both_ways = {name: np.concatenate([pairs, pairs[:, ::-1]]) for name, pairs in features.items()}
    labels, names = grades.labels(both_ways), ("fast", "slow") if count == 2 else [f"g{n + 1}" for n in range(count)]
    shift_ps, classes = round(middle_and_sigma_mm(timing.kernel)[0] / MM_PER_PS, 1), {}
    for first, second in combinations_with_replacement(range(count), 2):
        if not len(rows := np.flatnonzero(labels == first * count + second)):
            raise InputError(f"no event has hits of the grades {first + 1} and {second + 1}; ask for fewer grades")
        some = rows[spread_rows(len(rows), AVERAGED_EVENTS)]
        of_pair = {name: own[some] for name, own in both_ways.items()}
        kernel = _mean_kernel(rule, timing.kernel, of_pair, is_symmetric=first == second)
        for ends, own in (((first, second), kernel), ((second, first), kernel.mirrored())):
            name, fraction = "-".join(names[end] for end in ends), round(len(rows) / len(labels), 6)
            own = stretched(own, 1, shift_ps)
            classes[ends] = replace(timing, kernel=own, name=name, fraction=fraction, from_features=grades)
    return tuple(classes[ends] for ends in sorted(classes))


def _mean_kernel(rule: HitTiming, usual: Kernel, features: Features, is_symmetric: bool) -> Kernel:
    shift_ps, fwhm_ps = rule.of_events(features, class_ps := full_width_ps(usual))
    fine_ps = np.linspace(-1, 1, 1201) * np.quantile(np.abs(shift_ps) + 2 * fwhm_ps + 6 * rule.tail_ps, 0.99)
    cdf = rule.cdfs(features, class_ps, fine_ps).mean(axis=0)
    if is_symmetric:
        cdf = (cdf + 1 - cdf[::-1]) / 2
    low, middle, high = np.interp([OUTSIDE, 0.5, 1 - OUTSIDE], cdf, fine_ps)
    reach_ps = max(middle - low, high - middle)
    edges_ps = np.round(middle + reach_ps * np.sinh(np.linspace(-2, 2, _BINS + 1)) / np.sinh(2), 2)
    return HistogramKernel(edges_ps.tolist(), np.diff(np.interp(edges_ps, fine_ps, cdf)).round(6).clip(0).tolist())
