"""Tell PETsys' forms by their content, and offer each as a table of coincidences."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError, naming
from multitof.io.petsys import binary, root, text
from multitof.io.petsys.rows import NAMES, Columns
from multitof.io.tables.columns import Chunk, Table
from multitof.io.tables.csv_table import bare_layout
from multitof.io.tables.root_table import MAGIC
from multitof.io.tables.text_rows import cells_of
from multitof.io.text import plain_suffix, read_content_start

_PS_PER_S = 1e12


class Form(NamedTuple):
    name: str
    read: Callable[[Path], Iterator[Columns]]


def petsys_form(path: Path, *, may_have_header: bool = True) -> Form | None:
    """None if the file is not PETsys' coincidences."""
    with naming(path):
        start = read_content_start(path, 64)
        if start.startswith(MAGIC):
            return Form("ROOT", root.read) if root.has_its_tree(path) else None
        with suppress(InputError):
            if form := _text_form(path, may_have_header):
                return form
        if plain_suffix(path) != ".ldat":
            return None
        if len(start) < 2:
            raise InputError("holds no coincidences")
        # The second byte is the index of the first hit, or in the compact form the second photon's number of hits.
        return Form("compact binary", binary.read_compact) if start[1] else Form("binary", binary.read_full)


def _text_form(path: Path, may_have_header: bool) -> Form | None:
    layout = bare_layout(path)
    if len(layout.first) not in (2, 10) or (not may_have_header and any(layout.title)):
        return None
    words = [re.sub(r"[.,]0*$", "", word) for word in layout.first]
    if len(words) == 10:
        is_first_row = words[1] == words[6] == "0" and all(words[at].isdigit() and words[at] != "0" for at in (0, 5))
        return Form("text", text.read_full) if is_first_row and words[4].isdigit() and words[9].isdigit() else None
    following = [len(cells_of(line, layout.delimiter)) for line in next(layout.lines()).texts[1:3]]
    return Form("compact text", text.read_compact) if following == [3, 3] and all(map(str.isdigit, words)) else None


def open_petsys(path: Path) -> Table:
    form = petsys_form(path)
    assert form is not None

    def read(indices: Sequence[int]) -> Iterator[Chunk]:
        done = 0
        for columns in form.read(path):
            wanted = [columns[NAMES[index]] for index in indices]
            yield Chunk(wanted, lambda row, first=done: f"coincidence {first + row + 1:,}")  # type: ignore[misc]
            done += len(wanted[0])

    return Table(NAMES, read)


def describe_petsys(path: Path, form: Form) -> list[str]:
    count, hits, channels, extremes = 0, 0, np.empty(0, np.int32), []
    with naming(path):
        for columns in form.read(path):
            both = {name: np.append(columns[f"{name}1"], columns[f"{name}2"]) for name in ("hits", "channel", "energy")}
            count, hits = count + len(columns["time1"]), hits + int(both["hits"].sum())
            channels = np.union1d(channels, both["channel"])
            measures = (columns["time1"] / _PS_PER_S, columns["time1"] - columns["time2"], both["energy"])
            extremes += [[values.min() for values in measures], [values.max() for values in measures]]
        if not count:
            raise InputError("holds no coincidences")
    (first_s, least_ps, least), (last_s, most_ps, most) = np.min(extremes, axis=0), np.max(extremes, axis=0)
    return [
        f"{count:,} coincidences from PETsys, in its {form.name} form",
        f"  hits:             {hits / count / 2:.1f} for each photon",
        f"  channels:         {len(channels):,}, with ids from {channels[0]} to {channels[-1]}",
        f"  clock:            {first_s:.6g} to {last_s:.6g} s",
        f"  time differences: {least_ps / 1000:.3f} to {most_ps / 1000:.3f} ns",
        f"  energies:         {least:.4g} to {most:.4g}, in keV only if they were calibrated",
    ]
