"""The forward model of list mode."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from multitof.errors import InputError, warn
from multitof.forward.model import ForwardModel, Scatter, Wanted
from multitof.forward.operator import Rows, System
from multitof.forward.sample import Sample, WeightedLines, spread_rows
from multitof.geometry.detectors import Detectors, bore_of
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import class_gains, pair_efficiencies
from multitof.geometry.scanner import Scanner
from multitof.likelihood.counts import Block
from multitof.likelihood.events import EventTerm
from multitof.likelihood.keeper import Keeper
from multitof.likelihood.operators import masking
from multitof.likelihood.term import Problem
from multitof.model.classes import ResolvedClass, all_detector_kinds, pooled, resolve_classes, timed_labels
from multitof.model.events import Events, chunks_of, has_column
from multitof.model.kernels import is_timed
from multitof.model.scan import Scan, crystal_hits
from multitof.model.stored_events import block_readers, blocks_of, bytes_of, with_columns
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.engine import Engine
from multitof.projectors.lines import transmission
from multitof.projectors.profile import profile_of
from multitof.projectors.sensitivity import sensitivity_image
from multitof.support.arrays import add_up, ratio, total
from multitof.support.memory import require_memory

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
        self.has_background = has_column(scan.events, "background")
        self.energies = scan.scanner.energy_window_kev, scan.scanner.energy_resolution
        self.may_be_attenuated = scan.attenuation_per_mm is not None

    @cached_property
    def classes(self) -> Sequence[ResolvedClass]:
        return resolve_classes(self.scan.classes, self.counts, self.scan.confusion)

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

    def efficiencies(self, pairs: np.ndarray, timing: ResolvedClass | None = None, *, flat: bool = False) -> np.ndarray:
        """m α without attenuation, by default of all classes together. Scatter sees the crystals as `flat`."""
        scanner = self.scan.scanner.flattened() if flat else self.scan.scanner
        efficiencies = pair_efficiencies(scanner, pairs, all_detector_kinds([timing] if timing else self.scan.classes))
        if scanner.class_factors is not None and (labels := [k for k, c in enumerate(self.classes) if c is timing]):
            efficiencies *= class_gains(scanner, pairs, labels[0], np.array([c.fraction for c in self.classes]))
        return efficiencies * np.float32(timing.efficiency_share if timing else 1) * np.float32(self.scan.calibration)

    def transmission(self, lines: Lines, backend: Backend = DEFAULT_BACKEND) -> np.ndarray | float:
        attenuation = self.scan.attenuation_per_mm
        return 1.0 if attenuation is None else transmission(attenuation, lines, backend)

    def is_covered(self, events: Events, timing: ResolvedClass) -> np.ndarray:
        """Marks the events that the sensitivity covers. Any others would bias the image."""
        covered = np.empty(len(events), bool)
        for rows, part in chunks_of(events):
            covered[rows] = timing.records(part.tof_mm)
            if part.crystals is not None or part.background is not None:  # Mere points need no slow search.
                covered[rows] &= self.efficiencies(self.scan.crystal_pairs(part), timing) > 0
        return covered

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

    def _terms(self, wanted: Wanted, keeper: Keeper) -> tuple[Sequence[EventTerm], float]:
        scan = self.scan
        scan.check_background()
        self._warn_if_uncorrected()
        wanted = replace(wanted, attenuation_weighting=wanted.attenuation_weighting and self.may_be_attenuated)
        sensitivities = [
            add_up(self._sensitivity(wanted, item, timing.tof_window_mm, keeper) for item in members)
            for timing, members in self._groups(wanted)
        ]
        # A job may go to another machine, so it holds no events but its own.
        bare = ListModeModel(replace(scan, events=scan.events[:0], delayeds=None))
        bare.classes = self.classes
        jobs = [partial(bare._prepare, read, wanted) for read in block_readers(scan.events)]
        columns = self.has_background + has_column(scan.events, "counts") + 2 * wanted.attenuation_weighting
        block_bytes = (_RAY_BYTES + _COLUMN_BYTES * columns) * len(scan.events) / len(jobs)
        counts, tallies = keeper.counts(jobs, block_bytes, self._progress)
        usable, uncovered = tallies.sum(axis=0)
        if uncovered:
            warn(
                f"{uncovered:,.0f} events lie on dead crystals, on pairs that are not in coincidence or outside the "
                "TOF window, and are left out"
            )
        return list(map(EventTerm, counts, map(wanted.backend.on_device, sensitivities))), float(usable)

    def _warn_if_uncorrected(self) -> None:
        if self.scan.delayeds is not None and not self.has_background:
            warn(
                f"the scan has {len(self.scan.delayeds):,} delayeds but no corrections, so its randoms and scatter "
                "will show as activity; run multitof correct on it first"
            )

    def _system(self, wanted: Wanted) -> System:
        scan, classes = self.scan, {label: self.classes[label] for label in wanted.labels}
        self._warn_if_uncorrected()
        require_memory(_OPERATOR_BYTES * len(scan.events), "the operator")
        rows, (counts, additive) = [], np.ones((2, len(scan.events)), np.float32)
        for block in blocks_of(len(scan.events)):
            events = scan.events[block]
            additive[block] = self.own_background(events)
            if events.counts is not None:
                counts[block] = events.counts
            for label, timing in classes.items():
                places = np.flatnonzero(events.label == label)
                places = places[self.is_covered(events[places], timing)]
                own = events[places]
                factors = self.efficiencies(scan.crystal_pairs(own), timing) * self.transmission(
                    own.lines, wanted.backend
                )
                engine = self._engine(own, timing, wanted)
                rows.append(Rows.of(engine, block.start + places, factors / np.float32(timing.recorded_mm)))
        sensitivity = add_up(self._sensitivity(wanted, item, item.tof_window_mm, Keeper()) for item in classes.values())
        return System(rows, sensitivity, counts, additive)

    def _engine(self, events: Events, timing: ResolvedClass, wanted: Wanted) -> Engine:
        profile = profile_of(timing.kernel, timing.tof_bin_mm)
        return wanted.backend.engine(wanted.grid, self.scan.synchronised(events), profile)

    def _groups(self, wanted: Wanted) -> list[tuple[ResolvedClass, list[ResolvedClass]]]:
        """Each term's timing, and its classes."""
        members = [self.classes[label] for label in wanted.labels]
        return [(pooled(members), members)] if wanted.is_pooled else [(item, [item]) for item in members]

    def _prepare(self, read: Callable[[], Events], wanted: Wanted) -> tuple[list[Block], np.ndarray]:
        """A `Job`. Its numbers are the counts that a block holds, and the events that were not covered."""
        events, groups = read(), self._groups(wanted)
        is_whole = wanted.is_pooled or len(self.classes) == 1
        parts = [events] if is_whole else (events[events.label == label] for label in wanted.labels)
        made = [self._block(part, timing, wanted) for part, (timing, _) in zip(parts, groups, strict=True)]
        return [block for block, _ in made], np.array([tally for _, tally in made], float)

    def _block(self, events: Events, timing: ResolvedClass, wanted: Wanted) -> tuple[Block, tuple[float, int]]:
        scan, is_weighted = self.scan, wanted.attenuation_weighting
        if uncovered := len(events) - int(np.count_nonzero(covered := self.is_covered(events, timing))):
            events = events[covered]
        escape = self.transmission(events.lines, wanted.backend) if is_weighted or self.has_background else 1.0
        additive, weights = None, ratio(1.0, escape) if is_weighted else None
        if events.background is not None:
            background = events.background if wanted.is_pooled else self.own_background(events)
            additive = timing.additive(background, self.efficiencies(scan.crystal_pairs(events), timing) * escape)
        engine = self._engine(events, timing, wanted)
        block = Block.of(engine, counts=events.counts, additive=additive, weights=weights)
        return block, (len(engine) if block.counts is None else total(block.counts), uncovered)

    def _sensitivity(
        self, wanted: Wanted, timing: ResolvedClass, window_mm: tuple[float, float] | None, keeper: Keeper
    ) -> np.ndarray:
        scan, timing = self.scan, replace(timing, tof_window_mm=window_mm)
        attenuation = None if wanted.attenuation_weighting else scan.attenuation_per_mm
        model = scan.scanner, wanted.grid, attenuation, timing
        image = sensitivity_image(*model, progress=self._progress, add_shares=keeper.add_shares, backend=wanted.backend)
        return image * np.float32(timing.efficiency_share * scan.calibration)

    def sample(self, events: int, lines: int) -> Sample:
        scan, classes, rng = self.scan, self.classes, np.random.default_rng(0)
        drawn = scan.events[spread_rows(len(scan.events), events, rng)]
        pairs, share = scan.crystal_pairs(drawn), len(drawn) / len(scan.events)
        factors, in_window = np.zeros(len(drawn), np.float32), np.zeros(len(drawn), bool)
        for label, item in enumerate(classes):
            rows = np.flatnonzero(drawn.label == label)
            factors[rows], in_window[rows] = self.efficiencies(pairs[rows], item), item.records(drawn.tof_mm[rows])
        kept = np.flatnonzero((factors > 0) & in_window)
        drawn = scan.synchronised(drawn[kept])
        sample = Sample(
            self.detectors, classes, WeightedLines.unattenuated(drawn.lines, pairs[kept], factors[kept]), drawn.tof_mm,
            drawn.label, np.ones(len(drawn), np.float32) if drawn.counts is None else drawn.counts,
            self.own_background(drawn), self._drawn_lines(lines, share, rng), share,
            lost_share=float(np.mean(factors == 0)), scatter_gain=self._scatter_gain,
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
        scan, of_all, of_class = self.scan, scatter.of_all(), list(map(scatter.of_class, range(len(self.classes))))

        def backgrounds(events: Events) -> dict[str, np.ndarray | None]:
            own = (randoms := self.own_background(events)).copy()
            everyone = np.zeros_like(own) if events.background is None else events.background.copy()
            for label, item in enumerate(self.classes):
                part = events[rows := np.flatnonzero(events.label == label)]
                pairs, tof_mm = scan.crystal_pairs(part), scan.synchronised(part).tof_mm
                efficiencies = self.efficiencies(pairs, item, flat=True)
                own[rows] += of_class[label](pairs, tof_mm) * efficiencies
                everyone[rows] += of_all(pairs, tof_mm) * efficiencies / (item.fraction or 1)
            apart = None if events.time_s is None else randoms
            return {"background": np.maximum(everyone, own), "class_background": own, "class_randoms": apart}

        return replace(scan, events=with_columns(scan.events, backgrounds))

    def without_background(self) -> Scan:
        return replace(self.scan, events=self.scan.events.replace(background=None))

    def crystal_hits(self) -> tuple[Scanner, np.ndarray] | None:
        return (self.scan.scanner, self._hits) if has_column(self.scan.events, "crystals") else None

    @cached_property
    def _hits(self) -> np.ndarray:
        return crystal_hits(self.scan)

    def detections_mm(self, events: int) -> tuple[Scanner, np.ndarray] | None:
        if has_column(self.scan.events, "crystals"):
            return None
        return self.scan.scanner, np.concatenate(self.scan.events[:: 1 + self.event_count // events].lines.end_points())
