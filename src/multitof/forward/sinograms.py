"""The forward model of sinograms. Their filled bins become counted events."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from multitof.errors import InputError, warn
from multitof.forward.filled_bins import FilledBins, ScanBins, read_bins
from multitof.forward.model import ForwardModel, TermsWanted
from multitof.forward.operator import Operator, Rows
from multitof.forward.sample import Sample, WeightedLines
from multitof.forward.scatter import Scatter
from multitof.geometry.detectors import Detectors, sinogram_pairs
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.sinogram import SinogramLayout
from multitof.likelihood.counts import Block
from multitof.likelihood.events import EventTerm, Views
from multitof.likelihood.operators import masking
from multitof.likelihood.storage import Storage
from multitof.likelihood.term import DataTerm
from multitof.model.classes import ResolvedClass, given_fractions, pooled, resolve_classes
from multitof.model.kernels import Kernel, is_timed
from multitof.model.sinograms import Sinogram, SinogramScan, summed
from multitof.model.stored_events import bytes_of
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.lines import transmission
from multitof.projectors.sinogram import ALL_VIEWS, SinogramProjector
from multitof.support.arrays import add_up, ratio, to_numpy, total
from multitof.support.memory import require_memory
from multitof.support.sampling import spread_rows

_CACHED_LINES = 50_000_000
_OPERATOR_BYTES = 100


def sinogram_term(
    bins: FilledBins, grid: ImageGrid, kernel: Kernel, fraction: float, backend: Backend = DEFAULT_BACKEND, *,
    as_stir: bool = False,
) -> DataTerm:  # fmt: skip
    """The log-likelihood includes every constant but log y!, as STIR's does."""
    layout, mult_factors = bins.layout, bins.mult_factors
    projector = SinogramProjector(layout, grid, kernel, as_stir=as_stir, backend=backend)
    engine = backend.engine(grid, bins.events.lines, bins.events.tof_mm, projector.profile)

    def sensitivity(views: slice) -> np.ndarray:
        return projector.sensitivity(mult_factors, views) * np.float32(fraction)

    # The engine measures in mm and leaves out α, so the additive term is put in those units too.
    scale = np.float32(fraction * projector.voxels_per_mm)
    counts, additive = bins.events.counts, None if bins.additive is None else bins.additive / scale
    assert counts is not None
    constant_means = bins.factors * scale
    missed = np.ones(len(counts), bool)
    missed[to_numpy(engine.order)] = False
    constant_means[missed] *= 0 if additive is None else additive[missed]
    constant = total(counts * np.log(np.where(constant_means > 0, constant_means, 1)))
    term = EventTerm(
        Block.of(engine, counts=counts, additive=additive, views=bins.views),
        engine.asarray(sensitivity(ALL_VIEWS)),
        Views(len(layout.views), sensitivity),
        constant + bins.dead_log_likelihood - bins.expected_background,
    )
    return term.through(masking(engine.asarray(projector.field_of_view)))


