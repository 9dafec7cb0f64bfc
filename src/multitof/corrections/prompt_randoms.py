"""Randoms without delayeds: from singles rates, or from the prompts whose TOF positions lie far from the activity.

Randoms fill the coincidence window evenly, while trues and scatter fall off with the distance from the activity. So the
randoms' level is the plateau that the prompts tend to, and each line's farthest prompts give the singles rates.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multitof.corrections.pair_rates import PairRates, Randoms, Sums, class_fits, modules_with_counts
from multitof.corrections.randoms_level import ACCURACY, INNER, TransaxialEvents
from multitof.errors import InputError
from multitof.geometry.pairs import partner_sums
from multitof.geometry.scanner import NO_COINCIDENCE
from multitof.model.classes import are_timed, common_window_mm, timed_labels
from multitof.model.events import Events, count_of
from multitof.model.kernels import MM_PER_PS
from multitof.model.scan import Scan
from multitof.model.timeline import timeline_of
from multitof.support.arrays import ratio
from multitof.support.sampling import CLEAR_SIGMAS, MANY_ROWS, MATTERS, MOST_ROWS, SOME_ROWS, spread_rows

_LEAST_COUNTS = 30
# The share of the window that is used if its edge is abrupt, and of that the share with a line's farthest prompts.
_INNER_IF_ABRUPT, _FARTHEST = 0.97, 0.3
# The farther half of the randoms is cut into equal zones, by the distance from the activity.
_ZONES, _LEAST_ZONES = np.linspace(0.5, 0.975, 20), 4
# The share of the prompts that counts as aside. The ratio of the quantiles is 1.8 for a box, and 2.4 for a Gaussian.
_ASIDE, _EVEN = 0.02, 2.0


class _Plateau(NamedTuple):
    """`per_mm` is of all lines together, for the classes with timing. `counts` has each class's randoms in all."""

    per_mm: float
    error: float
    width_mm: float
    counts: np.ndarray
    is_unclear: bool


