"""The ROOT form, whose tree `data` has the rows of the text form."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from multitof.errors import InputError
from multitof.io.petsys.rows import ROW, Columns, Rows, from_rows
from multitof.io.tables.root_table import root_tables

_BRANCHES = [f"{name}{number}" for number in "12" for name in ("mh_n", "mh_j", "time", "energy", "channelID")]


def has_its_tree(path: Path) -> bool:
    with suppress(InputError, KeyError):
        return {*_BRANCHES} <= {*root_tables(path)["data"][0].names}
    return False


def read(path: Path) -> Iterator[Columns]:
    table, _ = root_tables(path)["data"]
    chunks = table.read([table.position(name) for name in _BRANCHES])
    return from_rows(Rows(np.rec.fromarrays(chunk.columns, ROW).view(np.ndarray), chunk.place) for chunk in chunks)
