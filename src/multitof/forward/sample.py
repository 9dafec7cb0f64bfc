"""A sample of a scan's events and of its scanner's lines: enough for a quick image, and to compare it with the data.

List mode and sinograms look alike here, so corrections, calibration and the model check are each written once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import Image
from multitof.geometry.lines import Lines
from multitof.model.classes import ResolvedClass, timed_labels
from multitof.model.kernels import Kernel
from multitof.projectors.lines import transmission
from multitof.support.arrays import ratio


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

    @classmethod
    def unattenuated(cls, lines: Lines, pairs: np.ndarray, factors: np.ndarray) -> "WeightedLines":
        return cls(lines, pairs, factors.astype(np.float32), np.ones(len(pairs), np.float32))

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
        may_be_attenuated: Whether the factors hold a map's attenuation, or are a sinogram's own.
        lost_share: The part of the events that lie on pairs without any efficiency, and were left out.
        scatter_gain: For pairs of detectors, their efficiency for scatter over that for trues.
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
    may_be_attenuated: bool = False
    lost_share: float = 0.0
    scatter_gain: Callable[[np.ndarray], np.ndarray | float] = lambda _: 1.0

    def rows_of(self, label: int) -> np.ndarray:
        return np.flatnonzero(self.label == label)

    def under(self, kernels: Sequence[Kernel]) -> "Sample":
        return replace(
            self, classes=[replace(c, kernel=kernel) for c, kernel in zip(self.classes, kernels, strict=True)]
        )

    def scatter_efficiency(self, weighted: WeightedLines) -> np.ndarray:
        """The counts for the values of a scatter table."""
        return weighted.efficiency * self.scatter_gain(weighted.pairs)

    def select(self, rows: np.ndarray) -> "Sample":
        """Some of the events, picked without regard to their lines."""
        kept = self.counts[rows].sum(dtype=float) / (self.counts.sum(dtype=float) or 1)
        columns = {name: getattr(self, name)[rows] for name in ("seen", "tof_mm", "label", "counts", "background")}
        possible = replace(self.possible, factors=self.possible.factors * np.float32(kept))
        return replace(self, **columns, possible=possible, share=self.share * kept)

    def thinned(self, events: int) -> "Sample":
        rng = np.random.default_rng(0)
        return self if len(self.counts) <= events else self.select(spread_rows(len(self.counts), events, rng))

    def with_lines(self, count: int) -> "Sample":
        """With at most this many of the possible lines."""
        few = self.possible[spread_rows(lines := len(self.possible.pairs), count, np.random.default_rng(0))]
        return replace(self, possible=replace(few, factors=few.factors * np.float32(lines / len(few.pairs))))

    def probes(self, count: int) -> "Sample":
        """Made-up events on the possible lines, over all classes and the TOF positions that the real ones span.

        Each one's factor stands for its share of all those. So any counts per mm, summed over them, give a total.
        """
        rng, lines = np.random.default_rng(0), len(self.possible.pairs)
        seen = self.possible[np.resize(spread_rows(lines, count, rng), count)]
        shares = np.array([item.fraction for item in self.classes])
        label = rng.choice(len(shares), count, p=shares / shares.sum()).astype(np.uint8)
        tof_mm, extent = np.zeros(count, np.float32), np.full(count, lines / count, np.float32)
        for k in timed_labels(self.classes):
            if len(real_mm := self.tof_mm[self.rows_of(k)]):
                own = np.flatnonzero(label == k)
                tof_mm[own], widths_mm = _positions_like(real_mm, self.classes[k], len(own), rng)
                extent[own] *= widths_mm
        seen, zeros = replace(seen, factors=seen.factors * extent), np.zeros(count, np.float32)
        return replace(self, seen=seen, tof_mm=tof_mm, label=label, counts=zeros, background=zeros)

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


def spread_rows(count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """One row at random from each of `wanted` equal stretches, since a fixed stride could follow a file's order."""
    if count <= wanted:
        return np.arange(count)
    edges = np.arange(wanted + 1) * count // wanted
    return rng.integers(edges[:-1], edges[1:])


def _positions_like(
    real_mm: np.ndarray, timing: ResolvedClass, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """TOF positions that are dense where the real ones are, and the inverse of their density."""
    few_mm, bin_mm = real_mm[:: 1 + len(real_mm) // 20_000], timing.tof_bin_mm or 0.0
    # Events may be listed from one end, and the possible lines are not.
    few_mm = np.concatenate([few_mm, -few_mm]) + bin_mm * rng.uniform(-0.5, 0.5, 2 * len(few_mm))
    edges_mm = np.quantile(few_mm, (1 - np.cos(np.linspace(0, np.pi, 25))) / 2).clip(
        *timing.tof_window_mm or (-np.inf, np.inf)
    )
    part, widths_mm = rng.integers(len(edges_mm) - 1, size=count), np.diff(edges_mm)
    drawn_mm = edges_mm[part] + widths_mm[part] * rng.random(count)
    if bin_mm:
        drawn_mm = real_mm[0] + bin_mm * np.rint((drawn_mm - real_mm[0]) / bin_mm)
    return drawn_mm, widths_mm[part] * len(widths_mm)
