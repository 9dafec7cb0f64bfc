"""What the columns of an event table mean."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from multitof.errors import InputError, naming, one_of
from multitof.geometry.scanner import Scanner
from multitof.io.tables.cells import Cells
from multitof.io.tables.columns import Table, comparable
from multitof.io.tables.opening import open_table, warn_of_ignored
from multitof.io.tables.thresholds import Thresholds
from multitof.model.classes import TimingClass, timed_labels
from multitof.model.events import Coincidences, Events
from multitof.model.kernels import MM_PER_PS
from multitof.support.atomic import PathLike

MM_PER_TIME_UNIT = {"ps": MM_PER_PS, "ns": 1e3 * MM_PER_PS, "s": 1e12 * MM_PER_PS, "mm": 1.0}
MM_PER_LENGTH_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
# A later first detection puts the decay nearer to the second detector, which is the line's end.
TIME_SIGNS = {"t1-t2": 1.0, "t2-t1": -1.0}
COARSEST_TIME_MM = 20 * MM_PER_PS
_CRYSTALS, _COORDINATES = ("crystal1", "crystal2"), ("x1", "y1", "z1", "x2", "y2", "z2")
_TIMES, _OPTIONAL = ("time1", "time2"), ("counts", "background", "delayed")
_ROLES = (*_CRYSTALS, *_COORDINATES, "dt", *_TIMES, "label", *_OPTIONAL)


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """
    Attributes:
        time_unit: A unit, or the length of a clock tick such as `"13.02ps"`.
        time_sign: What the column `dt` is. Two time stamps need none.
        columns: The table's own name for any role.
        thresholds: Classes by a quantity, in place of a label.
        first_crystal: The index of the first crystal.
    """

    time_unit: str
    time_sign: str | None = None
    length_unit: str = "mm"
    columns: Mapping[str, str] = field(default_factory=dict)
    thresholds: Thresholds | None = None
    first_crystal: int = 0

    def __post_init__(self) -> None:
        _mm_per_time_unit(self.time_unit)
        if self.time_sign is not None:
            one_of("the time sign", self.time_sign, list(TIME_SIGNS))
        one_of("the length unit", self.length_unit, list(MM_PER_LENGTH_UNIT))
        for role in self.columns:
            one_of("a column's role", role, _ROLES)

    def name_of(self, role: str) -> str:
        return self.columns.get(role, role)


def _mm_per_time_unit(text: str) -> float:
    ticks, unit = re.fullmatch(r"(\d*\.?\d+(?:e-?\d)?)? *(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    return float(ticks or 1) * MM_PER_TIME_UNIT[one_of("the time unit", unit, list(MM_PER_TIME_UNIT))]


def read_event_table(
    path: PathLike, form: TableFormat, scanner: Scanner, classes: Sequence[TimingClass]
) -> Iterator[Coincidences]:
    """Stream the events of a CSV, NPZ or Parquet table. There is at least one chunk."""
    with naming(path):
        places = [form.name_of(role) for role in (*_CRYSTALS, *_COORDINATES)]
        keys = ("dt", "time1") if timed_labels(classes) else ("crystal1", "x1")
        table = open_table(path, list(map(form.name_of, keys)), places, "give your own names with --column")
        names = _names(table, form, classes)
        positions = [table.position(name) for name in names.values()]
        warn_of_ignored(path, table, names.values())
        is_empty = True
        for chunk in table.read(positions):
            is_empty = False
            yield _coincidences(
                Cells(dict(zip(names, chunk.columns, strict=True)), chunk.place, names), form, scanner, classes
            )
        if is_empty:
            raise InputError("the table has no rows")


def _names(table: Table, form: TableFormat, classes: Sequence[TimingClass]) -> dict[str, str]:
    """The table's name for each role that is read."""

    def is_given(role: str) -> bool:
        return role in form.columns or table.has(role)

    use_times = "dt" not in form.columns and any(map(is_given, _TIMES))
    if use_times and is_given("dt") and form.time_sign is not None and not form.columns.keys() & set(_TIMES):
        use_times = False
    times, class_count = (_TIMES if use_times else ("dt",)) if timed_labels(classes) else (), len(classes)
    if "dt" in times and form.time_sign is None:
        raise InputError("a table with a column dt needs --time-sign, which says whether dt is t1-t2 or t2-t1")
    use_coordinates = any(map(is_given, _COORDINATES)) and not any(map(is_given, _CRYSTALS))
    roles = [*times, *(_COORDINATES if use_coordinates else _CRYSTALS), *filter(is_given, _OPTIONAL)]
    if form.thresholds is None and (class_count > 1 or is_given("label")):
        roles.append("label")
    names = {role: form.name_of(role) for role in roles}
    return names if form.thresholds is None else names | form.thresholds.columns(table, class_count)


