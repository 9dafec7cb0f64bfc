"""From GATE's coincidences to events on a scanner's crystals."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming, warn
from multitof.geometry.boxes import frames_of
from multitof.geometry.pairs import efficiencies_of
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.geometry.scanner import Scanner
from multitof.io.clock import Stamped, Zero
from multitof.io.gate.collection import ENERGIES, KEV_PER_MEV, POSITIONS, TIMES, Collection, points_mm
from multitof.io.gate.files import choose_collections
from multitof.io.gate.placement import check_placement
from multitof.io.gate.run import Span, motion_of, warn_of_unequal_times
from multitof.io.gate.truth import are_true, truth_branches
from multitof.io.tables.cells import Cells
from multitof.io.tables.events import coarsest_step_mm
from multitof.io.tables.features import feature_columns, features_of
from multitof.io.tables.thresholds import Thresholds
from multitof.model.classes import TimingClass, check_offsets, given_fractions, offsets_mm
from multitof.model.events import Events
from multitof.model.hit_timing import Grades, HitTiming
from multitof.model.timing_draws import add_timing_errors
from multitof.physics.compton import ANNIHILATION_KEV
from multitof.physics.materials import check_energy_window

_IMPOSSIBLE = "have a detection outside every crystal"
_UNPAIRED = "lie on dead crystals or on pairs that the scanner does not put in coincidence"
_OUTSIDE_WINDOW = "lie outside the energy window"
_NOT_TRUE = "are scattered or random"
_UNSTATED_DEPTH_MM = 50.0
_ENERGIES_TO_JUDGE = 500


@dataclass(frozen=True, kw_only=True)
class GateOptions:
    """
    Attributes:
        trees: The trees to take, where a file has several of prompts or of delayeds.
        trues_only: Keep only the unscattered pairs of one decay.
        energy_window_kev: In place of the scanner's.
        timing_seed: If given, each event gets a class and a timing error that are drawn with it.
        thresholds: Classes by a branch.
        features: What is kept of each hit, by the stem of its two branches.
    """

    trees: Sequence[str] = ()
    trues_only: bool = False
    energy_window_kev: tuple[float, ...] | None = None
    timing_seed: int | None = None
    thresholds: Thresholds | None = None
    features: Sequence[str] = ()


class GateReader:
    """Streams the prompts, then the delayeds.

    Attributes:
        scanner: The given one, with the energy window and resolution of the data where it has none.
        left_out: How many coincidences were left out, by reason.
    """

    def __init__(
        self, paths: Sequence[Path], options: GateOptions, scanner: Scanner, classes: Sequence[TimingClass],
        confusion: np.ndarray | None,
    ) -> None:  # fmt: skip
        self._options, self._classes, self._confusion = options, classes, confusion
        self._prompts, self._delayeds = choose_collections(paths, options.trees)
        if (motion := motion_of([*self._prompts, *self._delayeds])) is not None:
            raise InputError(f"{motion[0]}: {motion[1]}, and multitof models only scanners that stand still")
        _check_labelling(options, classes)
        check_offsets(classes, scanner.crystals)
        if len(classes) == 1:
            self._classes = [replace(classes[0], fraction=1.0)]
        if options.trues_only:
            self._delayeds = []
        self._rng = np.random.default_rng(options.timing_seed)
        self._window_kev = scanner.energy_window_kev
        if options.energy_window_kev is not None:
            self._window_kev = check_energy_window(options.energy_window_kev)
        self.scanner = _with_energies(scanner, self._prompts[0], self._window_kev)
        self._frames = frames_of(scanner.normals())
        self._slack_mm = scanner.spacing_mm()
        self._detections, self._depth_sum_mm = 0, 0.0
        self._spans: dict[Collection, Span] = {}
        self.left_out: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Stamped]:
        for collection in self._prompts:
            yield from self._events(collection, 0.0)
        delay_mm = _delay_mm(self._delayeds)
        for collection in self._delayeds:
            yield from self._events(collection, delay_mm)
        warn_of_unequal_times(self._spans)
        for reason in (_IMPOSSIBLE, _UNPAIRED):
            if count := self.left_out.pop(reason, 0):
                warn(f"{count:,} coincidences {reason}, and are left out")
        if self.scanner.boxes is None and (depth_mm := self._depth_sum_mm / (self._detections or 1)) > 2:
            warn(
                f"the detections lie {depth_mm:.0f} mm behind the crystals' faces on average, but the scanner has no "
                "depth, so the image will be uneven; add crystal_depth_mm and crystal_material to its file"
            )

    def _events(self, collection: Collection, delay_mm: float) -> Iterator[Stamped]:
        options, roles = self._options, [*TIMES, *POSITIONS]
        cut_energies = self._window_kev is not None and (collection.has(*ENERGIES) or options.energy_window_kev)
        roles += ENERGIES if cut_energies else ()
        with naming(collection):
            others = truth_branches(collection) if options.trues_only else {}
            others |= options.thresholds.columns(collection.table, len(self._classes)) if options.thresholds else {}
            others |= feature_columns(options.features)
            span = self._spans[collection] = Span()
            step_mm, efficiencies = coarsest_step_mm(self._classes, options.features), efficiencies_of(self.scanner)
            for cells in collection.read(roles, others):
                tof_mm = collection.tof_mm(cells, step_mm)
                span.add(clock_s := collection.clock_s(cells))
                tof_mm -= np.sign(tof_mm) * delay_mm
                crystals, is_possible = self._crystals(cells, is_first=span.events == len(tof_mm))
                tests = {_IMPOSSIBLE: is_possible, _UNPAIRED: efficiencies(crystals) > 0}
                if cut_energies and self._window_kev is not None:
                    # A rounding's worth of slack keeps the energies that GATE's own window let through.
                    low, high = np.divide(self._window_kev, KEV_PER_MEV) * [1 - 1e-6, 1 + 1e-6]
                    tests[_OUTSIDE_WINDOW] = np.all([(low <= e) & (e <= high) for e in map(cells.numbers, ENERGIES)], 0)
                if options.trues_only:
                    tests[_NOT_TRUE] = are_true(cells, self.scanner, crystals)
                kept = np.ones(len(tof_mm), bool)
                for reason, passes in tests.items():
                    self.left_out[reason] += int(np.count_nonzero(kept & ~passes))
                    kept &= passes
                events = self._labelled(cells, crystals, tof_mm, kept)
                is_delayed = np.full(len(events), collection.is_delayed)
                yield Stamped(str(collection), events, is_delayed, clock_s[kept], Zero.SIMULATION_START)

    def _crystals(self, cells: Cells, is_first: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each detection's crystal, and whether both of a coincidence can have happened in theirs."""
        boxes, points = self.scanner.boxes, np.concatenate([points_mm(cells, 1), points_mm(cells, 2)])
        crystals = self.scanner.nearest_crystals(points)
        fronts_mm = (self.scanner.positions_mm if boxes is None else boxes.fronts_mm)[crystals]
        axial, across, deep = np.einsum("nij,nj->in", self._frames[crystals], points - fronts_mm)
        back_mm = _UNSTATED_DEPTH_MM if boxes is None else boxes.sizes_mm[crystals, 2]
        # The centroid of several hits can lie in the gap between two modules.
        is_near = np.maximum(np.abs(axial), np.abs(across)) < 2 * self._slack_mm
        is_possible = is_near & (deep > -self._slack_mm) & (deep < back_mm + self._slack_mm)
        self._detections += int(is_possible.sum())
        self._depth_sum_mm += deep[is_possible].sum()
        if is_first or is_possible.mean() < 0.9:
            check_placement(self.scanner, points, crystals, deep, is_possible)
        return np.ascontiguousarray(crystals.reshape(2, -1).T), is_possible.reshape(2, -1).all(axis=0)

    def _labelled(self, cells: Cells, crystals: np.ndarray, tof_mm: np.ndarray, kept: np.ndarray) -> Events:
        """GATE may put the earlier detection first, which would bias all that is fitted along 1 → 2."""
        swapped = crystals[:, 0] > crystals[:, 1]
        crystals, tof_mm = np.sort(crystals[kept]), np.where(swapped, -tof_mm, tof_mm)[kept]
        label, rule = None, self._classes[0].from_features
        features = {name: pairs[kept] for name, pairs in features_of(cells, self._options.features, swapped).items()}
        if isinstance(rule, Grades) and rule.feature in features:
            label = rule.labels(features)
        elif (thresholds := self._options.thresholds) is not None:
            label = thresholds.labels(cells, self._classes, swapped)[kept]
        if self._options.timing_seed is not None:
            if isinstance(rule, HitTiming) and not features.keys() >= set(rule.features):
                features = rule.drawn(self._rng, len(tof_mm)) | features
            label = add_timing_errors(self._rng, tof_mm, self._classes, self._confusion, label, features)
            tof_mm += offsets_mm(self._classes, crystals)
        return Events.from_crystals(self.scanner.positions_mm, crystals, tof_mm, label, features=features)


