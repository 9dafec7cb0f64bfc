"""The two binary forms. Neither has a signature."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from multitof.errors import InputError
from multitof.io.crystal_values import read_rows
from multitof.io.petsys.rows import HIT, ONLY_COINCIDENCES, ROW, Columns, Rows, from_hits, from_rows, warn_of_steps
from multitof.io.tables.csv_table import bare_layout
from multitof.io.text import open_binary, unzipping

_BLOCK_BYTES = ROW.itemsize * 2**16


def read_full(path: Path) -> Iterator[Columns]:
    def rows() -> Iterator[Rows]:
        for number, block in enumerate(_blocks(path)):
            values = np.frombuffer(block, ROW, len(block) // ROW.itemsize)
            yield Rows(values, lambda row, first=number * _BLOCK_BYTES // ROW.itemsize: f"row {first + row + 1:,}")  # type: ignore[misc]
            if left := len(block) % ROW.itemsize:
                raise _unfinished(left, bool(number or len(values)))

    return from_rows(rows())


def read_compact(path: Path) -> Iterator[Columns]:
    """Two bytes give the photons' numbers of hits, and those hits follow."""
    data, done = b"", 0
    for block in _blocks(path):
        data, starts, at = data + block, [], 0
        while at + 2 <= len(data) and (end := at + 2 + HIT.itemsize * (data[at] + data[at + 1])) <= len(data):
            starts.append(at)
            at = end
        if starts:
            is_count = np.zeros(at, bool)
            is_count[np.add.outer(starts, (0, 1))] = True
            whole = np.frombuffer(data, np.uint8, at)
            counts, hits = whole[is_count].reshape(-1, 2), whole[~is_count].view(HIT)
            yield from_hits(counts, hits, lambda row, first=done: f"record {first + row + 1:,}")  # type: ignore[misc]
        data, done = data[at:], done + len(starts)
    if data:
        raise _unfinished(len(data), done > 0)


def _blocks(path: Path) -> Iterator[bytes]:
    size = 0
    with unzipping(), open_binary(path) as file:
        while block := file.read(_BLOCK_BYTES):
            size += len(block)
            yield block
    _check_index(path, size)


def _check_index(path: Path, size: int) -> None:
    """The index beside the file has each step's first and last byte, and its two settings."""
    index = Path(str(path).removesuffix(".gz")).with_suffix(".lidx")
    steps = np.empty((0, 4))
    with suppress(InputError):
        steps = read_rows(bare_layout(index))
    if steps.shape[1:] != (4,) or not len(steps):
        return
    if size < steps[:, 1].max():
        raise InputError(f"is truncated: it has {size:,} bytes, and {index.name} says {steps[:, 1].max():,.0f}")
    warn_of_steps(path, steps[:, 2:])


def _unfinished(left_bytes: int, has_coincidences: bool) -> InputError:
    if not has_coincidences:
        return InputError(f"holds no whole coincidence. It is truncated, or has another layout; {ONLY_COINCIDENCES}")
    return InputError(
        f"is truncated: it ends {left_bytes:,} bytes into a coincidence; copy it again, or process the raw data again"
    )
