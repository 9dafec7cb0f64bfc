"""The forward model of list mode."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from multitof.errors import InputError, warn
from multitof.forward.groups import Groups
from multitof.forward.model import ForwardModel, TermsWanted
from multitof.forward.operator import Operator, Rows
from multitof.forward.sample import Sample, WeightedLines
from multitof.forward.scatter import MeasuredScatter, Scatter
from multitof.geometry.detectors import Detectors, bore_of
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import class_gains, pair_efficiencies
from multitof.likelihood.counts import Block
from multitof.likelihood.events import EventTerm
from multitof.likelihood.operators import masking
from multitof.likelihood.storage import Storage
from multitof.likelihood.term import Problem
from multitof.model.classes import (
    ResolvedClass,
    all_detector_kinds,
    are_recorded,
    are_timed,
    common_window_mm,
    line_background,
    pooled,
    pooled_kernel,
    resolve_classes,
    timed_labels,
)
from multitof.model.events import Events, chunks_of, has_column
from multitof.model.kernels import NoTiming, is_timed
from multitof.model.own_kernels import classes_of_events, stretches_of
from multitof.model.scan import Scan
from multitof.model.stored_events import block_readers, blocks_of, bytes_of, with_columns
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.by_class import class_engine
from multitof.projectors.engine import Engine
from multitof.projectors.lines import transmission
from multitof.projectors.profile import window_profile
from multitof.projectors.sensitivity import sensitivity_image
from multitof.support.arrays import ratio, total
from multitof.support.memory import require_memory
from multitof.support.sampling import rows_by_value, spread_rows

_MAX_DRAWS_PER_LINE = 200
# A ray and each column of an event, with their copies in splits and subsets.
_RAY_BYTES, _COLUMN_BYTES = 32, 12
_OPERATOR_BYTES = 50


class ListModeModel(ForwardModel):
    """m α is a pair's efficiency × the class's fraction × the calibration × the transmission, inside the TOF window.

    The background is in counts per mm of TOF position, or on the whole line for a class without timing.
    """

    scan: Scan
    confines_activity = True

    def __init__(self, scan: Scan, is_mixed: bool = False, progress: bool = False) -> None:
        super().__init__(scan, is_mixed, progress)
        self.listed = scan
        self.has_background = has_column(scan.events, "background")
        self.energies = scan.scanner.energy_window_kev, scan.scanner.energy_resolution
        self.may_be_attenuated = scan.attenuation_per_mm is not None

    @cached_property
    def classes(self) -> Sequence[ResolvedClass]:
        return resolve_classes(self.scan.classes, self.counts, self.scan.confusion)

    @cached_property
    def recorded_classes(self) -> Sequence[ResolvedClass]:
        """With the kernels that their TOF positions have as they were recorded, whatever each event's own."""
        return classes_of_events(self.classes, self.scan.events, shifted=True)

    @cached_property
    def counts(self) -> np.ndarray:
        if not (counts := self.scan.events.counts_per_label(len(self.scan.classes))).any():
            raise InputError("the scan holds no events")
        return counts

    @cached_property
    def detectors(self) -> Detectors:
        return Detectors.of_scanner(self.scan.scanner)

    @property
    def event_count(self) -> int:
        return len(self.scan.events)

    @property
    def held_bytes(self) -> float:
        return sum(map(bytes_of, filter(None, [self.scan.events, self.scan.delayeds])))

    def field_of_view(self, grid: ImageGrid) -> np.ndarray:
        return bore_of(self.scan.scanner, grid)

    def efficiencies(self, pairs: np.ndarray, label: np.ndarray | None = None, *, flat: bool = False) -> np.ndarray:
        """m α without attenuation, for each pair's label or for all classes. Scatter sees the crystals as `flat`."""
        scanner = self.scan.scanner.flattened() if flat else self.scan.scanner
        if label is None or not all_detector_kinds(self.scan.classes):
            values = pair_efficiencies(scanner, pairs, all_detector_kinds(self.scan.classes))
        else:
            values = np.empty(len(pairs), np.float32)
            for own, rows in rows_by_value(label).items():
                values[rows] = pair_efficiencies(scanner, pairs[rows], self.classes[own].detector_kinds)
        if label is not None:
            values *= class_gains(scanner, pairs, label, np.array([item.fraction for item in self.classes]))
            values *= np.array([item.efficiency_share for item in self.classes], np.float32)[label]
        return values * np.float32(self.scan.calibration)

    def transmission(self, lines: Lines, backend: Backend = DEFAULT_BACKEND) -> np.ndarray:
        attenuation = self.scan.attenuation_per_mm
        return np.ones(lines.size, np.float32) if attenuation is None else transmission(attenuation, lines, backend)

    def weighted(self, pairs: np.ndarray) -> WeightedLines:
        """The lines between pairs of crystals, for all classes together."""
        lines = Lines(self.scan.scanner.positions_mm, self.scan.scanner.positions_mm, pairs)
        escape = self.transmission(lines)
        return WeightedLines(lines, pairs, self.efficiencies(pairs) * escape, escape)

    def is_covered(self, events: Events) -> np.ndarray:
        """Marks the events that the sensitivity covers. Any others would bias the image."""
        covered = np.empty(len(events), bool)
        for rows, part in chunks_of(events):
            covered[rows] = are_recorded(self.classes, part.label, part.tof_mm)
            if part.crystals is not None or part.background is not None:  # Mere points need no slow search.
                covered[rows] &= self.efficiencies(self.scan.crystal_pairs(part), part.label) > 0
        return covered

    def _factors(self, events: Events, escape: np.ndarray) -> np.ndarray:
        """The true counts per mm of TOF position, over the engine's projection."""
        recorded_mm = np.array([item.recorded_mm for item in self.classes], np.float32)[events.label]
        return self.efficiencies(self.scan.crystal_pairs(events), events.label) * escape / recorded_mm

    def _engine(self, events: Events, grid: ImageGrid, backend: Backend) -> Engine:
        tof_mm = self.scan.synchronised(events).tof_mm
        return class_engine(
            backend, grid, self.classes, events.lines, tof_mm, events.label, stretches_of(self.classes, events)
        )

    def own_background(self, events: Events) -> np.ndarray:
        """The part of each event's background that belongs to its own class."""
        self.scan.check_background()
        if events.class_background is not None:
            return events.class_background
        if events.background is None:
            return np.zeros(len(events), np.float32)
        own = events.background * np.array([self._background_share(item) for item in self.classes], "f4")[events.label]
        if self.scan.scanner.class_factors is not None:
            shares = np.array([item.background_share for item in self.classes])
            own *= class_gains(self.scan.scanner, self.scan.crystal_pairs(events), events.label, shares)
        return own

    def _background_share(self, timing: ResolvedClass) -> float:
        if is_timed(timing.kernel) or not timed_labels(self.classes):
            return timing.background_share
        if timing.tof_window_mm is None:
            raise InputError(
                f"the class {timing.name} without timing needs tof_window_mm to take its share of a background per mm"
            )
        return timing.background_share * (timing.tof_window_mm[1] - timing.tof_window_mm[0])

    def problem(self, grid: ImageGrid, *arguments: Any, **options: Any) -> Problem:
        problem, bore = super().problem(grid, *arguments, **options), self.field_of_view(grid)
        mask = problem.on_device(bore.astype(np.float32))
        return problem if bore.all() else replace(problem.through(masking(mask)), bore=mask)

    def _terms(self, wanted: TermsWanted, storage: Storage) -> tuple[Sequence[EventTerm], float]:
        scan = self.scan
        scan.check_background()
        self._warn_if_uncorrected()
        wanted = replace(wanted, attenuation_weighting=wanted.attenuation_weighting and self.may_be_attenuated)
        # A job may go to another machine, so it holds no events but its own.
        bare = ListModeModel(scan.without_events())
        bare.classes, recorded = self.classes, self.recorded_classes
        groups = Groups.of(self.classes, wanted.labels, scan.events, 1 if wanted.is_pooled else wanted.groups)
        if wanted.is_pooled:
            bare.classes = [pooled([recorded[label] for label in wanted.labels])]
            recorded = [replace(item, tof_window_mm=bare.classes[0].tof_window_mm) for item in recorded]
        sensitivities = self._sensitivities(wanted, recorded, groups.shares, storage)
        jobs = [partial(bare._prepare, read, wanted, groups) for read in block_readers(scan.events)]
        columns = self.has_background + has_column(scan.events, "counts") + 2 * wanted.attenuation_weighting
        block_bytes = (_RAY_BYTES + _COLUMN_BYTES * columns) * len(scan.events) / len(jobs)
        counts, tallies = storage.counts(jobs, block_bytes, self._progress)
        usable, uncovered = tallies.sum(axis=0)
        if uncovered:
            warn(
                f"{uncovered:,.0f} events lie on dead crystals, on pairs that are not in coincidence or outside the "
                "TOF window, and are left out"
            )
        return list(map(EventTerm, counts, map(wanted.backend.on_device, sensitivities))), float(usable)

    def _warn_if_uncorrected(self) -> None:
        if has_column(self.scan.events, "features") and not timed_labels(self.scan.classes):
            warn("the scan has features but no timing yet, so its times are not used; run multitof calibrate on it")
        if self.scan.delayeds is not None and not self.has_background:
            warn(
                f"the scan has {len(self.scan.delayeds):,} delayeds but no corrections, so its randoms and scatter "
                "will show as activity; run multitof correct on it first"
            )

    def _operator(self, labels: list[int], grid: ImageGrid, backend: Backend) -> Operator:
        size = len(self.scan.events)
        self._warn_if_uncorrected()
        require_memory(_OPERATOR_BYTES * size, "the operator")
        rows, (counts, additive) = [], np.ones((2, size), np.float32)
        for block in blocks_of(size):
            events = self.scan.events[block]
            additive[block] = self.own_background(events)
            if events.counts is not None:
                counts[block] = events.counts
            places = np.flatnonzero(self.is_covered(events))
            events = events[places]
            factors = self._factors(events, self.transmission(events.lines, backend))
            rows.append(Rows.of(self._engine(events, grid, backend), block.start + places, factors))
        wanted, shares = TermsWanted(labels, False, None, grid, backend, False), np.ones((1, len(self.classes)))
        (sensitivity,) = self._sensitivities(wanted, self.recorded_classes, shares, Storage())
        return Operator(rows, grid, sensitivity, counts, additive, backend)

    def _prepare(
        self, read: Callable[[], Events], wanted: TermsWanted, groups: Groups
    ) -> tuple[list[Block], np.ndarray]:
        """A `Job`. Its numbers are the counts that a block holds, and the events that were not covered."""
        events = read()
        if wanted.is_pooled:
            events = events.replace(label=None, shift_ps=None, fwhm_ps=None, class_background=None)
        parts: Iterable[Events] = [events]
        if len(groups.shares) > 1:
            group = groups.index_of(self.classes, events)
            parts = (events[group == index] for index in range(len(groups.shares)))
        blocks, tallies = zip(*(self._block(part, wanted) for part in parts), strict=True)
        return list(blocks), np.array(tallies, float)

    def _block(self, events: Events, wanted: TermsWanted) -> tuple[Block, tuple[float, int]]:
        covered = self.is_covered(events)
        if uncovered := len(events) - int(np.count_nonzero(covered)):
            events = events[covered]
        additive = weights = None
        if wanted.attenuation_weighting or self.has_background:
            escape = self.transmission(events.lines, wanted.backend)
            weights = ratio(1.0, escape) if wanted.attenuation_weighting else None
            if self.has_background:
                additive = ratio(self.own_background(events), self._factors(events, escape))
        engine = self._engine(events, wanted.grid, wanted.backend)
        block = Block.of(engine, counts=events.counts, additive=additive, weights=weights)
        return block, (len(engine) if block.counts is None else total(block.counts), uncovered)

    def _sensitivities(
        self, wanted: TermsWanted, classes: Sequence[ResolvedClass], shares: np.ndarray, storage: Storage
    ) -> list[np.ndarray]:
        """For terms that hold these `shares` of the classes. Most classes differ only by their fractions."""
        scan, labels_of = self.scan, defaultdict(list)
        for label in wanted.labels:
            labels_of[window_profile(classes[label], scan.scanner.positions_mm), classes[label].detector_kinds].append(
                label
            )
        factors = shares * [item.efficiency_share * scan.calibration for item in classes]
        attenuation, totals = None if wanted.attenuation_weighting else scan.attenuation_per_mm, [0] * len(shares)
        for labels in labels_of.values():
            model = scan.scanner, wanted.grid, attenuation, classes[labels[0]]
            image = sensitivity_image(
                *model, progress=self._progress, add_shares=storage.add_shares, backend=wanted.backend
            )
            totals = [old + image * np.float32(row[labels].sum()) for old, row in zip(totals, factors, strict=True)]
        return cast(list[np.ndarray], totals)

    def sample(self, events: int, lines: int) -> Sample:
        scan, rng = self.scan, np.random.default_rng(0)
        drawn = scan.events[spread_rows(len(scan.events), events, rng)]
        pairs, share = scan.crystal_pairs(drawn), len(drawn) / len(scan.events)
        factors = self.efficiencies(pairs, drawn.label)
        kept = np.flatnonzero((factors > 0) & are_recorded(self.classes, drawn.label, drawn.tof_mm))
        drawn = scan.synchronised(drawn[kept])
        sample = Sample(
            self.detectors, self.classes, WeightedLines.unattenuated(drawn.lines, pairs[kept], factors[kept]),
            drawn.tof_mm, drawn.label, np.ones(len(drawn), np.float32) if drawn.counts is None else drawn.counts,
            self.own_background(drawn), self._drawn_lines(lines, share, rng), share,
            lost_share=float(np.mean(factors == 0)), scatter_gain=self._scatter_gain,
            stretch=stretches_of(self.classes, drawn), features=drawn.feature_table,
        )  # fmt: skip
        return sample if scan.attenuation_per_mm is None else sample.attenuated(scan.attenuation_per_mm)

    def _drawn_lines(self, wanted: int, share: float, rng: np.random.Generator) -> WeightedLines:
        crystals, positions_mm = self.scan.scanner.crystals, self.scan.scanner.positions_mm
        parts: list[tuple[np.ndarray, np.ndarray]] = []
        drawn, batch = 0, wanted // 2 + 1
        while sum(len(pairs) for pairs, _ in parts) < 0.9 * wanted and drawn < _MAX_DRAWS_PER_LINE * wanted:
            # Each crystal starts as many lines as any other, which evens the noise.
            starts = (drawn + np.arange(batch)) % crystals
            pairs = np.column_stack([starts, rng.integers(crystals, size=batch)]).astype(np.int32)
            factors = pair_efficiencies(self.scan.scanner, pairs, all_detector_kinds(self.classes))
            parts.append((pairs[factors > 0], factors[factors > 0]))
            drawn += batch
        pairs, factors = map(np.concatenate, zip(*parts, strict=True))
        scale = crystals**2 / 2 / drawn * self.scan.calibration * share
        return WeightedLines.unattenuated(Lines(positions_mm, positions_mm, pairs), pairs, factors * scale)

    def _scatter_gain(self, pairs: np.ndarray) -> np.ndarray | float:
        deep = self.scan.scanner
        return 1.0 if deep.boxes is None else ratio(*(pair_efficiencies(s, pairs) for s in (deep.flattened(), deep)))

    def with_scatter(self, scatter: Scatter) -> Scan:
        scan, fractions = self.scan, np.array([item.fraction or 1 for item in self.classes], np.float32)
        of_class, on_lines = MeasuredScatter(scatter, self.classes), scatter.summed(common_window_mm(self.classes))
        # Mix MLEM cannot take classes with and without timing together, and needs no sum of them.
        of_all = scatter.through(pooled_kernel(self.recorded_classes) if are_timed(self.classes).all() else NoTiming())

        def backgrounds(events: Events) -> dict[str, np.ndarray | None]:
            pairs, tof_mm = scan.crystal_pairs(events), scan.synchronised(events).tof_mm
            randoms, efficiencies = self.own_background(events), self.efficiencies(pairs, events.label, flat=True)
            own = randoms + of_class.at(pairs, tof_mm, events.label, stretches_of(self.classes, events)) * efficiencies
            efficiencies /= fractions[events.label]
            everyone = of_all.at(pairs, scan.synchronised(events.replace(shift_ps=None)).tof_mm) * efficiencies
            whole: np.ndarray | None = on_lines.at(pairs, np.zeros_like(tof_mm)) * efficiencies
            if events.background is not None:
                everyone += events.background
                whole = None if (given := line_background(self.classes, events)) is None else whole + given
            return {
                "background": np.maximum(everyone, own) if len(self.classes) > 1 else everyone,
                "class_background": own,
                "class_randoms": None if events.time_s is None else randoms,
                "line_background": whole,
            }

        return replace(scan, events=with_columns(scan.events, backgrounds))

    def without_background(self) -> Scan:
        return replace(self.scan, events=self.scan.events.replace(background=None))
