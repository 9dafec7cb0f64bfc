"""What the columns of an event table mean."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from multitof.errors import InputError, finite, naming, one_of
from multitof.geometry.scanner import Scanner
from multitof.io.tables.binary_tables import open_npz, open_parquet
from multitof.io.tables.columns import Table, comparable
from multitof.io.tables.csv_table import open_csv
from multitof.io.text import read_start
from multitof.model.classes import TimingClass
from multitof.model.events import Events
from multitof.model.kernels import MM_PER_PS
from multitof.support.atomic import PathLike

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".npz", ".parquet")
MM_PER_TIME_UNIT = {"ps": MM_PER_PS, "ns": 1e3 * MM_PER_PS, "s": 1e12 * MM_PER_PS, "mm": 1.0}
MM_PER_LENGTH_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
# A later first detection puts the decay nearer to the second detector, which is the line's end.
TIME_SIGNS = {"t1-t2": 1.0, "t2-t1": -1.0}
_CRYSTALS, _COORDINATES = ("crystal1", "crystal2"), ("x1", "y1", "z1", "x2", "y2", "z2")
_ROLES = (*_CRYSTALS, *_COORDINATES, "dt", "label", "counts", "background")


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """
    Attributes:
        columns: The table's own name for any role.
        threshold_column, thresholds: Classes by a quantity, in place of a label. A value at a threshold goes to
            the faster class.
        fast_when: Whether `"low"` or `"high"` values of that quantity are fast.
    """

    time_unit: str
    time_sign: str
    length_unit: str = "mm"
    columns: Mapping[str, str] = field(default_factory=dict)
    threshold_column: str | None = None
    thresholds: Sequence[float] = ()
    fast_when: str = "low"

    def __post_init__(self) -> None:
        one_of("the time unit", self.time_unit, list(MM_PER_TIME_UNIT))
        one_of("the time sign", self.time_sign, list(TIME_SIGNS))
        one_of("the length unit", self.length_unit, list(MM_PER_LENGTH_UNIT))
        one_of("fast_when", self.fast_when, ("low", "high"))
        for role in self.columns:
            one_of("a column's role", role, _ROLES)
        if (self.threshold_column is None) != (len(self.thresholds) == 0):
            raise InputError("a threshold column and its thresholds go together")
        if len({finite("thresholds", threshold) for threshold in self.thresholds}) < len(self.thresholds):
            raise InputError("the thresholds must differ from each other")

    def name_of(self, role: str) -> str:
        return self.threshold_column or "" if role == "quantity" else self.columns.get(role, role)


def read_event_table(
    path: PathLike, form: TableFormat, scanner: Scanner, classes: Sequence[TimingClass]
) -> Iterator[Events]:
    """Stream the events of a CSV, NPZ or Parquet table. There is at least one chunk."""
    with naming(path):
        if form.thresholds and len(form.thresholds) != len(classes) - 1:
            raise InputError(f"{len(classes)} classes need {len(classes) - 1} thresholds, not {len(form.thresholds)}")
        table = _open(Path(path), form)
        roles = _roles(table, form, len(classes))
        is_empty = True
        for chunk in table.read([table.position(form.name_of(role)) for role in roles]):
            cells = _Cells(dict(zip(roles, chunk.columns, strict=True)), form, chunk.place)
            is_empty = False
            yield _events(cells, form, scanner, classes)
        if is_empty:
            raise InputError("the table has no rows")


def _open(path: Path, form: TableFormat) -> Table:
    read_start(path, 1)
    opener = {".npz": open_npz, ".parquet": open_parquet}.get(path.suffix.lower())
    if opener is not None:
        return opener(path)
    return open_csv(path, form.name_of("dt"), [form.name_of(role) for role in (*_CRYSTALS, *_COORDINATES)])


def _roles(table: Table, form: TableFormat, class_count: int) -> list[str]:
    def is_given(role: str) -> bool:
        return role in form.columns or table.has(role)

    use_coordinates = any(map(is_given, _COORDINATES)) and not any(map(is_given, _CRYSTALS))
    roles = [
        "dt",
        *(_COORDINATES if use_coordinates else _CRYSTALS),
        *filter(is_given, ("counts", "background")),
    ]
    if form.threshold_column is not None:
        return [*roles, "quantity"]
    return [*roles, "label"] if class_count > 1 or is_given("label") else roles


@dataclass(frozen=True)
class _Cells:
    columns: dict[str, np.ndarray]
    form: TableFormat
    place: Callable[[int], str]

    def require(self, role: str, is_good: np.ndarray, rule: str) -> None:
        if not is_good.all():
            row = int(np.argmin(is_good))
            raise InputError(
                f"{self.place(row)}, column {self.form.name_of(role)!r}: '{self.columns[role][row]}' {rule}"
            )

    def numbers(self, role: str) -> np.ndarray:
        column = self.columns[role]
        values = column.astype(np.float64) if column.dtype.kind in "fiub" else self._parsed(role, column.astype(str))
        self.require(role, np.abs(values) < 1e30, "is not a finite number")
        return values

    def _parsed(self, role: str, cells: np.ndarray) -> np.ndarray:
        """Text with decimal commas. Where a comma could as well group thousands, nothing is guessed."""
        has_comma = np.char.count(cells, ",") > 0
        if (np.char.count(cells, ".") > 0).any():
            self.require(role, ~has_comma, "has a comma in a column with decimal points; remove the digit grouping")
        elif all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in cells[has_comma]):
            self.require(role, ~has_comma, "may have a decimal comma or grouped thousands; use a decimal point")
        return np.array([_number(cell) for cell in cells.tolist()])

    def indices(self, role: str, count: int, what: str) -> np.ndarray:
        values = self.numbers(role)
        is_good = (values == np.floor(values)) & (values >= 0) & (values < count)
        self.require(role, is_good, f"is not {what}: a whole number from 0 to {count - 1}")
        return values.astype(np.int32)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return np.nan


def _events(cells: _Cells, form: TableFormat, scanner: Scanner, classes: Sequence[TimingClass]) -> Events:
    tof_mm = cells.numbers("dt") * (TIME_SIGNS[form.time_sign] * MM_PER_TIME_UNIT[form.time_unit])
    bore_mm = 2 * np.abs(scanner.positions_mm).max()
    if np.median(np.abs(tof_mm)) > 10 * bore_mm or (len(tof_mm) > 100 and 0 < np.abs(tof_mm).max() < bore_mm / 1000):
        raise InputError(f"the time differences span {np.abs(tof_mm).max():.3g} mm; is their unit {form.time_unit}?")
    amounts = {role: cells.numbers(role) for role in ("counts", "background") if role in cells.columns}
    for role, values in amounts.items():
        cells.require(role, values >= 0, "is negative")
    label = _labels(cells, form, classes)
    if "crystal1" in cells.columns:
        crystals = np.column_stack(
            [cells.indices(role, scanner.crystals, "a crystal of the scanner") for role in _CRYSTALS]
        )
        return Events.from_crystals(scanner.positions_mm, crystals, tof_mm, label, **amounts)
    points = np.column_stack([cells.numbers(role) for role in _COORDINATES]) * MM_PER_LENGTH_UNIT[form.length_unit]
    radius_mm, ring_mm = (np.median(np.hypot(p[:, 0], p[:, 1])) for p in (points, scanner.positions_mm))
    if not ring_mm / 1.5 < radius_mm < ring_mm * 1.5:
        raise InputError(
            f"the detections lie {radius_mm:.3g} mm from the axis, but the scanner's crystals {ring_mm:.3g} mm; "
            f"is the scanner right, and the length unit {form.length_unit}?"
        )
    return Events(points[:, :3], points[:, 3:], tof_mm, label, **amounts)


def _labels(cells: _Cells, form: TableFormat, classes: Sequence[TimingClass]) -> np.ndarray | None:
    if "quantity" in cells.columns:
        sign = 1 if form.fast_when == "low" else -1
        return np.searchsorted(np.sort(np.multiply(sign, form.thresholds)), sign * cells.numbers("quantity"))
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
