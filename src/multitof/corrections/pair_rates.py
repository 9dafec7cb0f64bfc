"""The randoms of each class, on any pair.

Counting them on each pair would add their noise to the image. So the few numbers behind them are fitted:

    r_k(i, j) = s_i s_j · g(distance of the two modules) · share of class k / width of the coincidence window

where s are the crystals' singles rates. g is 1 unless the scanner's file has pairs that the data lack.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multitof.geometry.pairs import class_gains, partner_sums
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.model.classes import TimingClass, all_detector_kinds
from multitof.model.scan import Scan
from multitof.support.arrays import add_up, ratio
from multitof.support.shrinkage import shrunk, shrunk_by_group

_ROUNDS = 12
_DISTANCE_BINS = 32


@dataclass(frozen=True, eq=False)
class PairRates:
    singles: np.ndarray
    module: np.ndarray
    module_weights: np.ndarray

    def __call__(self, pairs: np.ndarray) -> np.ndarray:
        first, second = pairs.T
        return self.singles[first] * self.singles[second] * self.module_weights[self.module[first], self.module[second]]


Fits = list[tuple[PairRates, np.ndarray]]
"""Rates that sum to 1 over all pairs, each with the mark of the classes that it is for."""


@dataclass(frozen=True, eq=False)
class Randoms:
    """
    Attributes:
        counts: The randoms of each class, in all.
        widths_mm: The TOF positions that each class's are spread over. It is 1 for a class without timing.
        reach_mm: Where each class's end, if the prompts go on past that.
        factor: That by which the prompts made it scale the randoms per mm.
        is_unclear: Whether they come from prompts whose farthest TOF positions hold too many trues and scatter.
    """

    scanner: Scanner
    fits: Fits
    counts: np.ndarray
    widths_mm: np.ndarray
    reach_mm: np.ndarray | None = None
    factor: float = 1.0
    is_unclear: bool = False

    def per_mm(self, pairs: np.ndarray, label: np.ndarray, tof_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each event, the randoms per mm of TOF position: those of its own class, and of all classes."""
        own, everyone = np.zeros((2, len(pairs)), np.float32)
        for rates, is_for in self.fits:
            on_line = rates(pairs) * (self.reach_mm is None or np.abs(tof_mm) <= self.reach_mm[label])
            per_class = (self.counts * is_for / self.widths_mm).astype(np.float32)
            own += on_line * per_class[label]
            everyone += on_line * per_class.sum()
        return own * class_gains(self.scanner, pairs, label, self.counts + 1e-9), everyone

    def on_lines(self, pairs: np.ndarray) -> np.ndarray:
        """Of all classes and TOF positions."""
        return add_up(rates(pairs) * np.float32(self.counts @ is_for) for rates, is_for in self.fits)


class Sums(NamedTuple):
    """All that the fit needs of events that are randoms. It has a row for each class that the detectors decide."""

    by_class: np.ndarray
    by_crystal: np.ndarray
    by_distance: np.ndarray

    @classmethod
    def of(cls, scan: Scan, parts: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> "Sums":
        """From the pairs, the counts and the labels of each part."""
        scanner, classes, distance = scan.scanner, len(scan.classes), _distance_bins(scan.scanner)
        rows = classes if all_detector_kinds(scan.classes) else 1
        sums = cls(np.zeros(classes), np.zeros((rows, scanner.crystals)), np.zeros((rows, _DISTANCE_BINS)))
        for pairs, counts, label in parts:
            sums.by_class[:] += np.bincount(label, counts, classes)
            for row in range(rows):
                own = counts if rows == 1 else counts * (label == row)
                sums.by_crystal[row] += add_up(np.bincount(end, own, scanner.crystals) for end in pairs.T)
                sums.by_distance[row] += np.bincount(distance[tuple(scanner.module[pairs.T])], own, _DISTANCE_BINS)
        return sums


def class_fits(scan: Scan, sums: Sums, modules: np.ndarray | None = None) -> Fits:
    """Given the pairs of `modules` that have any randoms, g is not fitted."""
    scanner, classes = scan.scanner, scan.classes
    used = scanner.module_pairs != NO_COINCIDENCE if modules is None else modules

    def fit(row: int, in_coincidence: np.ndarray) -> PairRates:
        return _fit(scanner, sums.by_crystal[row], sums.by_distance[row], in_coincidence, modules is None)

    if not all_detector_kinds(classes):
        return [(fit(0, used), np.ones(len(classes), bool))]
    return [(fit(k, used & _modules_of(scanner, item)), np.arange(len(classes)) == k) for k, item in enumerate(classes)]


def modules_with_counts(scanner: Scanner, pairs: np.ndarray) -> np.ndarray:
    """Marks the pairs of modules that are in coincidence, and as far apart as those of some of these events."""
    distance = _distance_bins(scanner)
    is_seen = np.bincount(distance[tuple(scanner.module[pairs.T])], minlength=_DISTANCE_BINS) > 0
    return is_seen[distance] & (scanner.module_pairs != NO_COINCIDENCE)


def _modules_of(scanner: Scanner, timing: TimingClass) -> np.ndarray:
    """Marks the pairs of modules that can give a class which the detectors decide."""
    types = np.zeros(len(scanner.module_pairs), int) if scanner.module_type is None else scanner.module_type
    accepted = np.zeros((types.max() + 1,) * 2, bool)
    for first, second in np.floor_divide(timing.detector_kinds or (), scanner.energy_bins):
        accepted[first, second] = accepted[second, first] = True
    return accepted[np.ix_(types, types)]


def _fit(
    scanner: Scanner, fans: np.ndarray, by_distance: np.ndarray, in_coincidence: np.ndarray, fits_distance: bool
) -> PairRates:
    """Maximum likelihood, but each rate departs from its module's only as far as its counts can show."""
    module, efficiencies = scanner.module, scanner.efficiencies.sum(axis=1, dtype=np.float64)
    distance = _distance_bins(scanner)
    singles, weights = efficiencies, in_coincidence.astype(np.float32)
    for _ in range(_ROUNDS):
        expected = efficiencies * partner_sums(scanner, singles, weights)
        singles = np.sqrt(singles * efficiencies * shrunk_by_group(fans, expected, module))
        if fits_distance and scanner.max_ring_difference is None:
            sums = np.bincount(module, singles, len(weights))
            at_distance = np.bincount(distance.ravel(), (np.outer(sums, sums) * in_coincidence).ravel(), _DISTANCE_BINS)
            at_distance *= by_distance.sum() / (at_distance.sum() or 1)
            weights = shrunk(by_distance, at_distance).astype(np.float32)[distance] * in_coincidence
    singles *= np.sqrt(2 / (singles @ partner_sums(scanner, singles, weights) or 1))
    return PairRates(singles.astype(np.float32), module, weights)


def _distance_bins(scanner: Scanner) -> np.ndarray:
    """For each pair of modules, its distance across the scanner, as a bin."""
    sizes = np.bincount(scanner.module, minlength=len(scanner.module_pairs)).astype(float)
    x, y = (
        ratio(np.bincount(scanner.module, scanner.positions_mm[:, a], len(sizes)), sizes).astype(np.float32)
        for a in (0, 1)
    )
    distance_mm = np.hypot(x[:, None] - x, y[:, None] - y)
    return np.rint(distance_mm / (distance_mm.max() or 1) * (_DISTANCE_BINS - 1)).astype(np.uint8)
