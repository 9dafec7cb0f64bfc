"""A sample of a scan's events and of its scanner's lines: enough for a quick image, and to compare it with the data.

List mode and sinograms look alike here, so corrections, calibration and the model check are each written once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multitof.errors import InputError
from multitof.geometry.detectors import Detectors, sinogram_pairs
from multitof.geometry.grid import Image
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import pair_efficiencies
from multitof.geometry.scanner import Scanner
from multitof.likelihood.filled_bins import FilledBins, ScanBins, read_bins
from multitof.model.classes import (
    ResolvedClass,
    are_decided_by_detectors,
    resolve_classes,
    shared_background,
)
from multitof.model.events import Events
from multitof.model.kernels import is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import SinogramScan
from multitof.projectors.lines import transmission
from multitof.support.arrays import ratio

_MAX_DRAWS_PER_LINE = 200


@dataclass(frozen=True, eq=False)
class WeightedLines:
    """Lines, and the counts that each gives.

    Attributes:
        pairs: (lines, 2). The detectors at their ends.
        factors: The true counts for an image whose integral along the line is 1 mm, attenuation included.
        escape: The part of `factors` that the attenuation map accounts for.
    """

    lines: Lines
    pairs: np.ndarray
    factors: np.ndarray
    escape: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "WeightedLines":
        return WeightedLines(self.lines.select(rows), self.pairs[rows], self.factors[rows], self.escape[rows])

    @property
    def efficiency(self) -> np.ndarray:
        """`factors` without the attenuation."""
        return ratio(self.factors, self.escape)


@dataclass(frozen=True, eq=False)
class Sample:
    """
    Attributes:
        classes: As the labels show them. Each has a fraction.
        seen: The line of each event. Its factor is that of the event's own class.
        tof_mm, label, counts: Of each event.
        background: The randoms and scatter of each event's class, in counts per mm of TOF position, or on the whole
            line if the class has no timing.
        possible: Lines drawn from all that the scanner has. Their factors are scaled so that they sum to the true
            counts that the sample expects, of all classes.
        share: The part of the scan's counts that the sample holds.
        scanner: That of list mode.
        may_be_attenuated: Whether the factors hold a map's attenuation, or are a sinogram's own.
    """

    detectors: Detectors
    classes: Sequence[ResolvedClass]
    seen: WeightedLines
    tof_mm: np.ndarray
    label: np.ndarray
    counts: np.ndarray
    background: np.ndarray
    possible: WeightedLines
    share: float
    attenuation_per_mm: Image | None = None
    scanner: Scanner | None = None
    may_be_attenuated: bool = False

    def rows_of(self, label: int) -> np.ndarray:
        return np.flatnonzero(self.label == label)

    def scatter_efficiency(self, weighted: WeightedLines) -> np.ndarray:
        """The counts for the values of a scatter table."""
        if self.scanner is None or self.scanner.boxes is None:
            return weighted.efficiency
        flat, deep = (pair_efficiencies(each, weighted.pairs) for each in (self.scanner.flattened(), self.scanner))
        return weighted.efficiency * ratio(flat, deep)

    def select(self, rows: np.ndarray) -> "Sample":
        """Some of the events, picked without regard to their lines."""
        kept = self.counts[rows].sum(dtype=float) / (self.counts.sum(dtype=float) or 1)
        columns = {name: getattr(self, name)[rows] for name in ("seen", "tof_mm", "label", "counts", "background")}
        possible = replace(self.possible, factors=self.possible.factors * np.float32(kept))
        return replace(self, **columns, possible=possible, share=self.share * kept)

    def thinned(self, events: int) -> "Sample":
        return (
            self
            if len(self.counts) <= events
            else self.select(_spread_rows(len(self.counts), events, np.random.default_rng(0)))
        )

    def in_index_order(self, mirror: np.ndarray) -> "Sample":
        """With the lower detector first. An event whose ends are swapped for that goes to the class `mirror[label]`."""
        rows = self.seen.pairs[:, 0] > self.seen.pairs[:, 1]
        lines, pairs = self.seen.lines, np.where(rows[:, None], self.seen.pairs[:, ::-1], self.seen.pairs)
        if lines.pairs is None:
            lines = Lines(
                np.where(rows[:, None], lines.ends, lines.starts), np.where(rows[:, None], lines.starts, lines.ends)
            )
        else:
            lines = lines._replace(pairs=pairs)
        tof_mm, label = np.where(rows, -self.tof_mm, self.tof_mm), np.where(rows, mirror[self.label], self.label)
        return replace(self, seen=replace(self.seen, lines=lines, pairs=pairs), tof_mm=tof_mm, label=label)

    def attenuated(self, attenuation_per_mm: Image, *, is_in_factors: bool = False) -> "Sample":
        """The sample under another attenuation map. A sinogram's factors may hold that already."""

        def under_map(old: WeightedLines) -> WeightedLines:
            escape = transmission(attenuation_per_mm, old.lines)
            return replace(old, factors=old.factors if is_in_factors else old.efficiency * escape, escape=escape)

        seen, possible = under_map(self.seen), under_map(self.possible)
        return replace(
            self, seen=seen, possible=possible, attenuation_per_mm=attenuation_per_mm, may_be_attenuated=True
        )


