"""The randoms of each class, from the delayeds.

Counting the delayeds on each pair would add their noise to the image. So the few numbers behind them are fitted:

    r_k(i, j) = s_i s_j · g(distance of the two modules) · share of class k / width of the coincidence window

where s are the crystals' singles rates. g is 1 unless the scanner's file has pairs that the data lack.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multitof.corrections.randoms_level import level_of
from multitof.errors import InputError
from multitof.forward.sample import Sample
from multitof.geometry.pairs import pair_efficiencies, partner_sums
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.model.classes import TimingClass, all_detector_kinds, timed_labels
from multitof.model.events import Events, chunks_of
from multitof.model.kernels import is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan
from multitof.support.arrays import add_up, ratio

_ROUNDS = 12
_DISTANCE_BINS = 32
_PRIOR_COUNTS = 20.0
_ALL_RANDOMS = 0.8
_EDGE_ACCURACY = 0.002


@dataclass(frozen=True, eq=False)
class _PairRates:
    singles: np.ndarray
    module: np.ndarray
    module_weights: np.ndarray

    def __call__(self, pairs: np.ndarray) -> np.ndarray:
        first, second = pairs.T
        return self.singles[first] * self.singles[second] * self.module_weights[self.module[first], self.module[second]]


class Randoms:
    """
    Attributes:
        counts: The randoms of each class, in all.
        factor: That by which the prompts made it scale the delayeds' randoms per mm.
    """

    def __init__(self, scan: Scan, delayeds: Events) -> None:
        scanner, pairs, classes = scan.scanner, scan.crystal_pairs(delayeds), scan.classes
        counts = (pair_efficiencies(scanner, pairs) > 0) * (1.0 if delayeds.counts is None else delayeds.counts)
        by_class = np.bincount(delayeds.label, counts, len(classes))
        delayed_mm, prompt_mm = (_timed_positions_mm(events, classes) for events in (delayeds, scan.events))
        widths_mm = np.array([_window_mm(item, delayed_mm, prompt_mm) for item in classes])
        self.factor, in_prompts = 1.0, 1.0
        self._reach_mm = np.full(len(classes), np.inf, np.float32)
        if timed := timed_labels(classes):
            delayed_window_mm = np.average(widths_mm[timed], weights=by_class[timed] + 1)
            self.factor, window_mm = level_of(scan.events, delayeds[counts > 0], classes, delayed_window_mm)
            self._reach_mm[timed] = _reach_mm(delayed_mm, prompt_mm)
            if self.factor != 1 or delayed_window_mm > 2 * np.abs(prompt_mm).max():
                in_prompts = self.factor * (window_mm / delayed_window_mm if np.isfinite(window_mm) else 1)
        self.counts = by_class * in_prompts
        widths_mm /= [self.factor if label in timed else in_prompts for label in range(len(classes))]
        _refuse_too_many(by_class.sum(), self.counts.sum(), scan.events.counts_per_label(len(classes)).sum())
        if not all_detector_kinds(classes):
            # Any pair can give any class, so all the delayeds share one fit.
            shares = (by_class + 0.5) / (by_class + 0.5).sum()
            self._fits = [(_fit(scanner, pairs, counts, scanner.module_pairs != NO_COINCIDENCE), shares / widths_mm)]
        else:
            self._fits = [
                (_fit(scanner, pairs, counts * (delayeds.label == k), _modules_of(scanner, item)), own / widths_mm)
                for k, (item, own) in enumerate(zip(classes, np.eye(len(classes)), strict=True))
            ]

    def per_mm(self, pairs: np.ndarray, label: np.ndarray, tof_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each event, the randoms per mm of TOF position: those of its own class, and of all classes."""
        own, everyone = np.zeros((2, len(pairs)), np.float32)
        for rates, per_class in self._fits:
            on_line = rates(pairs) * (np.abs(tof_mm) <= self._reach_mm[label])
            own += on_line * per_class.astype(np.float32)[label]
            everyone += on_line * np.float32(per_class.sum())
        return own, everyone


def _refuse_too_many(delayeds: float, randoms: float, prompts: float) -> None:
    if delayeds > prompts + 5 * np.sqrt(delayeds + prompts) and randoms > _ALL_RANDOMS * prompts:
        raise InputError(
            f"it has {delayeds:,.0f} delayeds for {prompts:,.0f} prompts, which leaves no true coincidences; the "
            "prompts and the delayeds may be swapped, as when a table's flag is 1 for prompts"
        )


def with_randoms(scan: Scan, randoms: Randoms) -> Scan:
    """The scan with these alone as its background."""
    own, everyone = np.empty((2, len(scan.events)), np.float32)
    for rows, part in chunks_of(scan.events):
        own[rows], everyone[rows] = randoms.per_mm(scan.crystal_pairs(part), part.label, part.tof_mm)
    return replace(scan, events=scan.events.replace(background=np.maximum(everyone, own), class_background=own))


def sample_with_randoms(sample: Sample, scan: AnyScan) -> Sample:
    """The same for a sample, if the scan has delayeds."""
    if scan.delayeds is None:
        return sample
    own, _ = Randoms(scan, scan.delayeds).per_mm(sample.seen.pairs, sample.label, sample.tof_mm)
    return replace(sample, background=own)


