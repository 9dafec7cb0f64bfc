"""The two text forms."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from multitof.errors import InputError
from multitof.io.number_lines import Batch, number_batches
from multitof.io.petsys.rows import HIT, ROW, Columns, Rows, from_hits, from_rows

_COUNTS = np.dtype([("both", "u1", (2,))])


def read_full(path: Path) -> Iterator[Columns]:
    what = "the 10 numbers of a row of hits"
    return from_rows(Rows(batch.parsed(ROW, what), batch.place) for batch in number_batches(path))


def read_compact(path: Path) -> Iterator[Columns]:
    """A line gives the photons' numbers of hits, and a line follows for each of those."""
    rest = Batch([], np.empty(0, int))
    for more in number_batches(path):
        batch = Batch(rest.lines + more.lines, np.concatenate([rest.numbers, more.numbers]))
        firsts = np.flatnonzero([len(line.split()) == 2 for line in batch.lines])
        if len(firsts) < 2 and len(batch.lines) > 1 + 2 * 255:
            raise InputError(f"{batch.place(0)}: no numbers of hits come between the hits that follow")
        last = firsts[-1] if len(firsts) else 0
        rest = batch.select(np.arange(last, len(batch.lines)))
        if last:
            yield _coincidences(batch.select(np.arange(last)), firsts[:-1])
    if rest.lines:
        yield _coincidences(rest, np.zeros(1, int))


def _coincidences(batch: Batch, firsts: np.ndarray) -> Columns:
    heads = batch.select(firsts)
    counts = heads.parsed(_COUNTS, "two numbers of hits")["both"]
    if not (is_whole := np.diff(firsts, append=len(batch.lines)) == 1 + counts.sum(axis=1)).all():
        raise InputError(f"{heads.place(int(is_whole.argmin()))}: its hits do not follow it; is the file cut short?")
    hits = batch.select(np.delete(np.arange(len(batch.lines)), firsts)).parsed(HIT, "a time, an energy and a channel")
    return from_hits(counts, hits, heads.place)
