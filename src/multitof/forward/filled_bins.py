"""Read sinograms once, block by block, and keep their filled bins as counted events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.geometry.sinogram import SinogramLayout
from multitof.model.events import Events
from multitof.model.sinograms import Sinogram, SinogramScan
from multitof.support.arrays import add_up, total
from multitof.support.progress import progress_bar


@dataclass(frozen=True)
class FilledBins:
    """The filled bins of counts with the mean m · (α P x + a) + b.

    Attributes:
        events: The bins in which m is not 0.
        views, factors, additive: Each event's view, its m, and its a + b / m (None if that is all 0).
        expected_background: Σ m a + b over all bins.
        dead_counts, dead_log_likelihood: Σ y, and Σ y log b, over the bins in which m is 0.
    """

    layout: SinogramLayout
    mult_factors: Sinogram | None
    events: Events
    views: np.ndarray
    factors: np.ndarray
    additive: np.ndarray | None
    expected_background: float
    dead_counts: float
    dead_log_likelihood: float

    @property
    def total_counts(self) -> float:
        return total(self.events.counts) + self.dead_counts


class ScanBins(NamedTuple):
    """Those of each class and, if it was asked for, of their sum. `factor_sums` has Σ m in each of m's TOF bins."""

    by_class: list[FilledBins]
    mixed: FilledBins | None
    factor_sums: np.ndarray


class _Collector:
    def __init__(self, layout: SinogramLayout, mult_factors: Sinogram | None) -> None:
        self._layout, self._mult_factors = layout, mult_factors
        self._centres_mm = layout.tof_centres_mm().astype(np.float32)
        self._columns: list[list[np.ndarray]] = [[] for _ in range(7)]
        self._segment: list[tuple[np.ndarray, ...]] = []
        self._expected_background = self._dead_counts = self._dead_log_likelihood = 0.0

    def add(self, tof_bin: int, y: np.ndarray, m: np.ndarray, a: np.ndarray | None, b: np.ndarray | None) -> None:
        filled = np.flatnonzero(y > 0)
        bins, dead = filled[m[filled] > 0], filled[m[filled] == 0]
        offsets = np.zeros(len(bins), np.float32)
        if a is not None:
            self._expected_background += total(m * a)
            offsets += a[bins]
        if b is not None:
            self._expected_background += total(b)
            offsets += b[bins] / m[bins]
            self._dead_log_likelihood += total(y[dead] * np.log(np.where(b[dead] > 0, b[dead], 1)))
        self._dead_counts += total(y[dead])
        self._segment.append((bins, np.full(len(bins), self._centres_mm[tof_bin]), y[bins], m[bins], offsets))

    def end_segment(self, segment: int) -> None:
        layout = self._layout
        bins, *others = (np.concatenate(parts) for parts in zip(*self._segment, strict=True))
        views = (bins // layout.tangential_bins % len(layout.views)).astype(np.uint16)
        for column, part in zip(self._columns, (*layout.lines(segment, bins)[:2], views, *others), strict=True):
            column.append(part)
        self._segment = []

    def finish(self) -> FilledBins:
        # Joining one column at a time keeps a single spare copy in memory.
        start, end, views, tof_mm, y, m, offsets = (np.concatenate(self._columns.pop(0)) for _ in range(7))
        return FilledBins(
            self._layout, self._mult_factors, Events(start, end, tof_mm, counts=y), views, m,
            offsets if offsets.any() else None, self._expected_background, self._dead_counts, self._dead_log_likelihood,
        )  # fmt: skip


def read_bins(scan: SinogramScan, *, mixed: bool = False, progress: bool = False) -> ScanBins:
    nothing = [None] * len(scan.counts)
    terms = list(zip(scan.counts, scan.additive or nothing, nothing, strict=True))
    return _read(terms, scan.mult_factors, mixed and len(terms) > 1, progress)


def find_filled_bins(
    counts: Sinogram, mult_factors: Sinogram | None, additive: Sinogram | None, background: Sinogram | None
) -> FilledBins:
    return _read([(counts, additive, background)], mult_factors, False, False).by_class[0]


def _read(
    classes: Sequence[tuple[Sinogram, Sinogram | None, Sinogram | None]], factors: Sinogram | None, mixed: bool,
    progress: bool,
) -> ScanBins:  # fmt: skip
    """Each class has its counts, a and b."""
    layouts = [counts.layout for counts, _, _ in classes]
    if mixed and len({layout.tof_bins for layout in layouts}) > 1:
        raise InputError("mix-mlem cannot add sinograms with TOF to one without; use decomp-mlem or admm")
    collectors = [_Collector(layout, factors) for layout in [*layouts, *layouts[:mixed]]]
    factor_sums = np.zeros(1 if factors is None else factors.layout.tof_bins)
    with progress_bar("reading sinograms", len(layouts[0].segments), progress, "segment") as bar:
        for segment in range(len(layouts[0].segments)):
            m = np.ones(layouts[0].block_shape(segment), np.float32).ravel()
            for tof_bin in range(max(layout.tof_bins for layout in layouts)):
                if factors is not None and tof_bin < factors.layout.tof_bins:
                    factor_sums[tof_bin] += total(m := factors.amounts(tof_bin, segment).ravel())
                blocks = []
                for collector, sinograms in zip(collectors, classes, strict=False):
                    if tof_bin < sinograms[0].layout.tof_bins:
                        y = sinograms[0].amounts(tof_bin, segment).ravel()
                        a, b = (None if s is None else s.amounts(tof_bin, segment).ravel() for s in sinograms[1:])
                        collector.add(tof_bin, y, m, a, b)
                        blocks += [(y, a)] * mixed
                if mixed:
                    ys, additives = zip(*blocks, strict=True)
                    collectors[-1].add(
                        tof_bin, add_up(ys), m, None if additives[0] is None else add_up(additives), None
                    )
            for collector in collectors:
                collector.end_segment(segment)
            bar.update()
    found = [collector.finish() for collector in collectors]
    return ScanBins(found[: len(classes)], found[-1] if mixed else None, factor_sums)