def draw_sample(scan: Scan | SinogramScan, events: int, lines: int, bins: ScanBins | None = None) -> Sample:
    """At most about `events` events or filled bins, and about `lines` lines. The same scan gives the same sample.

    `bins` saves reading sinograms again.
    """
    rng = np.random.default_rng(0)
    sample = (
        _of_list_mode(scan, events, lines, rng)
        if isinstance(scan, Scan)
        else _of_sinograms(scan, (bins or read_bins(scan)).by_class, events, lines, rng)
    )
    if scan.attenuation_per_mm is None:
        return replace(sample, may_be_attenuated=isinstance(scan, SinogramScan) and scan.mult_factors is not None)
    return sample.attenuated(scan.attenuation_per_mm, is_in_factors=isinstance(scan, SinogramScan))


def _spread_rows(count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """One row at random from each of `wanted` equal stretches, since a fixed stride could follow a file's order."""
    if count <= wanted:
        return np.arange(count)
    edges = np.arange(wanted + 1) * count // wanted
    return rng.integers(edges[:-1], edges[1:])


def _unattenuated(lines: Lines, pairs: np.ndarray, factors: np.ndarray) -> WeightedLines:
    return WeightedLines(lines, pairs, factors.astype(np.float32), np.ones(len(pairs), np.float32))


def _of_list_mode(scan: Scan, wanted: int, lines: int, rng: np.random.Generator) -> Sample:
    events = scan.synchronised(scan.events[_spread_rows(len(scan.events), wanted, rng)])
    if not (counts := events.counts_per_label(len(scan.classes))).any():
        raise InputError("the scan holds no events")
    classes = resolve_classes(scan.classes, counts.tolist(), scan.confusion)
    pairs, share = scan.crystal_pairs(events), len(events) / len(scan.events)
    factors = class_efficiencies(scan, classes, pairs, events.label)
    background = own_background(events, classes)
    sample = Sample(
        Detectors.of_scanner(scan.scanner), classes, _unattenuated(events.lines, pairs, factors), events.tof_mm,
        events.label, np.ones(len(events), np.float32) if events.counts is None else events.counts, background,
        _crystal_lines(scan, lines, share, rng), share, scanner=scan.scanner,
    )  # fmt: skip
    # Events that the scanner cannot have recorded are left out, and take nothing from the others' share.
    return replace(sample.select(np.flatnonzero(factors > 0)), possible=sample.possible, share=share)


def own_background(events: Events, classes: Sequence[ResolvedClass]) -> np.ndarray:
    """The randoms and scatter of each event's own class."""
    if events.class_background is not None:
        return events.class_background
    if events.background is None:
        return np.zeros(len(events), np.float32)
    shares = np.array([shared_background(classes, item) for item in classes], np.float32)
    return events.background * shares[events.label]


def class_efficiencies(
    scan: Scan, classes: Sequence[ResolvedClass], pairs: np.ndarray, label: np.ndarray
) -> np.ndarray:
    """Each event's factor without the attenuation."""
    if not are_decided_by_detectors(classes):
        fractions = np.array([item.fraction for item in classes], np.float32)
        return pair_efficiencies(scan.scanner, pairs) * fractions[label] * np.float32(scan.calibration)
    factors = np.zeros(len(pairs), np.float32)
    for k, item in enumerate(classes):
        factors[label == k] = pair_efficiencies(scan.scanner, pairs[label == k], item.detector_kinds)
    return factors * np.float32(scan.calibration)


def _crystal_lines(scan: Scan, wanted: int, share: float, rng: np.random.Generator) -> WeightedLines:
    scanner, kinds = scan.scanner, tuple(pair for item in scan.classes for pair in item.detector_kinds or ())
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    drawn, batch = 0, wanted // 2 + 1
    while sum(len(pairs) for pairs, _ in parts) < 0.9 * wanted and drawn < _MAX_DRAWS_PER_LINE * wanted:
        # Each crystal starts as many lines as any other, which evens the noise.
        starts = (drawn + np.arange(batch)) % scanner.crystals
        pairs = np.column_stack([starts, rng.integers(scanner.crystals, size=batch)]).astype(np.int32)
        efficiency = pair_efficiencies(scanner, pairs, kinds or None)
        parts.append((pairs[efficiency > 0], efficiency[efficiency > 0]))
        drawn += batch
    pairs, efficiency = map(np.concatenate, zip(*parts, strict=True))
    scale = scanner.crystals**2 / 2 / drawn * scan.calibration * share
    return _unattenuated(Lines(scanner.positions_mm, scanner.positions_mm, pairs), pairs, efficiency * scale)


def _of_sinograms(
    scan: SinogramScan, filled: Sequence[FilledBins], wanted: int, lines: int, rng: np.random.Generator
) -> Sample:
    layout, voxels_per_mm = scan.layout, 1 / scan.grid.voxel_size[2]
    bin_mm = layout.tof_bin_mm or 1.0
    if not (total := sum(len(bins.events) for bins in filled)):
        raise InputError("the sinograms hold no counts")
    trues = [bins.total_counts - bins.expected_background for bins in filled]
    window_mm = (-layout.tof_bins * bin_mm / 2, layout.tof_bins * bin_mm / 2)
    classes = [
        replace(item, tof_bin_mm=bin_mm, tof_window_mm=window_mm) if is_timed(item.kernel) else item
        for item in resolve_classes(scan.classes, trues, scan.confusion)
    ]
    share, parts = min(1.0, wanted / total), []
    for label, (bins, item) in enumerate(zip(filled, classes, strict=True)):
        rows = _spread_rows(len(bins.events), math.ceil(share * len(bins.events)), rng)
        events, m = bins.events[rows], bins.factors[rows]
        spread = 1 if is_timed(item.kernel) else bins.layout.tof_bins
        background = 0 * m if bins.additive is None else m * bins.additive[rows] * np.float32(spread / item.recorded_mm)
        factors = m * np.float32(item.fraction * voxels_per_mm)
        parts.append(
            (events.start, events.end, events.tof_mm, np.full(len(rows), label), events.counts, factors, background)
        )
    start, end, tof_mm, labels, counts, factors, background = map(np.concatenate, zip(*parts, strict=True))
    events = Events(start, end, tof_mm, labels)
    seen = _unattenuated(events.lines, sinogram_pairs(layout, events.lines), factors)
    possible = _sinogram_lines(scan, lines, share * voxels_per_mm, rng)
    return Sample(
        Detectors.of_sinogram(layout), classes, seen, tof_mm, events.label, counts, background, possible, share
    )


def _sinogram_lines(scan: SinogramScan, wanted: int, scale: float, rng: np.random.Generator) -> WeightedLines:
    layout, factors, parts = scan.layout, scan.mult_factors, []
    for segment in range(len(layout.segments)):
        size = math.prod(layout.block_shape(segment))
        bins = _spread_rows(size, math.ceil(wanted * size / math.prod(layout.shape[1:])), rng)
        m = np.ones(len(bins)) if factors is None else factors.amounts(layout.tof_bins // 2, segment).ravel()[bins]
        parts.append((*layout.lines(segment, bins[m > 0])[:2], m[m > 0] * (scale * size / len(bins))))
    start, end, weights = map(np.concatenate, zip(*parts, strict=True))
    return _unattenuated(lines := Lines(start, end), sinogram_pairs(layout, lines), weights)
