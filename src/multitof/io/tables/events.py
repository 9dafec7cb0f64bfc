"""What the columns of an event table mean."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, naming, one_of
from multitof.geometry.scanner import Scanner
from multitof.io.clock import Stamped, Zero
from multitof.io.tables.cells import Cells
from multitof.io.tables.columns import Table, comparable
from multitof.io.tables.detections import CHANNELS, COORDINATES, CRYSTALS, MM_PER_LENGTH_UNIT, CrystalReader, points_mm
from multitof.io.tables.energies import EnergyCut, find_photopeaks
from multitof.io.tables.features import feature_columns, features_of
from multitof.io.tables.opening import open_table, warn_of_ignored
from multitof.io.tables.thresholds import Thresholds
from multitof.model.classes import TimingClass, timed_labels
from multitof.model.events import Events, count_of
from multitof.model.hit_timing import Grades
from multitof.model.kernels import MM_PER_PS, equivalent_fwhm_ps
from multitof.physics.materials import USUAL_WINDOW_KEV, check_energy_window

MM_PER_TIME_UNIT = {"ps": MM_PER_PS, "ns": 1e3 * MM_PER_PS, "s": 1e12 * MM_PER_PS, "mm": 1.0}
# A later first detection puts the decay nearer to the second detector, which is the line's end.
TIME_SIGNS = {"t1-t2": 1.0, "t2-t1": -1.0}
# Time stamps that step by this share of a kernel's FWHM widen it by under 1 %.
_COARSEST_SHARE, _ALWAYS_FINE_PS = 1 / 8, 20.0
_TIMES, _ENERGIES = ("time1", "time2"), ("energy1", "energy2")
_AMOUNTS = ("counts", "background", "class_background", "class_randoms", "line_background")
_OWN_KERNEL = ("shift_ps", "fwhm_ps")
_OPTIONAL = (*_AMOUNTS, *_OWN_KERNEL, "delayed", "time_s")
_ROLES = (*CRYSTALS, *CHANNELS, *COORDINATES, "dt", *_TIMES, *_ENERGIES, "label", *_OPTIONAL)
_RISING, _LEAST_SPAN_S = 0.7, 1e-5


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """
    Attributes:
        time_unit: A unit, or the length of a clock tick such as `"13.02ps"`.
        time_sign: What the column `dt` is. Two time stamps need none.
        columns: The table's own name for any role.
        thresholds: Classes by a quantity, in place of a label.
        features: What is kept of each hit, by the stem of its two columns.
        first_crystal: The index of the first crystal.
        energy_window_kev, photopeak: Either asks for a cut by energy.
        opener: For a format whose columns are known, in place of the one that the file's name says.
    """

    time_unit: str
    time_sign: str | None = None
    length_unit: str = "mm"
    columns: Mapping[str, str] = field(default_factory=dict)
    thresholds: Thresholds | None = None
    features: Sequence[str] = ()
    first_crystal: int = 0
    energy_window_kev: tuple[float, float] | None = None
    photopeak: bool = False
    opener: Callable[[Path], Table] | None = None

    def __post_init__(self) -> None:
        _mm_per_time_unit(self.time_unit)
        if self.time_sign is not None:
            one_of("the time sign", self.time_sign, list(TIME_SIGNS))
        one_of("the length unit", self.length_unit, list(MM_PER_LENGTH_UNIT))
        for role in self.columns:
            one_of("a column's role", role, _ROLES)

    @property
    def cuts_energies(self) -> bool:
        return self.photopeak or self.energy_window_kev is not None

    def reads_times(self, classes: Sequence[TimingClass]) -> bool:
        return bool(self.features or timed_labels(classes))

    def name_of(self, role: str) -> str:
        return self.columns.get(role, role)


def _mm_per_time_unit(text: str) -> float:
    ticks, unit = re.fullmatch(r"(\d*\.?\d+(?:e-?\d)?)? *(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    return float(ticks or 1) * MM_PER_TIME_UNIT[one_of("the time unit", unit, list(MM_PER_TIME_UNIT))]


class TableReader:
    """Streams the events of CSV, NPZ or Parquet tables. Each gives at least one chunk.

    Attributes:
        scanner: The given one, with the energy window that is applied and any resolution that was measured.
        left_out: How many coincidences were left out, by reason.
    """

    def __init__(
        self, paths: Sequence[Path], form: TableFormat, scanner: Scanner, classes: Sequence[TimingClass]
    ) -> None:
        self._paths, self._form, self.scanner, self._classes = paths, form, scanner, classes
        self._crystals, self._cut = CrystalReader(scanner, form.first_crystal), None
        self._has_clock: bool | None = None
        self.left_out: Counter[str] = Counter()
        if form.cuts_energies:
            window_kev = check_energy_window(form.energy_window_kev or scanner.energy_window_kev or USUAL_WINDOW_KEV)
            photopeaks, resolution = find_photopeaks(self._detections(), scanner) if form.photopeak else (None, None)
            self._cut = EnergyCut(window_kev, photopeaks)
            resolution = resolution if scanner.energy_resolution is None else scanner.energy_resolution
            self.scanner = replace(scanner.at_energy_window(window_kev), energy_resolution=resolution)

    def __iter__(self) -> Iterator[Stamped]:
        for path in self._paths:
            with naming(path):
                yield from (self._stamped(path, cells) for cells in self._chunks(path, is_last_pass=True))

    def _chunks(self, path: Path, is_last_pass: bool) -> Iterator[Cells]:
        form, is_empty = self._form, True
        places = [form.name_of(role) for role in (*CRYSTALS, *CHANNELS, *COORDINATES)]
        roles = ("dt", "time1") if form.reads_times(self._classes) else ("crystal1", "channel1", "x1")
        keys, advice = [form.name_of(role) for role in roles], "give your own names with --column"
        table = form.opener(path) if form.opener else open_table(path, keys, places, advice)
        names = _names(table, form, self._classes)
        positions = [table.position(name) for name in names.values()]
        if self.scanner.absolute_scale and self.scanner.energy_window_kev and not form.cuts_energies:
            _refuse_uncut_energies(table, form)
        if is_last_pass and not form.opener:
            warn_of_ignored(path, table, names.values())
        for chunk in table.read(positions):
            is_empty = False
            yield Cells(dict(zip(names, chunk.columns, strict=True)), chunk.place, names)
        if is_empty:
            raise InputError("the table has no rows")

    def _detections(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        for path in self._paths:
            with naming(path):
                for cells in self._chunks(path, is_last_pass=False):
                    yield self._pairs(events := self._events(cells)), _energies(cells), events.counts

    def _pairs(self, events: Events) -> np.ndarray:
        if events.crystals is not None:
            return events.crystals
        return np.column_stack([self.scanner.nearest_crystals(points) for points in events.lines.end_points()])

    def _stamped(self, path: Path, cells: Cells) -> Stamped:
        events = self._events(cells)
        is_delayed = cells.flags("delayed") if "delayed" in cells.columns else np.zeros(len(events), bool)
        _check_time_unit(np.abs(events.tof_mm[~is_delayed]), self._form, self.scanner)
        kept, clock_s = np.ones(len(events), bool), self._clock_s(cells)
        if self._cut is not None:
            kept = self._cut.passes(_energies(cells), self._pairs(events))
            self.left_out["lie outside the energy window"] += round(count_of(events[~kept]))
        zero = Zero.USERS_CHOICE if "time_s" in cells.columns else Zero.NOTHING
        return Stamped(str(path), events[kept], is_delayed[kept], None if clock_s is None else clock_s[kept], zero)

    def _clock_s(self, cells: Cells) -> np.ndarray | None:
        """Time stamps are a clock's readings if they rise through the first rows, and not each event's own."""
        if "time_s" in cells.columns:
            return cells.numbers("time_s")
        if "time1" not in cells.columns:
            return None
        readings_s = cells.numbers("time1") * (_mm_per_time_unit(self._form.time_unit) / MM_PER_TIME_UNIT["s"])
        if self._has_clock is None:
            rises = len(readings_s) > 1 and np.mean(np.diff(readings_s) > 0) > _RISING
            self._has_clock = bool(self._form.opener or (rises and np.ptp(readings_s) > _LEAST_SPAN_S))
        return readings_s if self._has_clock else None

    def _events(self, cells: Cells) -> Events:
        form, classes, mm_per_unit = self._form, self._classes, _mm_per_time_unit(self._form.time_unit)
        if "dt" in cells.columns:
            tof_mm = cells.numbers("dt") * (TIME_SIGNS[str(form.time_sign)] * mm_per_unit)
        elif "time2" in cells.columns:
            least = coarsest_step_mm(classes, form.features) / (mm_per_unit or 1)
            tof_mm = cells.difference("time1", "time2", least, "store whole numbers, or dt") * mm_per_unit
        else:
            tof_mm = np.zeros(len(next(iter(cells.columns.values()))))
        amounts = {role: cells.numbers(role) for role in _AMOUNTS if role in cells.columns}
        for role, values in amounts.items():
            cells.require(role, values >= 0, "is negative")
        label = _labels(cells, classes) if form.thresholds is None else form.thresholds.labels(cells, classes)
        columns: dict[str, Any] = amounts | _own_kernels(cells) | {"features": features_of(cells, form.features)}
        if COORDINATES[0] in cells.columns:
            return Events(*points_mm(cells, form.length_unit, self.scanner), tof_mm, label).replace(**columns)
        return Events.from_crystals(self.scanner.positions_mm, self._crystals(cells), tof_mm, label, **columns)


def _own_kernels(cells: Cells) -> dict[str, np.ndarray]:
    """A delayed needs no width."""
    columns = {role: cells.numbers(role) for role in _OWN_KERNEL if role in cells.columns}
    if "fwhm_ps" in columns:
        if "delayed" in cells.columns:
            columns["fwhm_ps"] = np.where(cells.flags("delayed"), 1, columns["fwhm_ps"])
        cells.require("fwhm_ps", columns["fwhm_ps"] > 0, "is not positive")
    return columns


def _refuse_uncut_energies(table: Table, form: TableFormat) -> None:
    if all(table.has(form.name_of(role)) for role in _ENERGIES):
        raise InputError(
            "the scanner's absolute scale is for its energy window, and these energies would not be cut to it; give "
            "--photopeak or --energy-window, as for the phantom"
        )


def coarsest_step_mm(classes: Sequence[TimingClass], features: Sequence[str]) -> float:
    """That the time stamps may have. With features, some hits may be much faster than any class."""
    if features:
        return _ALWAYS_FINE_PS * MM_PER_PS
    sharpest_ps = min((equivalent_fwhm_ps(classes[label].kernel) for label in timed_labels(classes)), default=np.inf)
    return max(_COARSEST_SHARE * sharpest_ps, _ALWAYS_FINE_PS) * MM_PER_PS


def _energies(cells: Cells) -> np.ndarray:
    return np.column_stack([cells.numbers(role) for role in _ENERGIES])


def _names(table: Table, form: TableFormat, classes: Sequence[TimingClass]) -> dict[str, str]:
    """The table's name for each role that is read."""

    def is_given(role: str) -> bool:
        return role in form.columns or table.has(role)

    use_times = "dt" not in form.columns and any(map(is_given, _TIMES))
    if use_times and is_given("dt") and form.time_sign is not None and not form.columns.keys() & set(_TIMES):
        use_times = False
    times: Sequence[str] = _TIMES if use_times else ("dt",)
    if not form.reads_times(classes):
        times = _TIMES[:1] if form.opener else ()
    if "dt" in times and form.time_sign is None:
        raise InputError("a table with a column dt needs --time-sign, which says whether dt is t1-t2 or t2-t1")
    kinds = [CHANNELS] if form.columns.keys() & set(CHANNELS) else [CRYSTALS, COORDINATES, CHANNELS]
    places = next((roles for roles in kinds if any(map(is_given, roles))), CRYSTALS)
    roles = [*times, *places, *filter(is_given, _OPTIONAL), *(_ENERGIES if form.cuts_energies else ())]
    features, rule = form.features, classes[0].from_features
    is_graded = isinstance(rule, Grades) and (table.has(f"{rule.feature}1") or not is_given("label"))
    if isinstance(rule, Grades) and not is_graded:  # The hardware has sorted the events.
        features = [name for name in features if name != rule.feature]
    if form.thresholds is None and not is_graded and (len(classes) > 1 or is_given("label")):
        if form.opener:
            raise InputError(f"PETsys gives no class; make them with --threshold-column from {', '.join(table.names)}")
        roles.append("label")
    names = {role: form.name_of(role) for role in roles} | feature_columns(features)
    return names if form.thresholds is None else names | form.thresholds.columns(table, len(classes))


def _check_time_unit(sizes_mm: np.ndarray, form: TableFormat, scanner: Scanner) -> None:
    bore_mm = 2 * np.abs(scanner.positions_mm).max()
    if len(sizes_mm) and (
        np.median(sizes_mm) > 10 * bore_mm or (len(sizes_mm) > 100 and 0 < sizes_mm.max() < bore_mm / 1000)
    ):
        raise InputError(f"the time differences span {sizes_mm.max():.3g} mm; is their unit {form.time_unit}?")


def _labels(cells: Cells, classes: Sequence[TimingClass]) -> np.ndarray | None:
    if (column := cells.columns.get("label")) is None:
        return None
    if column.dtype.kind in "fiub":
        return cells.indices("label", len(classes), "a class")
    known = {str(index): index for index in range(len(classes))}
    known |= {comparable(item.name): index for index, item in enumerate(classes) if item.name}
    words, inverse = np.unique(column.astype(str), return_inverse=True)
    labels = np.array([-1 if word.startswith("-") else known.get(comparable(word), -1) for word in words])[inverse]
    cells.require("label", labels >= 0, f"is not a class; they are {', '.join(known)}")
    return labels
