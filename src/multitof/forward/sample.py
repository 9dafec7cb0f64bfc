"""A sample of a scan's events and of its scanner's lines: enough for a quick image, and to compare it with the data.

List mode and sinograms look alike here, so corrections, calibration and the model check are each written once.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from multitof.errors import InputError
from multitof.forward.operator import Operator, Rows
from multitof.forward.scatter import MeasuredScatter, Scatter
from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.model.classes import ResolvedClass, timed_labels
from multitof.model.kernels import Kernel, NoTiming
from multitof.model.own_kernels import averaged_kernel, sigmas_mm
from multitof.projectors.backend import DEFAULT_BACKEND
from multitof.projectors.by_class import class_engine
from multitof.projectors.engine import Engine
from multitof.projectors.lines import LineProjector, project_lines, transmission
from multitof.projectors.profile import TofProfile, window_shares
from multitof.support.arrays import add_up, ratio
from multitof.support.sampling import FEW_ROWS, rows_by_value, spread_rows

# Voxels that are all but unseen would turn single events into spikes.
_LEAST_SEEN = 0.02
_MOST_PARTS, _BANDS = 6, ("fast", "middle", "slow")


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

    def trues(self, image: Image, classes: Sequence[ResolvedClass], detectors: Detectors) -> np.ndarray:
        """Those of all classes, within their TOF windows."""
        windows = window_shares(classes, detectors.positions_mm).items()
        return self.factors * add_up(share * project_lines(image, self.lines, *window) for window, share in windows)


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
        stretch, features: Each event's, if they have any. Their shifts have been taken off `tof_mm`.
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
    stretch: np.ndarray | None = None
    features: np.ndarray | None = None

    def rows_of(self, label: int) -> np.ndarray:
        return np.flatnonzero(self.label == label)

    def timed_parts(self) -> Iterator[tuple[ResolvedClass, np.ndarray]]:
        """The rows of each class with timing. Many classes, and events with own widths, make a few bands of widths."""
        classes, timed = self.classes, timed_labels(self.classes)
        is_recorded_alike = len({(classes[k].tof_bin_mm, classes[k].tof_window_mm) for k in timed}) == 1
        pools = len(timed) > _MOST_PARTS and is_recorded_alike
        for labels in [timed] if pools else [[label] for label in timed]:
            rows, item = np.flatnonzero(np.isin(self.label, labels)), classes[labels[0]]
            name = "all" if pools else item.name or str(labels[0])
            if not len(rows) or (self.stretch is None and not pools):
                yield replace(item, name=name), rows
                continue
            stretch = np.ones(len(self.label), np.float32) if self.stretch is None else self.stretch
            by_width = rows[np.argsort(sigmas_mm(classes, self.label[rows], stretch[rows]), kind="stable")]
            for band, part in zip(_BANDS, np.array_split(by_width, len(_BANDS)), strict=True):
                if len(part):
                    kernel = averaged_kernel(classes, self.label[part], stretch[part])
                    yield replace(item, name=f"{name}, {band} third", kernel=kernel), np.sort(part)

    def sensitivity(self, grid: ImageGrid, window: TofProfile | None = None, centre_mm: float = 0.0) -> Image:
        """Of all classes together. It is 0 where the scanner sees too little for an image."""
        image = LineProjector.of(grid, self.possible.lines, window, centre_mm).backward(self.possible.factors)
        if not (image := image * self.detectors.bore(grid)).any():
            raise InputError("the scanner has no line that crosses its own bore")
        return Image(np.where(image > _LEAST_SEEN * np.median(image[image > 0]), image, 0), grid)

    def operator(self, sensitivity: Image) -> Operator:
        """On the grid of its `sensitivity` without a TOF window, and only where that is above 0."""
        grid, whole = sensitivity.grid, sensitivity.values
        in_windows = add_up(
            share * (whole if window is None else self.sensitivity(grid, window, centre_mm).values * (whole > 0))
            for (window, centre_mm), share in window_shares(self.classes, self.detectors.positions_mm).items()
        )
        rows = Rows.of(self._engine(grid), np.arange(len(self.counts)), self.seen.factors / self.recorded_mm)
        return Operator([rows], grid, in_windows, self.counts, self.background)

    def trues_on_lines(self, image: Image) -> np.ndarray:
        """On each of the possible lines."""
        return self.possible.trues(image, self.classes, self.detectors)

    def scatter_per_mm(self, scatter: Scatter) -> np.ndarray:
        """That of each event's own class."""
        values = MeasuredScatter(scatter, self.classes).at(self.seen.pairs, self.tof_mm, self.label, self.stretch)
        return values * self.scatter_efficiency(self.seen)

    def projected(self, image: Image, moved_mm: np.ndarray) -> np.ndarray:
        """Per mm, under each event's kernel, at TOF positions that are moved."""
        engine, values = self._engine(image.grid, moved_mm), np.zeros(len(self.label), np.float32)
        values[engine.order] = engine.forward(image.values)
        return values / self.recorded_mm

    def _engine(self, grid: ImageGrid, moved_mm: np.ndarray | float = 0.0) -> Engine:
        tof_mm = self.tof_mm + np.asarray(moved_mm, np.float32)
        return class_engine(DEFAULT_BACKEND, grid, self.classes, self.seen.lines, tof_mm, self.label, self.stretch)

    @property
    def recorded_mm(self) -> np.ndarray:
        return np.array([item.recorded_mm for item in self.classes], np.float32)[self.label]

    def without_timing(self, trues: np.ndarray) -> "Sample":
        """With these counts, which hold no background."""
        untimed = self.under([NoTiming()] * len(self.classes))
        return replace(untimed, counts=trues, background=np.zeros_like(trues))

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
        names = "seen", "tof_mm", "label", "counts", "background", "stretch", "features"
        columns = {name: column[rows] for name in names if (column := getattr(self, name)) is not None}
        possible = replace(self.possible, factors=self.possible.factors * np.float32(kept))
        return replace(self, **columns, possible=possible, share=self.share * kept)

    def thinned(self, events: int) -> "Sample":
        return self if len(self.counts) <= events else self.select(spread_rows(len(self.counts), events))

    def with_lines(self, count: int) -> "Sample":
        """With at most this many of the possible lines."""
        few = self.possible[spread_rows(lines := len(self.possible.pairs), count)]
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
        like = self if self.stretch is None and self.features is None else self.select(self._rows_like(label, rng))
        return replace(
            like,
            seen=seen,
            tof_mm=tof_mm,
            label=label,
            counts=zeros,
            background=zeros,
            possible=self.possible,
            share=self.share,
        )

    def _rows_like(self, label: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each of these labels, an event that has it."""
        rows = np.zeros(len(label), int)
        for own, real in rows_by_value(self.label).items():
            rows[label == own] = rng.choice(real, np.count_nonzero(label == own))
        return rows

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
        seen = replace(self.seen, lines=lines, pairs=pairs)
        return replace(self, seen=seen, tof_mm=tof_mm, label=label, features=None)

    def attenuated(self, attenuation_per_mm: Image, *, is_in_factors: bool = False) -> "Sample":
        """The sample under another attenuation map. A sinogram's factors may hold that already."""

        def under_map(old: WeightedLines) -> WeightedLines:
            escape = transmission(attenuation_per_mm, old.lines)
            return replace(old, factors=old.factors if is_in_factors else old.efficiency * escape, escape=escape)

        seen, possible = under_map(self.seen), under_map(self.possible)
        return replace(
            self, seen=seen, possible=possible, attenuation_per_mm=attenuation_per_mm, may_be_attenuated=True
        )


def _positions_like(
    real_mm: np.ndarray, timing: ResolvedClass, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """TOF positions that are dense where the real ones are, and the inverse of their density."""
    few_mm, bin_mm = real_mm[spread_rows(len(real_mm), FEW_ROWS)], timing.tof_bin_mm or 0.0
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
