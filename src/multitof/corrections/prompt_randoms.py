"""Randoms without delayeds: from singles rates, or from the prompts whose TOF positions lie far from the activity.

Randoms fill the coincidence window evenly, while trues and scatter fall off with the distance from the activity. So the
randoms' level is the plateau that the prompts reach, and each line's farthest prompts give the singles rates.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multitof.corrections.pair_rates import PairRates, Randoms, Sums, class_fits, modules_with_counts
from multitof.corrections.randoms_level import ACCURACY, SIGMAS, Few
from multitof.errors import InputError
from multitof.forward.sample import spread_rows
from multitof.geometry.pairs import partner_sums
from multitof.geometry.scanner import NO_COINCIDENCE
from multitof.model.classes import are_timed, common_window_mm, timed_labels
from multitof.model.events import Events, count_of
from multitof.model.kernels import MM_PER_PS
from multitof.model.scan import Scan
from multitof.physics.isotopes import decays_per_bq
from multitof.support.arrays import ratio

_FIRST_EVENTS, _EVENTS, _PROBES, _LEAST_COUNTS = 100_000, 3_000_000, 400_000, 30
# The window's edge may be blurred, so only this share of it is used. A line's farthest prompts are a share of that.
_INNER, _FARTHEST = 0.8, 0.3
# Each zone holds a tenth of the randoms, from the farthest inwards.
_ZONES = np.linspace(0.5, 0.9, 5)
# A plateau rises by less than this from the last zone to the next. Without one, fewer randoms than this are none.
_FLAT, _UNCLEAR_SHARE = 1.25, 0.05
# The share of the prompts that counts as aside. The ratio of the quantiles is 1.8 for a box, and 2.4 for a Gaussian.
_ASIDE, _EVEN = 0.02, 2.0


class _Plateau(NamedTuple):
    """`per_mm` is of all lines together, for the classes with timing. `counts` has each class's randoms in all."""

    per_mm: float
    error: float
    width_mm: float
    counts: np.ndarray
    is_flat: bool


class _Prompts:
    """A sample of them, and how far they lie from the activity."""

    def __init__(self, scan: Scan, events: int) -> None:
        self.scan, rng = scan, np.random.default_rng(0)
        drawn = scan.events[spread_rows(len(scan.events), events, rng)]
        self.pairs, self.label, self.few = scan.crystal_pairs(drawn), drawn.label, Few.all_of(scan.synchronised(drawn))
        is_live = scan.scanner.efficiencies.sum(axis=1)[self.pairs].min(axis=1) > 0
        self.counts = self.few.counts * is_live * (len(scan.events) / len(drawn))
        self.is_timed = are_timed(scan.classes)[self.label]
        self.modules = modules_with_counts(scan.scanner, self.pairs)
        tof_mm = self.few.tof_mm[self.is_timed] if self.is_timed.any() else np.zeros(1)
        self.centre_mm = np.median(self.few.points_mm(self.few.tof_mm)[self.is_timed | ~self.is_timed.any()], axis=0)
        low_mm, high_mm = common_window_mm(scan.classes) or (-np.inf, np.inf)
        last_mm = float(np.quantile(np.abs(tof_mm), 0.9995))
        self.edge_mm = min(last_mm, self._box_mm(), -low_mm, high_mm)
        self.reach_mm = np.inf if last_mm < self.edge_mm / _INNER else self.edge_mm / _INNER**0.5
        self.inner_mm = _INNER * self.edge_mm
        if bin_mm := max(item.tof_bin_mm or 0 for item in scan.classes):
            self.few = self.few._replace(tof_mm=self.few.tof_mm + bin_mm * rng.uniform(-0.5, 0.5, len(self.pairs)))
        self.is_inner = self.is_timed & (np.abs(self.few.tof_mm) < self.inner_mm)

    def _box_mm(self) -> float:
        """Where the TOF positions end on the lines farthest from the activity, if they are spread evenly there.

        A narrow window ends before the kernels' tails do, if a simulation added the timing errors after it.
        """
        passing_mm, tof_mm = self.few.passing_mm(self.centre_mm)[self.is_timed], self.few.tof_mm[self.is_timed]
        if len(tof_mm) * _ASIDE < 10 * _LEAST_COUNTS:
            return np.inf
        half_mm, most_mm = np.quantile(np.abs(tof_mm[passing_mm >= np.quantile(passing_mm, 1 - _ASIDE)]), [0.5, 0.9])
        return float(most_mm / 0.9) if most_mm < _EVEN * half_mm else np.inf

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
        pairs = rng.integers(scanner.crystals, size=(min(_PROBES, max(len(self.pairs), _FIRST_EVENTS)), 2), dtype="i4")
        weights = rates(pairs).astype(float)
        if (limit := scanner.max_ring_difference) is not None:
            weights *= np.ptp(scanner.rings()[pairs], axis=1) <= limit
        if self.inner_mm <= 0 or not weights.any():
            return None
        pairs, weights = pairs[weights > 0], weights[weights > 0] / weights.sum()
        tof_mm = rng.uniform(-self.inner_mm, self.inner_mm, len(pairs))
        probes = Few.all_of(Events.from_crystals(scanner.positions_mm, pairs, tof_mm))
        probed_mm, seen_mm = (np.hypot(*(few.points_mm(few.tof_mm) - self.centre_mm).T) for few in (probes, self.few))
        edges_mm = np.append(np.quantile(probed_mm, _ZONES), np.inf)
        lengths_mm = np.histogram(probed_mm, edges_mm, weights=weights)[0][::-1] * 2 * self.inner_mm
        counts = np.histogram(seen_mm, edges_mm, weights=self.counts * self.is_inner)[0][::-1]
        per_row = len(self.scan.events) / len(self.pairs)
        if counts[0] < _LEAST_COUNTS * per_row or not lengths_mm.all():
            return None
        levels, errors = counts / lengths_mm, np.sqrt(counts * per_row) / lengths_mm
        pooled, pooled_errors = (
            sums / np.cumsum(lengths_mm) for sums in (counts.cumsum(), np.sqrt(counts.cumsum() * per_row))
        )
        zones = 1 + int(np.cumprod(levels[1:] - pooled[:-1] < np.hypot(errors[1:], pooled_errors[:-1])).sum())
        per_mm, is_flat = pooled[zones - 1], levels[1] < _FLAT * levels[0] + SIGMAS * errors[0]

        aside_mm = np.quantile(probes.passing_mm(self.centre_mm), _ZONES[-2])
        aside = self.counts * (self.few.passing_mm(self.centre_mm) > aside_mm)
        beyond = self.counts @ (self.is_timed & ~self.is_inner)
        width_mm = min(2 * self.inner_mm + beyond / per_mm, 2 * self.edge_mm)
        classes, in_zones = len(self.scan.classes), self.counts * self.is_inner * (seen_mm >= edges_mm[-1 - zones])
        shares = np.bincount(self.label, in_zones, classes) / in_zones.sum()
        # A class without timing has its share of the prompts on the lines that pass the activity by.
        shares += np.bincount(self.label, aside * ~self.is_timed, classes) / ((aside @ self.is_timed) or np.inf)
        reach_all = np.array_equal(self.modules, scanner.module_pairs != NO_COINCIDENCE)
        if not is_flat and (per_mm * width_mm < _UNCLEAR_SHARE * self.counts.sum() or not reach_all):
            return None
        return _Plateau(per_mm, pooled_errors[zones - 1], width_mm, shares * per_mm * width_mm, bool(is_flat))


