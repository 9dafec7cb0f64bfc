"""The trees of a ROOT file, through uproot."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, blaming, import_extra
from multitof.io.tables.columns import Chunk, Table, numbered_rows
from multitof.io.text import read_start

MAGIC = b"root\0"
_ENTRIES_PER_CHUNK = 2**17


def root_tables(path: Path) -> dict[str, tuple[Table, int]]:
    """Each tree and its number of entries, by name. Of a tree's cycles, the newest counts."""
    _check_length(path)
    with _opened(path) as file:
        names = [name for name, kind in file.classnames(cycle=False).items() if kind in ("TTree", "ROOT::RNTuple")]
        return {
            name: (Table(file[name].keys(), partial(_read, path, name)), int(file[name].num_entries)) for name in names
        }


def _check_length(path: Path) -> None:
    """ROOT notes the file's length in its header, in 8 bytes if the version is a million or more."""
    header = read_start(path, 20)
    if not header.startswith(MAGIC):
        raise InputError("is not a ROOT file" if header else "is empty")
    width = 8 if int.from_bytes(header[4:8]) >= 10**6 else 4
    if (size := path.stat().st_size) < (length := max(int.from_bytes(header[12 : 12 + width]), 100)):
        raise InputError(f"is truncated: it has {size:,} bytes, and its header says {length:,}; copy it again")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    uproot = import_extra("uproot", "Reading ROOT files", "gate")
    # uproot and its decompressors share no base class for their errors.
    damage = blaming("is truncated or damaged, as when its program is stopped before it closes the file", Exception)
    # A file object keeps uproot from reading a colon in the name as a tree, or the name as a URL.
    with damage, path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        yield file


def _read(path: Path, name: str, indices: Sequence[int]) -> Iterator[Chunk]:
    with _opened(path) as file:
        tree = file[name]
        wanted = [tree.keys()[index] for index in indices]
        for first in range(0, int(tree.num_entries), _ENTRIES_PER_CHUNK):
            arrays = tree.arrays(
                sorted({*wanted}), entry_start=first, entry_stop=first + _ENTRIES_PER_CHUNK, library="np"
            )
            yield Chunk([np.asarray(arrays[branch]) for branch in wanted], numbered_rows(first))
