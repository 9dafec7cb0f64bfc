"""The two text forms."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from multitof.errors import InputError
from multitof.io.petsys.rows import HIT, ROW, Columns, Rows, from_hits, from_rows
from multitof.io.tables.cells import cells_by_name
from multitof.io.tables.csv_table import bare_layout
from multitof.io.tables.text_rows import Lines

_COUNTS = np.dtype([("hits1", "u1"), ("hits2", "u1")])


def read_full(path: Path) -> Iterator[Columns]:
    return from_rows(Rows(_records(lines, ROW), lines.place) for lines in bare_layout(path).lines())


def read_compact(path: Path) -> Iterator[Columns]:
    """A line gives the photons' numbers of hits, and a line follows for each of those."""
    rest = Lines([], np.empty(0, int), " ")
    for more in bare_layout(path).lines():
        lines = Lines(rest.texts + more.texts, np.concatenate([rest.numbers, more.numbers]), more.delimiter)
        firsts = np.flatnonzero([not any(row[2:]) for row in lines.rows()[0]])
        if len(firsts) < 2 and len(lines.texts) > 1 + 2 * 255:
            raise InputError(f"{lines.place(0)}: no numbers of hits come between the hits that follow")
        last = firsts[-1] if len(firsts) else 0
        rest = lines.select(np.arange(last, len(lines.texts)))
        if last:
            yield _coincidences(lines.select(np.arange(last)), firsts[:-1])
    if rest.texts:
        yield _coincidences(rest, np.zeros(1, int))


def _coincidences(lines: Lines, firsts: np.ndarray) -> Columns:
    heads = lines.select(firsts)
    counts = _records(heads, _COUNTS).view(np.uint8).reshape(-1, 2)
    is_whole = (np.diff(firsts, append=len(lines.texts)) == 1 + counts.sum(axis=1)) & counts.all(axis=1)
    if not is_whole.all():
        raise InputError(f"{heads.place(int(is_whole.argmin()))}: its hits do not follow it; is the file cut short?")
    hits = _records(lines.select(np.delete(np.arange(len(lines.texts)), firsts)), HIT)
    return from_hits(counts, hits, heads.place)


def _records(lines: Lines, dtype: np.dtype) -> np.ndarray:
    names = dtype.names or ()
    cells = cells_by_name(lines.chunk(len(names), range(len(names))), names)
    columns = [
        cells.numbers(name, may_be_nan=True) if dtype[name].kind == "f" else cells.whole_numbers(name, dtype[name])
        for name in names
    ]
    return np.rec.fromarrays(columns, dtype).view(np.ndarray)
