"""Tell PETsys' forms by their content, and offer each as a table of coincidences."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError, naming
from multitof.io.petsys import binary, root, text
from multitof.io.petsys.rows import NAMES, ONLY_COINCIDENCES, Columns
from multitof.io.tables.columns import Chunk, Table
from multitof.io.tables.csv_table import bare_layout
from multitof.io.tables.root_table import MAGIC
from multitof.io.tables.text_rows import cells_of
from multitof.io.text import plain_suffix, read_content_start

_PS_PER_S = 1e12
# As PETsys prints them: a single or a hit of a group, or a compact group's number of hits and its first.
_NO_COINCIDENCE = re.compile(rb"(\d+\t0\t|\d+\n)?-?\d{7,}\t(-?\d+\.\d{6}|-?nan)\t\d+\n")
# The share of all the energy that may be missing. A rare photon with more hits than were asked for does no harm.
_MOST_UNWRITTEN = 0.005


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
        if _NO_COINCIDENCE.match(start):
            raise InputError(f"holds PETsys' singles or groups; {ONLY_COINCIDENCES}")
        if plain_suffix(path) != ".ldat":
            is_empty_part = not start and re.search(r"_\d{8}\b", path.name)
            return Form("text", text.read_full) if is_empty_part else None
        # The second byte is the index of the first hit, or in the compact form the second photon's number of hits.
        return Form("compact binary", binary.read_compact) if any(start[1:2]) else Form("binary", binary.read_full)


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


def parts_with_events(paths: Sequence[Path]) -> list[Path]:
    """PETsys opens the first part of a run before it has seen an event, and so may leave it empty."""

    def has_events(path: Path) -> bool:
        with naming(path):
            return next(_coincidences(path), None) is not None

    if not (parts := list(filter(has_events, paths))):
        raise InputError(f"{paths[0]}: holds no coincidences" + ", and neither do the others" * bool(paths[1:]))
    return parts


def _coincidences(path: Path) -> Iterator[Columns]:
    form = petsys_form(path)
    assert form is not None
    return form.read(path)


def open_petsys(path: Path) -> Table:
    def read(indices: Sequence[int]) -> Iterator[Chunk]:
        names, done = [NAMES[index] for index in indices], 0
        sides = [side for side in "12" if f"energy{side}" in names]
        for columns in _with_whole_energies(_coincidences(path), sides):
            wanted = [columns[name] for name in names]
            yield Chunk(wanted, lambda row, first=done: f"coincidence {first + row + 1:,}")  # type: ignore[misc]
            done += len(wanted[0])

    return Table(NAMES, read)


def _with_whole_energies(parts: Iterator[Columns], sides: Sequence[str]) -> Iterator[Columns]:
    written = unwritten = 0.0
    for columns in parts:
        written += sum(np.abs(columns[f"energy{side}"]).sum() for side in sides)
        unwritten += sum(columns[f"unwritten{side}"].sum() for side in sides)
        if unwritten > _MOST_UNWRITTEN * written:
            raise InputError(
                "PETsys did not write all the hits of its photons, so their energies are too low, and a cut would lose "
                "them. Run convert_raw_to_coincidence with --writeMultipleHits 64, or use each photon's greatest hit "
                "alone: --column energy1=top_energy1 --column energy2=top_energy2, or --threshold-column top_energy"
            )
        yield columns


def describe_petsys(path: Path, form: Form) -> list[str]:
    count, hits, partial, channels, extremes = 0, 0, 0, np.empty(0, np.int32), []
    with naming(path):
        for columns in form.read(path):
            both = {name: np.append(columns[f"{name}1"], columns[f"{name}2"]) for name in ("hits", "channel", "energy")}
            count, hits = count + len(columns["time1"]), hits + int(both["hits"].sum())
            partial += int(np.count_nonzero([columns["unwritten1"], columns["unwritten2"]]))
            channels = np.union1d(channels, both["channel"])
            measures = (columns["time1"] / _PS_PER_S, columns["time1"] - columns["time2"], both["energy"])
            extremes += [[values.min() for values in measures], [values.max() for values in measures]]
        if not count:
            raise InputError("holds no coincidences")
    (first_s, least_ps, least), (last_s, most_ps, most) = np.min(extremes, axis=0), np.max(extremes, axis=0)
    return [
        f"{count:,} coincidences from PETsys, in its {form.name} form",
        f"  hits:             {hits / count / 2:.1f} for each photon; {partial:,} photons lack some, unwritten",
        f"  channels:         {len(channels):,}, with ids from {channels[0]} to {channels[-1]}",
        f"  clock:            {first_s:.6g} to {last_s:.6g} s",
        f"  time differences: {least_ps / 1000:.3f} to {most_ps / 1000:.3f} ns",
        f"  energies:         {least:.4g} to {most:.4g}, in keV only if they were calibrated",
    ]