class _Prompts:
    """A sample of them, and how far they lie from the activity."""

    def __init__(self, scan: Scan, events: int) -> None:
        self.scan, rng = scan, np.random.default_rng(0)
        drawn = scan.events[spread_rows(len(scan.events), events, rng)]
        self.pairs, self.label = scan.crystal_pairs(drawn), drawn.label
        self.few = TransaxialEvents.all_of(scan.synchronised(drawn.replace(shift_ps=None)))
        is_live = scan.scanner.efficiencies.sum(axis=1)[self.pairs].min(axis=1) > 0
        self.counts = self.few.counts * is_live * (len(scan.events) / len(drawn))
        self.is_timed = are_timed(scan.classes)[self.label]
        self.modules = modules_with_counts(scan.scanner, self.pairs)
        tof_mm = self.few.tof_mm[self.is_timed] if self.is_timed.any() else np.zeros(1)
        self.centre_mm = np.median(self.few.points_mm(self.few.tof_mm)[self.is_timed | ~self.is_timed.any()], axis=0)
        low_mm, high_mm = common_window_mm(scan.classes) or (-np.inf, np.inf)
        last_mm = float(np.quantile(np.abs(tof_mm), 0.9995))
        # Bins, and a clock's ticks, would show as steps.
        bin_mm = max(np.median(np.diff(np.unique(tof_mm), append=np.inf)), *(c.tof_bin_mm or 0 for c in scan.classes))
        if bin_mm < last_mm:
            self.few = self.few._replace(tof_mm=self.few.tof_mm + bin_mm * rng.triangular(-1, 0, 1, len(self.pairs)))
        edge_mm, self.is_sharp, inner = self._edge(last_mm)
        self.edge_mm = min(edge_mm, last_mm, -low_mm, high_mm)
        self.is_empty_far_out = last_mm < INNER * min(-low_mm, high_mm) < np.inf
        self.reach_mm = np.inf if last_mm < self.edge_mm / inner else self.edge_mm / inner**0.5
        self.inner_mm = inner * self.edge_mm
        self.is_inner = self.is_timed & (np.abs(self.few.tof_mm) < self.inner_mm)

    def _edge(self, last_mm: float) -> tuple[float, bool, float]:
        """Where the window ends on the lines that pass the activity by, whether in a step, and the share to use.

        It ends before the kernels' tails do, if a simulation added the timing errors after the window. But an edge
        within the bore, with prompts past it, may be the activity's own.
        """
        passing_mm, tof_mm = self.few.passing_mm(self.centre_mm)[self.is_timed], self.few.tof_mm[self.is_timed]
        if len(tof_mm) * _ASIDE < 10 * _LEAST_COUNTS or not last_mm:
            return last_mm, False, INNER
        stride = max(len(tof_mm) // SOME_ROWS, 1)  # Among many more, any bend would be a clear step.
        sizes_mm = np.abs(tof_mm[np.argsort(-passing_mm)])
        least_mm = INNER * min(last_mm, np.median(np.hypot(*self.scan.scanner.positions_mm[:, :2].T)))
        aside_mm = sizes_mm[: len(sizes_mm) // 4 : stride]
        if step_mm := _step_mm(aside_mm, least_mm, last_mm, log_width=0.025):
            abrupt_mm = _step_mm(aside_mm, 0.95 * step_mm, 1.05 * step_mm, log_width=0.005)
            return abrupt_mm or step_mm, True, _INNER_IF_ABRUPT if abrupt_mm else INNER
        half_mm, most_mm = np.quantile(sizes_mm[: int(_ASIDE * len(sizes_mm))], [0.5, 0.9])
        is_box = least_mm < most_mm / 0.9 and most_mm < _EVEN * half_mm
        return most_mm / 0.9 if is_box else last_mm, False, INNER

    def farthest(self) -> np.ndarray:
        """The rows in the same share of each line's window: that which lies farthest from the activity."""
        along_mm = ((self.centre_mm - self.few.middles_mm) * self.few.directions).sum(axis=1)
        nearest_mm = ratio(along_mm, np.square(self.few.directions).sum(axis=1))
        half_mm = (1 - _FARTHEST) * self.inner_mm
        middle_mm = nearest_mm.clip(half_mm - self.inner_mm, self.inner_mm - half_mm)
        return np.flatnonzero(self.is_inner & (np.abs(self.few.tof_mm - middle_mm) > half_mm))

    def plateau(self, rates: Callable[[np.ndarray], np.ndarray]) -> _Plateau | None:
        """For randoms that are spread over the pairs as `rates`. None if the prompts show none."""
        scanner, rng = self.scan.scanner, np.random.default_rng(0)
        pairs = rng.integers(scanner.crystals, size=(min(MANY_ROWS, max(len(self.pairs), SOME_ROWS)), 2), dtype="i4")
        weights = rates(pairs).astype(float)
        if (limit := scanner.max_ring_difference) is not None:
            weights *= np.ptp(scanner.rings()[pairs], axis=1) <= limit
        if self.inner_mm <= 0 or not weights.any():
            return None
        pairs, weights = pairs[weights > 0], weights[weights > 0] / weights.sum()
        tof_mm = rng.uniform(-self.inner_mm, self.inner_mm, len(pairs))
        probes = TransaxialEvents.all_of(Events.from_crystals(scanner.positions_mm, pairs, tof_mm))
        probed_mm, seen_mm = (np.hypot(*(few.points_mm(few.tof_mm) - self.centre_mm).T) for few in (probes, self.few))
        edges_mm = np.append(np.quantile(probed_mm, _ZONES), np.inf)
        lengths_mm = np.histogram(probed_mm, edges_mm, weights=weights)[0][::-1] * 2 * self.inner_mm
        counts = np.histogram(seen_mm, edges_mm, weights=self.counts * self.is_inner)[0][::-1]
        per_row = len(self.scan.events) / len(self.pairs)
        if counts[:_LEAST_ZONES].sum() < _LEAST_COUNTS * per_row or not lengths_mm.all():
            return None
        per_mm, error, rise, zones = _floor_of(counts / per_row, lengths_mm / per_row)
        is_there, to_share = per_mm > max(rise, CLEAR_SIGMAS * error), 2 * self.edge_mm / self.counts.sum()
        if self.is_sharp:
            is_unclear = rise / 2 * to_share > MATTERS
        else:
            # Without a plateau, the prompts may have died out, or the window's blurred edge may hide any randoms.
            is_unclear = is_there and _LEAST_ZONES * rise > 2 * ACCURACY * per_mm + CLEAR_SIGMAS * error
            if is_unclear and (self.is_empty_far_out or per_mm * to_share < MATTERS):
                return None
        # Randoms would fall on all pairs of modules.
        reach_all = np.array_equal(self.modules, scanner.module_pairs != NO_COINCIDENCE)
        if not (reach_all if is_unclear else is_there):
            return None
        per_mm = max(per_mm, error)

        aside_mm = np.quantile(probes.passing_mm(self.centre_mm), 0.8)
        aside = self.counts * (self.few.passing_mm(self.centre_mm) > aside_mm)
        beyond = self.counts @ (self.is_timed & ~self.is_inner)
        width_mm = min(2 * self.inner_mm + beyond / per_mm, 2 * self.edge_mm)
        classes, in_zones = len(self.scan.classes), self.counts * self.is_inner * (seen_mm >= edges_mm[-1 - zones])
        shares = np.bincount(self.label, in_zones, classes) / in_zones.sum()
        # A class without timing has its share of the prompts on the lines that pass the activity by.
        shares += np.bincount(self.label, aside * ~self.is_timed, classes) / ((aside @ self.is_timed) or np.inf)
        return _Plateau(per_mm, error, width_mm, shares * per_mm * width_mm, bool(is_unclear))


def _step_mm(sizes_mm: np.ndarray, least_mm: float, last_mm: float, log_width: float) -> float | None:
    """Where the density of these TOF positions drops most clearly below its trend, if anywhere."""
    places = np.arange(-7.5, 8)
    margin = log_width * (len(places) / 2 + 1)
    edges_mm = np.exp(np.arange(np.log(least_mm) - margin, np.log(last_mm) + margin + log_width, log_width))
    step = places * np.abs(places).sum() / np.square(places).sum() - np.sign(places)  # It ignores a straight line.
    sigmas = np.correlate(2 * np.sqrt(np.histogram(sizes_mm, edges_mm)[0]), step / np.linalg.norm(step))
    return float(edges_mm[sigmas.argmax() + len(step) // 2]) if sigmas.max() > CLEAR_SIGMAS else None


def _floor_of(counts: np.ndarray, lengths_mm: np.ndarray) -> tuple[float, float, float, int]:
    """The counts per mm at the zones' far end, their error, their rise for each zone, and how many zones gave them.

    As many are pooled as lie level. If even the farthest rise, a straight line is followed to the end.
    """
    levels, middles = counts / lengths_mm, np.arange(len(counts)) + 0.5
    weights = lengths_mm / np.sqrt(counts + 1)
    for zones in range(len(counts), _LEAST_ZONES - 1, -1):
        (rise, floor), covariance = np.polyfit(middles[:zones], levels[:zones], 1, w=weights[:zones], cov="unscaled")
        rise_error, error = np.sqrt(np.diag(covariance))
        if rise < rise_error:
            in_all, length_mm = counts[:zones].sum(), lengths_mm[:zones].sum()
            return in_all / length_mm, np.sqrt(in_all) / length_mm, 0.0, zones
    return floor, error, rise, _LEAST_ZONES


def from_prompts(scan: Scan, *, quickly: bool = False) -> Randoms | None:
    """None if they show no randoms. Done `quickly`, it looks at few of them."""
    if not timed_labels(scan.classes):
        return None
    scanner, prompts = scan.scanner, _Prompts(scan, SOME_ROWS)
    first = prompts.plateau(PairRates(scanner.efficiencies.sum(axis=1), scanner.module, prompts.modules))
    if first is None:
        return None
    prompts = prompts if quickly or len(scan.events) <= SOME_ROWS else _Prompts(scan, MOST_ROWS)
    rows = prompts.farthest()
    # A crystal's rate departs from its module's as far as the counts show, so these must be those that were seen.
    counts = prompts.counts[rows] * (len(prompts.pairs) / len(scan.events))
    fits = class_fits(scan, Sums.of(scan, [(prompts.pairs[rows], counts, prompts.label[rows])]), prompts.modules)
    if (found := prompts.plateau(Randoms(scanner, fits, first.counts, _widths_mm(scan, first)).on_lines)) is None:
        return None
    reach_mm = np.where(are_timed(scan.classes), prompts.reach_mm, np.inf)
    return Randoms(scanner, fits, found.counts, _widths_mm(scan, found), reach_mm, is_unclear=found.is_unclear)


def from_singles(scan: Scan, singles_per_s: np.ndarray) -> Randoms:
    """A pair has s₁ s₂ randoms a second for each second of its window. The prompts test that level."""
    scanner = scan.scanner
    if singles_per_s.shape != (scanner.crystals,) or not singles_per_s.any():
        raise InputError(f"singles must hold a rate for each of the {scanner.crystals:,} crystals, and not all 0")
    if not timed_labels(scan.classes):
        raise InputError("randoms from singles need a class with timing, which shows the coincidence window")
    prompts, singles = _Prompts(scan, MOST_ROWS), singles_per_s * scanner.efficiencies.any(axis=1)
    modules = prompts.modules
    in_all = singles @ partner_sums(scanner, singles.astype(float), modules) / 2
    rates = PairRates((singles / np.sqrt(in_all or 1)).astype(np.float32), scanner.module, modules)
    found, factor = prompts.plateau(rates), 1.0
    if scan.duration_s is not None:
        per_mm = in_all * _seconds_at_mean_rate(scan) * 1e-12 / MM_PER_PS
        if found is None:
            shares = scan.events.counts_per_label(len(scan.classes)) / count_of(scan.events)
            found = _Plateau(per_mm, 0, 2 * prompts.edge_mm, shares * per_mm * 2 * prompts.edge_mm, False)
        in_timed = per_mm * found.counts[timed_labels(scan.classes)].sum() / found.counts.sum()
        is_off = abs(found.per_mm - in_timed) > max(ACCURACY * in_timed, CLEAR_SIGMAS * found.error)
        if is_off and found.error and not found.is_unclear:
            factor = found.per_mm / in_timed
        else:
            found = found._replace(counts=found.counts * in_timed / found.per_mm)
    elif found is None:
        raise InputError("the prompts show no randoms to scale the singles to; give the scan's --duration to convert")
    if found.counts.sum() > count_of(scan.events):
        raise InputError(
            f"the singles give {found.counts.sum():,.0f} randoms, more than all the prompts; are they per s?"
        )
    fits = [(rates, np.ones(len(scan.classes), bool))]
    is_unclear = found.is_unclear and scan.duration_s is None
    return Randoms(scanner, fits, found.counts, _widths_mm(scan, found), factor=factor, is_unclear=is_unclear)


def _seconds_at_mean_rate(scan: Scan) -> float:
    """The time in which singles at their mean rate would give the scan's randoms. Those decay twice as fast."""
    timeline, isotope = timeline_of(scan), scan.isotope
    squared = isotope and replace(isotope, half_life_s=isotope.half_life_s / 2)
    live_s, once, twice = (timeline.decays(each).sum() for each in (None, isotope, squared))
    return float(twice * (live_s / once) ** 2)


def _widths_mm(scan: Scan, found: _Plateau) -> np.ndarray:
    return np.where(are_timed(scan.classes), found.width_mm, 1.0)
