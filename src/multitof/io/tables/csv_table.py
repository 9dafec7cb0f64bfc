"""Where a text table starts, below any title rows, and what parts its cells."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from multitof.errors import InputError
from multitof.io.tables.cells import is_number
from multitof.io.tables.columns import Chunk, Table, comparable
from multitof.io.tables.text_rows import DELIMITERS, Lines, cells_of, lines_below, text_lines, without_comment
from multitof.support.atomic import PathLike

_MAX_TITLE_ROWS, _CHARACTERS_TO_JUDGE = 200, 2**16


class Layout(NamedTuple):
    """`title` is all the lines above the rows. `first` is the cells of the header, or else of the first row."""

    path: PathLike
    title: list[str]
    delimiter: str
    first: list[str]

    def lines(self) -> Iterator[Lines]:
        return lines_below(self.path, self.title, self.delimiter)

    def read(self, indices: Sequence[int]) -> Iterator[Chunk]:
        return (lines.chunk(len(self.first), indices) for lines in self.lines())


def open_csv(path: PathLike, key_columns: Sequence[str], other_columns: Sequence[str], advice: str) -> Table:
    """The header is the first row that names one of the key columns and one of the others."""
    keys, others = set(map(comparable, key_columns)), set(map(comparable, other_columns))
    title = []
    for line in _first_lines(path):
        title.append(line)
        for delimiter in DELIMITERS:
            names = cells_of(line[:_CHARACTERS_TO_JUDGE].lstrip("# "), delimiter)
            found = set(map(comparable, names))
            if found & keys and found & others:
                return Table(names, Layout(path, title, delimiter, names).read)
    raise InputError(
        f"none of the first {_MAX_TITLE_ROWS} lines is a header with a column {' or '.join(map(repr, key_columns))} "
        f"and any of {', '.join(other_columns)}; {advice}"
    )


def bare_layout(path: PathLike) -> Layout:
    """Of numbers that need no header, as instruments write them. If there are none, `first` is empty."""
    title: list[str] = []
    for line in _first_lines(path):
        text = without_comment(line[:_CHARACTERS_TO_JUDGE])
        delimiter = _delimiter_of(text)
        cells = cells_of(text, delimiter)
        if 2 * sum(map(is_number, cells)) > len(cells):
            # A damaged row must not pass for a title.
            while title and _starts_as_a_row(cells_of(title[-1], delimiter), len(cells)):
                title.pop()
            return Layout(path, title, delimiter, cells)
        title.append(line)
    return Layout(path, title, " ", [])


def _starts_as_a_row(cells: list[str], width: int) -> bool:
    return len(cells) == width and is_number(cells[0])


def _delimiter_of(row: str) -> str:
    """A comma parts the numbers only where nothing else does."""
    if found := re.search(r"[;|]", row):
        return found[0]
    return " " if re.search(r"[^\s,]\s+[^\s,]", row) else ","


def _first_lines(path: PathLike) -> Iterator[str]:
    return (line for _, line in itertools.islice(text_lines(path), _MAX_TITLE_ROWS))
