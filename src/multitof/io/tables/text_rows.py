"""The one parser of text tables: from a file's lines to columns. `Cells` then says what is a number."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.io.tables.columns import ROWS_PER_CHUNK, Chunk
from multitof.io.text import NOT_TEXT, open_text
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_EMPTY_LINES, MAX_TEXT_BYTES

DELIMITERS = ",;\t| "
_PADDING = " \n\xa0\ufeff\x1a"
_FILLING = DELIMITERS + _PADDING + '"'
_MAX_CELL_CHARACTERS = 100
# A comment follows nothing but numbers, since a cell of text may hold a # too. A spreadsheet's error is no comment.
_COMMENT = re.compile(r"""(["\s]*+|[-+\d.,;|eE\s]*\s)#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)""")
# From here on, a spreadsheet shows and saves only six digits of a number.
_LONG_NUMBER = 1e11


class Lines(NamedTuple):
    """Lines that hold cells, and their numbers in the file. Blanks as the `delimiter` may be tabs, and many."""

    texts: list[str]
    numbers: np.ndarray
    delimiter: str

    def place(self, row: int) -> str:
        return f"line {self.numbers[row]}"

    def select(self, rows: np.ndarray) -> "Lines":
        return Lines([self.texts[row] for row in rows.tolist()], self.numbers[rows], self.delimiter)

    def rows(self) -> tuple[list[list[str]], list[int]]:
        """Each row's cells, and its last line. A quoted cell may span several."""
        # The empty line at the end stays a row of its own, unless a quote swallows it.
        reader = _reader([*self.texts, ""], self.delimiter)
        rows: list[list[str]] = []
        ends = [-1]
        with suppress(csv.Error):
            for row in reader:
                if not row:
                    return rows, ends[1:]
                rows.append(row)
                ends.append(reader.line_num - 1)
        first = [end for end in ends if end < len(self.texts)][-1] + 1
        raise InputError(f"{self.place(first)} has a cell without an end; is a quote left open?")

    def chunk(self, width: int, indices: Sequence[int]) -> Chunk:
        """The columns at `indices`, of rows that have `width` cells. A column is text unless all of it is numbers."""
        values = self._loaded(np.float64)
        if values is None or values.shape != (len(self.texts), width):
            return self._chunk_by_cell(width, indices)
        return Chunk([self._exact(values[:, index], index) for index in indices], self.place)

    def _loaded(self, dtype: type, index: int | None = None) -> np.ndarray | None:
        delimiter = None if self.delimiter == " " else self.delimiter
        with suppress(ValueError, OverflowError):
            return np.loadtxt(self.texts, dtype, None, delimiter, usecols=index, ndmin=2, quotechar='"')
        return None

    def _chunk_by_cell(self, width: int, indices: Sequence[int]) -> Chunk:
        rows, ends = self.rows()
        for row, end in zip(rows, ends, strict=True):
            if len(row) < width or "".join(row[width:]).strip():
                raise InputError(
                    f"{self.place(end)} has {len(row)} fields, but the table starts with {width}; is the file cut "
                    "short, or do its numbers hold the delimiter?"
                )
        columns = [column_of([row[index] for row in rows]) for index in indices]
        chunk = Chunk(columns, lambda row: self.place(ends[row]))
        for column, index in zip(columns, indices, strict=True):
            greatest = int(np.abs(column).argmax()) if column.dtype.kind != "U" else 0
            _refuse_rounded(rows[greatest][index], chunk.place(greatest))
        return chunk

    def _exact(self, column: np.ndarray, index: int) -> np.ndarray:
        """Time stamps can have more digits than a float keeps."""
        greatest = int(np.abs(column).argmax())
        if abs(column[greatest]) >= _LONG_NUMBER:
            _refuse_rounded(cells_of(self.texts[greatest], self.delimiter)[index], self.place(greatest))
        whole = self._loaded(np.int64, index) if abs(column[greatest]) > 2**53 else None
        return column if whole is None else whole[:, 0]


def column_of(cells: list[str]) -> np.ndarray:
    try:
        values = np.array(cells, np.float64)
    except ValueError:
        return np.array([cell.strip()[:_MAX_CELL_CHARACTERS] for cell in cells])
    if np.abs(values).max() > 2**53:
        with suppress(ValueError, OverflowError):
            return np.array(cells, np.int64)
    return values


def _refuse_rounded(cell: str, place: str) -> None:
    with suppress(InvalidOperation):
        number = Decimal(cell.replace(",", "."))
        _, digits, exponent = number.as_tuple()
        if number.is_finite() and number.copy_abs() >= _LONG_NUMBER and len(digits) > 1 and int(exponent) > 0:
            raise InputError(f"{place}: {cell.strip()[:40]} has lost its last digits; save such numbers in full")


def _reader(texts: list[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    if delimiter == " ":
        texts = [" ".join(text.split()) for text in texts]
    return csv.reader(texts, delimiter=delimiter, skipinitialspace=True)


def cells_of(text: str, delimiter: str) -> list[str]:
    """Those of one line, without the empty ones at its end."""
    cells: list[str] = []
    with suppress(csv.Error):
        cells = [cell.strip() for cell in next(_reader([text], delimiter))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def text_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        for number, line in enumerate(iter(partial(file.readline, MAX_TEXT_BYTES), ""), 1):
            if "\0" in line:
                raise InputError(f"line {number} {NOT_TEXT}")
            if len(line) == MAX_TEXT_BYTES:
                raise InputError(f"line {number} is longer than the limit of {MAX_TEXT_BYTES:,} characters")
            yield number, line.strip(_PADDING)


def without_comment(text: str) -> str:
    found = "#" in text and _COMMENT.match(text)
    return found[1].rstrip(" ") if found else text


def lines_below(path: PathLike, title: Collection[str], delimiter: str) -> Iterator[Lines]:
    """A batch at a time, without comments and empty rows. Joined files repeat their `title`, which is passed over."""
    texts: list[str] = []
    numbers: list[int] = []
    characters, empty, repeated = 0, 0, set(title)
    for number, line in text_lines(path):
        text = without_comment(line) if "#" in line else line
        if line in repeated or not text.strip(_FILLING).strip():
            empty += 1
            if empty > MAX_EMPTY_LINES + len(title) + 3 * (number - empty):
                raise InputError(f"has {empty:,} empty lines or comments by line {number:,}, and few rows; remove them")
            continue
        texts.append(text)
        numbers.append(number)
        characters += len(text)
        if len(texts) == ROWS_PER_CHUNK or characters > MAX_TEXT_BYTES:
            yield Lines(texts, np.array(numbers), delimiter)
            texts, numbers, characters = [], [], 0
    if texts:
        yield Lines(texts, np.array(numbers), delimiter)
