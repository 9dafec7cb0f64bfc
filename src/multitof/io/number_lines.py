"""Text that is lines of numbers without a header, as instruments write it and as people then save it."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.io.tables.csv_table import MAX_TITLE_ROWS, SPREADSHEET_ERROR, text_lines
from multitof.io.text import open_text
from multitof.support.atomic import PathLike

_LINES_PER_BATCH = 2**16
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_COMMENT = re.compile(f"(?!{SPREADSHEET_ERROR.pattern})#.*")
# A line with this share of numbers is a row, even if it is damaged. It must not pass for a title.
_MOSTLY = 0.6
_NOISE = {'"': " ", "\ufeff": "", "\x1a": "", "\u2212": "-", ";": " ", "|": " "}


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
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    for old, new in (_NOISE | {",": comma}).items():
        text = text.replace(old, new)
    if re.match(r"\s*\d+\.0+\s", text):  # Whole numbers were saved as floats.
        text = re.sub(r"(?<=\d)\.0+(?!\S)", "", text)
    return [line.strip() for line in (_COMMENT.sub("", text) if "#" in text else text).split("\n")]


def _comma_in(line: str) -> str:
    """It is a decimal comma if anything else parts the numbers."""
    return "." if re.search(r"[;|]|\d\"?[ \t]+\"?[-+\d]", line.partition("#")[0]) else " "


def split_title(path: PathLike) -> tuple[list[str], list[str]]:
    """The lines above the first row of numbers, and the words of that one, if there is any."""
    title: list[str] = []
    with open_text(path) as file:
        for line in itertools.islice(text_lines(file), MAX_TITLE_ROWS):
            words = _cleaned(line, _comma_in(line))[0].split()
            if sum(bool(_NUMBER.fullmatch(word)) for word in words) > _MOSTLY * len(words):
                return title, words
            title.append(line)
    return title, []


def number_batches(path: PathLike) -> Iterator[Batch]:
    """All the lines below the title, but for comments and empty ones."""
    done = len(split_title(path)[0])
    comma: str | None = None
    with open_text(path) as file:
        source = itertools.islice(text_lines(file), done, None)
        while raw := list(itertools.islice(source, _LINES_PER_BATCH)):
            # In a single column with decimal commas, some lines have none.
            is_column = comma is None and any(line.strip().lstrip("+-").isdigit() for line in raw[:MAX_TITLE_ROWS])
            lines = _cleaned("".join(raw), comma := comma or ("." if is_column else _comma_in(raw[0])))
            filled = np.flatnonzero(list(map(bool, lines)))
            yield Batch(list(filter(None, lines)), done + 1 + filled)
            done += len(raw)
