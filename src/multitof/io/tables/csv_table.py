"""CSV files, with any common delimiter, encoding and decimal mark, below any title rows."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TextIO

import numpy as np

from multitof.errors import InputError
from multitof.io.tables.columns import ROWS_PER_CHUNK, Chunk, Table, comparable
from multitof.io.text import open_text
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_EMPTY_LINES

_DELIMITERS = ",;\t| "
MAX_TITLE_ROWS, _MAX_LINE_CHARACTERS = 200, 2**16
_MAX_CELL_CHARACTERS = 100
_FILLING = _DELIMITERS + '"\n'
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")


def open_csv(path: PathLike, key_columns: Sequence[str], other_columns: Sequence[str], advice: str) -> Table:
    """The header is the first row that names one of the key columns and one of the others."""
    keys, others = set(map(comparable, key_columns)), set(map(comparable, other_columns))
    with open_text(path) as file:
        for number, line in enumerate(itertools.islice(text_lines(file), MAX_TITLE_ROWS), 1):
            for delimiter in _DELIMITERS:
                names = [name.strip() for name in next(_rows([line.lstrip("# ")], delimiter), [])]
                if keys & (found := set(map(comparable, names))) and found & others:
                    return Table(names, partial(_read, path, number, delimiter, names))
    raise InputError(
        f"none of the first {MAX_TITLE_ROWS} lines is a header with a column {' or '.join(map(repr, key_columns))} "
        f"and any of {', '.join(other_columns)}; {advice}"
    )


def text_lines(file: TextIO) -> Iterator[str]:
    empty = 0
    for number, line in enumerate(iter(partial(file.readline, _MAX_LINE_CHARACTERS), ""), 1):
        if len(line) == _MAX_LINE_CHARACTERS or "\0" in line:
            raise InputError(f"line {number} is binary or longer than {_MAX_LINE_CHARACTERS:,} characters")
        if (line[0] == "#" or not line.strip(_FILLING)) and (empty := empty + 1) > MAX_EMPTY_LINES + 3 * (
            number - empty
        ):
            raise InputError(f"has {empty:,} empty lines or comments by line {number:,}, and few rows; remove them")
        yield line


def _rows(lines: Iterator[str] | list[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _read(
    path: PathLike, header_line: int, delimiter: str, names: list[str], indices: Sequence[int]
) -> Iterator[Chunk]:
    width = len(names) - next(i for i, name in enumerate(reversed(names)) if name)
    first_name = comparable(names[indices[0]])
    with open_text(path) as file:
        reader = _rows(itertools.islice(text_lines(file), header_line, None), delimiter)
        rows: list[list[str]] = []
        numbers: list[int] = []
        try:
            for row in reader:
                # Most rows are plain data, and skip the slower tests.
                if not (len(row) == width and row[0][:1].isdigit()):
                    text = "".join(row).strip(" \t\x1a\ufeff\xa0")
                    if not text or (text.startswith("#") and not SPREADSHEET_ERROR.match(text)):
                        continue
                    if len(row) < width or "".join(row[width:]).strip():
                        raise InputError(
                            f"line {header_line + reader.line_num} has {len(row)} fields, but the header has {width}; "
                            "is the file cut short, or do its numbers hold the delimiter?"
                        )
                    if comparable(row[indices[0]]) == first_name:
                        continue  # Joined files repeat their header.
                rows.append(row)
                numbers.append(header_line + reader.line_num)
                if len(rows) == ROWS_PER_CHUNK:
                    yield text_chunk(rows, numbers, indices)
                    rows, numbers = [], []
        except csv.Error as error:
            raise InputError(f"line {header_line + reader.line_num}: {error}; is a quote left open?") from error
        if rows:
            yield text_chunk(rows, numbers, indices)


def text_chunk(rows: list[list[str]], numbers: list[int], indices: Sequence[int]) -> Chunk:
    columns = []
    for index in indices:
        cells = [row[index] for row in rows]
        try:
            columns.append(_exact(cells, np.array(cells, np.float64)))
        except ValueError:
            columns.append(np.array([cell.strip()[:_MAX_CELL_CHARACTERS] for cell in cells]))
    return Chunk(columns, lambda row: f"line {numbers[row]}")


def _exact(cells: list[str], values: np.ndarray) -> np.ndarray:
    """Time stamps can have more digits than a float keeps."""
    if np.abs(values).max() > 2**53:
        with suppress(ValueError, OverflowError):
            return np.array(cells, np.int64)
    return values
