"""The ROOT form, whose tree `data` has the rows of the text form. Since v2025.01.24 it has each photon's energy too."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from multitof.errors import InputError
from multitof.io.petsys.rows import ONLY_COINCIDENCES, ROW, Columns, Rows, from_rows, warn_of_steps
from multitof.io.tables.root_table import root_tables

_BRANCHES = [f"{name}{number}" for number in "12" for name in ("mh_n", "mh_j", "time", "energy", "channelID")]
_TOTALS, _SETTINGS = ["totalEnergy1", "totalEnergy2"], ["step1", "step2"]
_WITH_TOTALS = np.dtype([*ROW.descr, ("total1", "<f4"), ("total2", "<f4")])


def has_its_tree(path: Path) -> bool:
    names: Sequence[str] = ()
    with suppress(InputError, KeyError):
        names = root_tables(path)["data"][0].names
    if {"channelID", "tacID"} <= {*names}:
        raise InputError(f"holds PETsys' singles, groups or raw hits; {ONLY_COINCIDENCES}")
    return {*_BRANCHES} <= {*names}


def read(path: Path) -> Iterator[Columns]:
    tables = {name: table for name, (table, _) in root_tables(path).items()}
    if "index" in tables and all(map(tables["index"].has, _SETTINGS)):
        for chunk in tables["index"].read(list(map(tables["index"].position, _SETTINGS))):
            warn_of_steps(path, np.column_stack(chunk.columns))
    table = tables["data"]
    names, dtype = (_BRANCHES + _TOTALS, _WITH_TOTALS) if all(map(table.has, _TOTALS)) else (_BRANCHES, ROW)
    chunks = table.read(list(map(table.position, names)))
    return from_rows(Rows(np.rec.fromarrays(chunk.columns, dtype).view(np.ndarray), chunk.place) for chunk in chunks)