def _coincidences(cells: Cells, form: TableFormat, scanner: Scanner, classes: Sequence[TimingClass]) -> Coincidences:
    mm_per_unit = _mm_per_time_unit(form.time_unit)
    if "dt" in cells.columns:
        tof_mm = cells.numbers("dt") * (TIME_SIGNS[str(form.time_sign)] * mm_per_unit)
    elif "time1" in cells.columns:
        tof_mm = cells.difference("time1", "time2", COARSEST_TIME_MM / (mm_per_unit or 1)) * mm_per_unit
    else:
        tof_mm = np.zeros(len(next(iter(cells.columns.values()))))
    is_delayed = cells.flags("delayed") if "delayed" in cells.columns else None
    _check_time_unit(np.abs(tof_mm if is_delayed is None else tof_mm[~is_delayed]), form, scanner)
    amounts = {role: cells.numbers(role) for role in ("counts", "background") if role in cells.columns}
    for role, values in amounts.items():
        cells.require(role, values >= 0, "is negative")
    label = _labels(cells, classes) if form.thresholds is None else form.thresholds.labels(cells, classes)
    if "crystal1" in cells.columns:
        events = Events.from_crystals(scanner.positions_mm, _crystals(cells, form, scanner), tof_mm, label, **amounts)
    else:
        events = Events(*_points_mm(cells, form, scanner), tof_mm, label, **amounts)
    if is_delayed is None:
        return Coincidences(events)
    return Coincidences(events[~is_delayed], events[is_delayed].replace(background=None) if is_delayed.any() else None)


def _check_time_unit(sizes_mm: np.ndarray, form: TableFormat, scanner: Scanner) -> None:
    bore_mm = 2 * np.abs(scanner.positions_mm).max()
    if len(sizes_mm) and (
        np.median(sizes_mm) > 10 * bore_mm or (len(sizes_mm) > 100 and 0 < sizes_mm.max() < bore_mm / 1000)
    ):
        raise InputError(f"the time differences span {sizes_mm.max():.3g} mm; is their unit {form.time_unit}?")


def _crystals(cells: Cells, form: TableFormat, scanner: Scanner) -> np.ndarray:
    indices = []
    for role in _CRYSTALS:
        values = cells.numbers(role) - form.first_crystal
        last = scanner.crystals - 1 + form.first_crystal
        rule = f"is not a crystal of the scanner: a whole number from {form.first_crystal} to {last}"
        if not form.first_crystal and values.max() == scanner.crystals:
            rule += "; if the crystals are counted from 1, give --first-crystal 1"
        cells.require(role, (values == np.floor(values)) & (values >= 0) & (values < scanner.crystals), rule)
        indices.append(values.astype(np.int32))
    return np.column_stack(indices)


def _points_mm(cells: Cells, form: TableFormat, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    points = np.column_stack([cells.numbers(role) for role in _COORDINATES]) * MM_PER_LENGTH_UNIT[form.length_unit]
    radius_mm, ring_mm = (np.median(np.hypot(p[:, 0], p[:, 1])) for p in (points, scanner.positions_mm))
    if not ring_mm / 1.5 < radius_mm < ring_mm * 1.5:
        raise InputError(
            f"the detections lie {radius_mm:.3g} mm from the axis, but the scanner's crystals {ring_mm:.3g} mm; "
            f"is the scanner right, and the length unit {form.length_unit}?"
        )
    return points[:, :3], points[:, 3:]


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
