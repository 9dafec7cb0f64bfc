"""Text that is lines of numbers without a header, as instruments write it and as people then save it."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.io.tables.csv_table import MAX_TITLE_ROWS, text_lines
from multitof.io.text import open_text
from multitof.support.atomic import PathLike

_LINES_PER_BATCH = 2**16
_NUMBERS = re.compile(r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?:\s+|$))+")
_NOISE = {'"': " ", "\ufeff": "", "\x1a": "", "\xa0": " ", "\u2212": "-", ";": " ", "|": " "}


class Batch(NamedTuple):
    """Lines of numbers with blanks between them, and their numbers in the file."""

    lines: list[str]
    numbers: np.ndarray

    def place(self, row: int) -> str:
        return f"line {self.numbers[row]}"

    def select(self, rows: np.ndarray) -> "Batch":
        return Batch([self.lines[row] for row in rows.tolist()], self.numbers[rows])

    def parsed(self, dtype: np.dtype, what: str) -> np.ndarray:
        """`dtype` has a field for each column. `what` says what a line should be."""
        if not self.lines:
            return np.empty(0, dtype)
        try:
            return np.loadtxt(self.lines, dtype, comments=None, ndmin=1)
        except (ValueError, OverflowError):
            pass
        if len(self.lines) == 1:
            raise InputError(f"{self.place(0)} is not {what}: {self.lines[0][:80]!r}; is the file cut short?")
        halves = np.array_split(np.arange(len(self.lines)), 2)
        return np.concatenate([self.select(rows).parsed(dtype, what) for rows in halves])


def _cleaned(text: str, comma: str) -> list[str]:
    for old, new in (_NOISE | {",": comma}).items():
        text = text.replace(old, new)
    return [line.strip() for line in (re.sub("#.*", "", text) if "#" in text else text).split("\n")]


def _comma_in(line: str) -> str:
    """It is a decimal comma if anything else parts the numbers."""
    return "." if re.search(r"[;|]|\d\"?[ \t]+\"?[-+\d]", line.partition("#")[0]) else " "


def split_title(path: PathLike) -> tuple[list[str], list[str]]:
    """The lines above the first that is only numbers, and the words of that one, if there is any."""
    title: list[str] = []
    with open_text(path) as file:
        for line in itertools.islice(text_lines(file), MAX_TITLE_ROWS):
            if _NUMBERS.fullmatch(cleaned := _cleaned(line, _comma_in(line))[0]):
                return title, cleaned.split()
            title.append(line)
    return title, []


def number_batches(path: PathLike) -> Iterator[Batch]:
    """All the lines below the title, but for comments and empty ones."""
    done, comma = len(split_title(path)[0]), None
    with open_text(path) as file:
        source = itertools.islice(text_lines(file), done, None)
        while raw := list(itertools.islice(source, _LINES_PER_BATCH)):
            lines = _cleaned("".join(raw), comma := comma or _comma_in(raw[0]))
            filled = np.flatnonzero(list(map(bool, lines)))
            yield Batch(list(filter(None, lines)), done + 1 + filled)
            done += len(raw)