class SinogramModel(ForwardModel):
    """STIR's model, in its units: m and a_k come with the data, and lengths are in x voxels."""

    scan: SinogramScan
    confines_activity = False

    def __init__(self, scan: SinogramScan, is_mixed: bool = False, progress: bool = False) -> None:
        super().__init__(scan, is_mixed, progress)
        self.energies, self.exam = (scan.energy_window_kev, scan.energy_resolution), scan.exam
        self.has_background, self.may_be_attenuated = scan.additive is not None, scan.mult_factors is not None
        self.views = len(scan.layout.views)

    @cached_property
    def _bins(self) -> ScanBins:
        return read_bins(self.scan, mixed=self.is_mixed, progress=self._progress)

    @cached_property
    def classes(self) -> Sequence[ResolvedClass]:
        scan, layout = self.scan, self.scan.layout
        trues = (
            0 if given_fractions(scan.classes) else self.counts - [b.expected_background for b in self._bins.by_class]
        )
        sums = self._bins.factor_sums  # Factors that fall to 0 in the outer TOF bins make a narrower window.
        reach_mm = layout.tof_bins * (layout.tof_bin_mm or 0) / 2 * (sums.mean() / sums.max() if sums.any() else 1)
        binned = partial(replace, tof_bin_mm=layout.tof_bin_mm, tof_window_mm=(-reach_mm, reach_mm))
        return [binned(c) if is_timed(c.kernel) else c for c in resolve_classes(scan.classes, trues, scan.confusion)]

    @cached_property
    def counts(self) -> np.ndarray:
        if not (counts := np.array([bins.total_counts for bins in self._bins.by_class])).any():
            raise InputError("the sinograms hold no counts")
        return counts

    @cached_property
    def detectors(self) -> Detectors:
        return Detectors.of_sinogram(self.scan.layout)

    @property
    def event_count(self) -> int:
        return sum(len(bins.events) for bins in self._bins.by_class)

    @property
    def held_bytes(self) -> float:
        return sum(bytes_of(bins.events) + bins.views.nbytes + 2 * bins.factors.nbytes for bins in self._bins.by_class)

    def field_of_view(self, grid: ImageGrid) -> np.ndarray:
        return self.scan.layout.field_of_view(grid)

    def _terms(self, wanted: TermsWanted, storage: Storage) -> tuple[list[DataTerm], float]:
        if wanted.attenuation_weighting:
            raise InputError(
                "attenuation_weighting needs list mode: a sinogram's factors do not keep attenuation apart"
            )
        filled = self._bins.by_class
        if dead_counts := sum(bins.dead_counts for bins in filled):
            warn(f"{dead_counts:,.0f} counts lie in bins whose multiplicative factor is 0, and are left out")
        parts = [(filled[label], self.classes[label]) for label in wanted.labels]
        if wanted.is_pooled:
            parts = [(self._bins.mixed or filled[0], pooled(self.classes))]
        terms = [sinogram_term(bins, wanted.grid, item.kernel, item.fraction, wanted.backend) for bins, item in parts]
        return terms, sum(term.total_counts for term in terms)

    def _operator(self, labels: list[int], grid: ImageGrid, backend: Backend) -> Operator:
        scan = self.scan
        sizes = [math.prod(counts.layout.shape) for counts in scan.counts]
        require_memory(_OPERATOR_BYTES * sum(sizes), "an operator on every bin")
        lines = _all_lines(scan.layout)
        m = np.ones((1, lines.size), np.float32) if scan.mult_factors is None else _amounts(scan.mult_factors)
        rows, sensitivities, additive = [], [], []
        for label, (counts, item) in enumerate(zip(scan.counts, self.classes, strict=True)):
            layout = counts.layout
            factors = np.broadcast_to(m, (layout.tof_bins, lines.size))
            additive.append(factors * (0 if scan.additive is None else _amounts(scan.additive[label])))
            if label not in labels:
                continue
            projector = SinogramProjector(layout, grid, item.kernel, backend=backend)
            sensitivities.append(projector.sensitivity(scan.mult_factors) * np.float32(item.fraction))
            tof_bin, line = np.nonzero(factors)
            live = lines._replace(pairs=np.column_stack([line, line]).astype(np.int32))
            tof_mm = layout.tof_centres_mm().astype(np.float32)[tof_bin]
            engine = backend.own_engine(grid, live, tof_mm, projector.profile)
            places = sum(sizes[:label]) + tof_bin * lines.size + line
            rows.append(Rows.of(engine, places, factors[tof_bin, line] * item.fraction * projector.voxels_per_mm))
        all_counts = np.concatenate([_amounts(counts) for counts in scan.counts], axis=None)
        return Operator(rows, grid, add_up(sensitivities), all_counts, np.concatenate(additive, axis=None), backend)

    def sample(self, events: int, lines: int) -> Sample:
        scan, rng, parts = self.scan, np.random.default_rng(0), []
        if not self.event_count:
            raise InputError("the sinograms hold no counts")
        share, voxels_per_mm = min(1.0, events / self.event_count), 1 / scan.grid.voxel_size[2]
        for label, (bins, item) in enumerate(zip(self._bins.by_class, self.classes, strict=True)):
            rows = spread_rows(len(bins.events), math.ceil(share * len(bins.events)), rng)
            drawn, m = bins.events[rows], bins.factors[rows]
            additive = 0 if bins.additive is None else bins.additive[rows]
            background = m * additive * np.float32(1 / self._bin_extent(label))
            factors, labels = m * np.float32(item.fraction * voxels_per_mm), np.full(len(rows), label, np.uint8)
            parts.append((drawn.start, drawn.end, factors, drawn.tof_mm, labels, drawn.counts, background))
        start, end, factors, tof_mm, labels, counts, background = map(np.concatenate, zip(*parts, strict=True))
        seen, possible = self._weighted(start, end, factors), self._drawn_lines(lines, share * voxels_per_mm, rng)
        sample = Sample(self.detectors, self.classes, seen, tof_mm, labels, counts, background, possible, share)
        if scan.attenuation_per_mm is None:
            return replace(sample, may_be_attenuated=self.may_be_attenuated)
        return sample.attenuated(scan.attenuation_per_mm, is_in_factors=True)

    def _bin_extent(self, label: int) -> float:
        """A TOF bin's width in mm or, for a class without timing, its share of the line."""
        item = self.classes[label]
        return item.recorded_mm if is_timed(item.kernel) else 1 / self.scan.counts[label].layout.tof_bins

    def _weighted(self, start: np.ndarray, end: np.ndarray, factors: np.ndarray) -> WeightedLines:
        return WeightedLines.unattenuated(lines := Lines(start, end), sinogram_pairs(self.scan.layout, lines), factors)

    def _drawn_lines(self, wanted: int, scale: float, rng: np.random.Generator) -> WeightedLines:
        layout, factors, parts = self.scan.layout, self.scan.mult_factors, []
        for segment in range(len(layout.segments)):
            size = math.prod(layout.block_shape(segment))
            bins = spread_rows(size, math.ceil(wanted * size / math.prod(layout.shape[1:])), rng)
            m = np.ones(len(bins)) if factors is None else factors.amounts(layout.tof_bins // 2, segment).ravel()[bins]
            parts.append((*layout.lines(segment, bins[m > 0])[:2], m[m > 0] * (scale * size / len(bins))))
        return self._weighted(*map(np.concatenate, zip(*parts, strict=True)))

    def with_scatter(self, scatter: Scatter) -> SinogramScan:
        """STIR places scatter before the attenuation. Its blocks are computed as they are read."""
        scan, layout = self.scan, self.scan.layout

        @lru_cache(maxsize=max(1, _CACHED_LINES // math.prod(layout.block_shape(0))))
        def lines_of(segment: int) -> tuple[np.ndarray, np.ndarray]:
            assert scan.attenuation_per_mm is not None
            lines = layout.lines(segment, np.arange(math.prod(layout.block_shape(segment))))
            escape = transmission(scan.attenuation_per_mm, lines)
            return sinogram_pairs(layout, lines), ratio(1 / scan.grid.voxel_size[2], escape)

        def sinogram(label: int) -> Sinogram:
            measured = scatter.through(self.classes[label].kernel, self.classes[label].tof_bin_mm)
            own, scale = scan.counts[label].layout, np.float32(self.classes[label].fraction * self._bin_extent(label))

            def block(tof_bin: int, segment: int) -> np.ndarray:
                pairs, factors = lines_of(segment)
                values = measured.at(pairs, np.full(len(pairs), own.tof_centres_mm()[tof_bin])) * factors * scale
                return values.reshape(layout.block_shape(segment))

            added = Sinogram(own, block, "the scatter")
            return added if scan.additive is None else summed([added, scan.additive[label]])

        return replace(scan, additive=[sinogram(label) for label in range(len(scan.counts))])

    def without_background(self) -> SinogramScan:
        return replace(self.scan, additive=None)


def _all_lines(layout: SinogramLayout) -> Lines:
    """In the order of one TOF bin."""
    segments = [layout.lines(s, np.arange(math.prod(layout.block_shape(s)))) for s in range(len(layout.segments))]
    return Lines(np.concatenate([each.starts for each in segments]), np.concatenate([each.ends for each in segments]))


def _amounts(sinogram: Sinogram) -> np.ndarray:
    """As (TOF bin, line)."""
    return Sinogram(sinogram.layout, sinogram.amounts).to_array().reshape(sinogram.layout.tof_bins, -1)
