"""What every table reader delivers: chunks of named columns."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError

ROWS_PER_CHUNK = 2**16


class Chunk(NamedTuple):
    """`columns` are numbers, or text where the file has that. `place(i)` tells where row i is in the file."""

    columns: list[np.ndarray]
    place: Callable[[int], str]


class Table(NamedTuple):
    """`read(indices)` streams the columns at those positions in `names`."""

    names: Sequence[str]
    read: Callable[[Sequence[int]], Iterator[Chunk]]

    def has(self, name: str) -> bool:
        return comparable(name) in map(comparable, self.names)

    def position(self, name: str) -> int:
        found = [index for index, own in enumerate(self.names) if comparable(own) == comparable(name)]
        if len(found) > 1:
            raise InputError(f"there are {len(found)} columns named {name!r}")
        if not found:
            close = difflib.get_close_matches(name, self.names, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(self.names)[:300]}"
            raise InputError(f"there is no column {name!r}; {hint}")
        return found[0]


def comparable(name: str) -> str:
    """Names are equal whatever their case, spacing or comment sign."""
    return re.sub(r"[\s_#\ufeff\u200b-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def numbered_rows(first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row + 1}"