def from_prompts(scan: Scan, *, quickly: bool = False) -> Randoms | None:
    """None if they show no randoms. Done `quickly`, it looks at few of them."""
    if not timed_labels(scan.classes):
        return None
    scanner, prompts = scan.scanner, _Prompts(scan, _FIRST_EVENTS)
    first = prompts.plateau(PairRates(scanner.efficiencies.sum(axis=1), scanner.module, prompts.modules))
    if first is None:
        return None
    prompts = prompts if quickly or len(scan.events) <= _FIRST_EVENTS else _Prompts(scan, _EVENTS)
    rows = prompts.farthest()
    # A crystal's rate departs from its module's as far as the counts show, so these must be those that were seen.
    counts = prompts.counts[rows] * (len(prompts.pairs) / len(scan.events))
    fits = class_fits(scan, Sums.of(scan, [(prompts.pairs[rows], counts, prompts.label[rows])]), prompts.modules)
    if (found := prompts.plateau(Randoms(scanner, fits, first.counts, _widths_mm(scan, first)).on_lines)) is None:
        return None
    reach_mm = np.where(are_timed(scan.classes), prompts.reach_mm, np.inf)
    return Randoms(scanner, fits, found.counts, _widths_mm(scan, found), reach_mm, is_upper_bound=not found.is_flat)


def from_singles(scan: Scan, singles_per_s: np.ndarray) -> Randoms:
    """A pair has s₁ s₂ randoms a second for each second of its window. The prompts test that level."""
    scanner = scan.scanner
    if singles_per_s.shape != (scanner.crystals,) or not singles_per_s.any():
        raise InputError(f"singles must hold a rate for each of the {scanner.crystals:,} crystals, and not all 0")
    if not timed_labels(scan.classes):
        raise InputError("randoms from singles need a class with timing, which shows the coincidence window")
    prompts, singles = _Prompts(scan, _EVENTS), singles_per_s * scanner.efficiencies.any(axis=1)
    modules = prompts.modules
    in_all = singles @ partner_sums(scanner, singles.astype(float), modules) / 2
    rates = PairRates((singles / np.sqrt(in_all or 1)).astype(np.float32), scanner.module, modules)
    found, factor = prompts.plateau(rates), 1.0
    if scan.duration_s is not None:
        per_mm = in_all * scan.duration_s * _mean_square_over_squared_mean(scan) * 1e-12 / MM_PER_PS
        if found is None:
            shares = scan.events.counts_per_label(len(scan.classes)) / count_of(scan.events)
            found = _Plateau(per_mm, 0, 2 * prompts.edge_mm, shares * per_mm * 2 * prompts.edge_mm, False)
        in_timed = per_mm * found.counts[timed_labels(scan.classes)].sum() / found.counts.sum()
        is_off = abs(found.per_mm - in_timed) > max(ACCURACY * in_timed, SIGMAS * found.error)
        if is_off and found.error and (found.is_flat or found.per_mm < in_timed):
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
    return Randoms(scanner, fits, found.counts, _widths_mm(scan, found), factor=factor)


def _mean_square_over_squared_mean(scan: Scan) -> float:
    """The singles decay, and the randoms twice as fast."""
    if scan.isotope is None or scan.duration_s is None:
        return 1.0
    squared = replace(scan.isotope, half_life_s=scan.isotope.half_life_s / 2)
    once, twice = (decays_per_bq(each, 0, scan.duration_s) / scan.duration_s for each in (scan.isotope, squared))
    return twice / once**2


def _widths_mm(scan: Scan, found: _Plateau) -> np.ndarray:
    return np.where(are_timed(scan.classes), found.width_mm, 1.0)