def _timed_positions_mm(events: Events, classes: Sequence[TimingClass]) -> np.ndarray:
    timed = timed_labels(classes)
    positions_mm = events.tof_mm if len(timed) == len(classes) else events.tof_mm[np.isin(events.label, timed)]
    return positions_mm if len(positions_mm) else np.zeros(1)


def _reach_mm(delayed_mm: np.ndarray, prompt_mm: np.ndarray) -> float:
    """Where the delayeds end, if the prompts past that are too few to hold any randoms.

    So it is where timing errors were added to a simulation's trues after its coincidence window.
    """
    low, high = delayed_mm.min(), delayed_mm.max()
    edge_mm, last_mm = max(high, -low), max(prompt_mm.max(), -prompt_mm.min())
    past = np.count_nonzero(np.abs(prompt_mm) > edge_mm)
    # Delayeds without times of their own end long before the prompts do.
    if not low < 0 < high or len(delayed_mm) < 1 / _EDGE_ACCURACY or past > len(prompt_mm) / 2:
        return np.inf
    return (1 + _EDGE_ACCURACY) * edge_mm if past < len(delayed_mm) * (last_mm / edge_mm - 1) * _ALL_RANDOMS else np.inf


def _modules_of(scanner: Scanner, timing: TimingClass) -> np.ndarray:
    """Marks the pairs of modules that can give a class which the detectors decide."""
    types = np.zeros(len(scanner.module_pairs), int) if scanner.module_type is None else scanner.module_type
    accepted = np.zeros((types.max() + 1,) * 2, bool)
    for first, second in np.floor_divide(timing.detector_kinds or (), scanner.energy_bins):
        accepted[first, second] = accepted[second, first] = True
    return accepted[np.ix_(types, types)] & (scanner.module_pairs != NO_COINCIDENCE)


def _fit(scanner: Scanner, pairs: np.ndarray, counts: np.ndarray, in_coincidence: np.ndarray) -> _PairRates:
    """Maximum likelihood, but each rate departs from its module's only as far as its counts can show."""
    module, efficiencies = scanner.module, scanner.efficiencies.sum(axis=1, dtype=np.float64)
    fans = add_up(np.bincount(end, counts, scanner.crystals) for end in pairs.T)
    distance = _distance_bins(scanner)
    by_distance = np.bincount(distance[module[pairs[:, 0]], module[pairs[:, 1]]], counts, _DISTANCE_BINS)
    singles, weights = efficiencies, in_coincidence.astype(np.float32)
    for _ in range(_ROUNDS):
        expected = efficiencies * partner_sums(scanner, singles, weights)
        by_module = _shrunk(np.bincount(module, fans), np.bincount(module, expected))[module]
        singles = np.sqrt(singles * efficiencies * by_module * _shrunk(fans, expected * by_module))
        if scanner.max_ring_difference is None:
            sums = np.bincount(module, singles, len(weights))
            at_distance = np.bincount(distance.ravel(), (np.outer(sums, sums) * in_coincidence).ravel(), _DISTANCE_BINS)
            at_distance *= counts.sum() / (at_distance.sum() or 1)
            weights = ((by_distance + _PRIOR_COUNTS) / (at_distance + _PRIOR_COUNTS)).astype(np.float32)[
                distance
            ] * in_coincidence
    singles *= np.sqrt(2 * counts.sum() / (singles @ partner_sums(scanner, singles, weights) or 1))
    return _PairRates(singles.astype(np.float32), module, weights)


def _shrunk(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """`counts / expected`, drawn towards their common ratio by as much of their spread as is Poisson noise."""
    common = counts.sum() / (expected.sum() or 1)
    expected = expected * common
    variance = (np.square(counts - expected).sum() - expected.sum()) / (np.square(expected).sum() or 1)
    prior_counts = 1 / max(variance, 1e-6)
    return common * (counts + prior_counts) / (expected + prior_counts)


def _distance_bins(scanner: Scanner) -> np.ndarray:
    """For each pair of modules, its distance across the scanner, as a bin."""
    sizes = np.bincount(scanner.module, minlength=len(scanner.module_pairs)).astype(float)
    x, y = (
        ratio(np.bincount(scanner.module, scanner.positions_mm[:, a], len(sizes)), sizes).astype(np.float32)
        for a in (0, 1)
    )
    distance_mm = np.hypot(x[:, None] - x, y[:, None] - y)
    return np.rint(distance_mm / (distance_mm.max() or 1) * (_DISTANCE_BINS - 1)).astype(np.uint8)


def _window_mm(timing: TimingClass, delayed_mm: np.ndarray, prompt_mm: np.ndarray) -> float:
    """The width of the coincidence window. Quartiles find it even if timing errors have blurred its edges."""
    if not is_timed(timing.kernel):
        return 1.0  # Its background is that of the whole line.
    if timing.tof_window_mm is not None:
        return timing.tof_window_mm[1] - timing.tof_window_mm[0]
    reach_mm = float(max(prompt_mm.max(), -prompt_mm.min()))
    low, middle, high = np.quantile(np.abs(delayed_mm[:: 1 + len(delayed_mm) // 10**6]), [0.25, 0.5, 0.75])
    if high - low < 1e-3 * reach_mm:  # The delayeds carry no times.
        return 2 * reach_mm or 1.0
    if middle <= reach_mm:
        return float(4 * middle)
    # The times hold the delay. They span the whole window, or half of it if detection 1 is always the earlier.
    return float(min(2 * (high - low), 4 * (high - low), key=lambda width: abs(np.log(width / (1.8 * reach_mm)))))