def _check_labelling(options: GateOptions, classes: Sequence[TimingClass]) -> None:
    is_graded = isinstance(rule := classes[0].from_features, Grades) and rule.feature in options.features
    if len(classes) == 1 or options.thresholds is not None or is_graded:
        return
    if options.timing_seed is None:
        raise InputError(
            f"GATE does not say which of the {len(classes)} classes an event is in; give --draw-timing to draw them, "
            "or --threshold-column to take them from a branch"
        )
    if not given_fractions(classes):
        raise InputError("--draw-timing needs each class's fraction; give --fractions")


def _with_energies(scanner: Scanner, prompts: Collection, window_kev: tuple[float, float] | None) -> Scanner:
    """GATE's own window shows in the extreme energies, and its resolution in the upper half of the photopeak."""
    cells = next(prompts.read(ENERGIES), None) if prompts.has(*ENERGIES) else None
    kev = np.empty(0) if cells is None else np.concatenate([cells.numbers(role) for role in ENERGIES]) * KEV_PER_MEV
    resolution = scanner.energy_resolution
    if len(kev) >= _ENERGIES_TO_JUDGE and kev.min() < ANNIHILATION_KEV - 1:
        low, high = window_kev or (0.0, max(float(np.ceil(kev.max())), ANNIHILATION_KEV + 1))
        window_kev = (max(low, float(np.floor(kev.min() + 1e-3))), high)
        if resolution is None:
            above_kev = kev[kev > ANNIHILATION_KEV - 0.01] - ANNIHILATION_KEV
            sigma_kev = np.median(above_kev) / 0.6745 if len(above_kev) else 0.0
            resolution = round(float(np.clip(sigma_kev * FWHM_PER_SIGMA / ANNIHILATION_KEV, 0, 0.99)), 3)
    return replace(scanner.at_energy_window(window_kev), energy_resolution=resolution)


def _delay_mm(delayeds: Sequence[Collection]) -> float:
    """The delayed window's offset. The time differences spread evenly above it."""
    least_mm, most_mm, count = np.inf, 0.0, 0
    for collection in delayeds:
        with naming(collection):
            for cells in collection.read(TIMES):
                sizes_mm = np.abs(collection.tof_mm(cells))
                least_mm, most_mm = min(least_mm, sizes_mm.min()), max(most_mm, sizes_mm.max())
                count += len(sizes_mm)
    return max(least_mm - (most_mm - least_mm) / max(count - 1, 1), 0.0) if count else 0.0
