"""The values of a table, checked, with errors that name the row and the column."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from multitof.errors import InputError
from multitof.io.tables.columns import Chunk

_PLAIN_SIGNS = str.maketrans(",\uff0e\u2212\uff0d", "..--")


@dataclass(frozen=True)
class Cells:
    """A chunk's columns by their role. `names` has the table's own name for any role."""

    columns: dict[str, np.ndarray]
    place: Callable[[int], str]
    names: Mapping[str, str] = field(default_factory=dict)

    def require(self, role: str, is_good: np.ndarray, rule: str) -> None:
        if not is_good.all():
            row = int(np.argmin(is_good))
            raise InputError(
                f"{self.place(row)}, column {self.names.get(role, role)!r}: '{self.columns[role][row]}' {rule}"
            )

    def select(self, rows: np.ndarray) -> "Cells":
        columns = {role: column[rows] for role, column in self.columns.items()}
        return Cells(columns, lambda row: self.place(int(rows[row])), self.names)

    def numbers(self, role: str, *, may_be_nan: bool = False) -> np.ndarray:
        column = self.columns[role]
        is_text = column.dtype.kind not in "fiub"
        values = self._parsed(role, column.astype(str)) if is_text else column.astype(np.float64)
        self.require(role, (np.abs(values) < 1e30) | (may_be_nan and np.isnan(values)), "is not a finite number")
        return values

    def whole_numbers(self, role: str, dtype: np.dtype) -> np.ndarray:
        values = self.columns[role]
        if values.dtype.kind not in "iu":
            values = self.numbers(role)
            self.require(role, (values % 1 == 0) & (np.abs(values) <= 2**53), "is not a whole number, written in full")
        self.require(role, (values >= np.iinfo(dtype).min) & (values <= np.iinfo(dtype).max), "is out of range")
        return values.astype(dtype)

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

    def flags(self, role: str) -> np.ndarray:
        if (column := self.columns[role]).dtype.kind in "fiub":
            return self.indices(role, 2, "a flag") == 1
        words = np.char.lower(column.astype(str))
        self.require(role, np.isin(words, ("0", "1", "false", "true")), "is not 0 or 1")
        return np.isin(words, ("1", "true"))

    def difference(self, first: str, second: str, least: float, remedy: str) -> np.ndarray:
        """`first` minus `second`, which their number format must resolve to `least` or better."""
        columns = self.columns[first], self.columns[second]
        if all(column.dtype.kind in "iu" for column in columns):
            return (columns[0].astype(np.int64) - columns[1].astype(np.int64)).astype(np.float64)
        values = self.numbers(first)
        kind = np.float32 if any(column.dtype == np.float32 for column in columns) else np.float64
        is_fine = np.spacing(np.abs(values).astype(kind)) <= least
        self.require(first, is_fine, f"is too large for {kind.__name__} to resolve the TOF; {remedy}")
        return values - self.numbers(second)


def cells_by_name(chunk: Chunk, names: Sequence[str]) -> Cells:
    return Cells(dict(zip(names, chunk.columns, strict=True)), chunk.place)


def is_number(cell: str) -> bool:
    """With any grouping of its digits, which is refused only when it is read."""
    return _number(re.sub(r"(?<=\d)[.,'](?=\d)", "", cell)) != np.inf


def _number(cell: str) -> float:
    """Infinite if it is none."""
    try:
        return float(cell.translate(_PLAIN_SIGNS))
    except ValueError:
        return np.inf
