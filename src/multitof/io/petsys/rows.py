"""From PETsys' rows of hits to one row for each coincidence.

A photon may light several channels. Its hit 0 has the most energy, and gives its time and its channel. Its energy is
that of all the hits that were written.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError

_SIDE = [("hits", "u1"), ("index", "u1"), ("time", "<i8"), ("energy", "<f4"), ("channel", "<i4")]
HIT = np.dtype(_SIDE[2:])
ROW = np.dtype([(f"{name}{number}", kind) for number in "12" for name, kind in _SIDE])
NAMES = tuple(f"{name}{number}" for number in "12" for name in ("time", "energy", "channel", "hits", "top_energy"))
# No coincidence window is this long.
_FARTHEST_PS = 10**9
_MOST_ROWS = 2 * 255

Columns = dict[str, np.ndarray]


class Rows(NamedTuple):
    """`place(i)` tells where row i is in the file."""

    values: np.ndarray
    place: Callable[[int], str]


def from_rows(parts: Iterable[Rows]) -> Iterator[Columns]:
    """A coincidence has a row for its two hits 0, and one for each further hit beside the other photon's hit 0."""
    rest = np.empty(0, ROW)
    for values, place in parts:
        is_good = (values["index1"] < values["hits1"]) & (values["index2"] < values["hits2"])
        require(is_good & ((values["index1"] == 0) | (values["index2"] == 0)), place)
        require(is_plausible(*(values[name] for name in ("time1", "time2", "energy1", "energy2"))), place)
        if not len(values := np.concatenate([rest, values])):
            continue
        firsts = np.flatnonzero((values["index1"] == 0) & (values["index2"] == 0))
        if not len(firsts) or firsts[0] or len(values) - firsts[-1] > _MOST_ROWS:
            raise InputError(
                f"{place(0)}: its rows of hits lack their coincidence's first; was the file cut or sorted?"
            )
        rest = values[firsts[-1] :]
        if firsts[-1]:
            yield _joined(values[: firsts[-1]], firsts[:-1])
    if len(rest):
        yield _joined(rest, np.zeros(1, int))


def _joined(values: np.ndarray, firsts: np.ndarray) -> Columns:
    columns = {name: values[name][firsts] for name in NAMES if name in (ROW.names or ())}
    for own, other in ("12", "21"):
        columns[f"top_energy{own}"] = columns[f"energy{own}"]
        energies = np.where(values[f"index{other}"] == 0, values[f"energy{own}"], 0)
        columns[f"energy{own}"] = np.add.reduceat(energies, firsts, dtype=np.float64)
    return columns


def from_hits(counts: np.ndarray, hits: np.ndarray, place: Callable[[int], str]) -> Columns:
    """The compact form: (coincidences, 2) numbers of hits, and all those hits in a row."""
    require(counts.min(axis=1) > 0, place)
    firsts = np.cumsum(counts.ravel(), dtype=np.int64) - counts.ravel()
    energies = np.add.reduceat(hits["energy"], firsts, dtype=np.float64)
    columns: Columns = {}
    for side in (0, 1):
        top = hits[firsts[side::2]]
        found = (top["time"], energies[side::2], top["channel"], counts[:, side], top["energy"])
        columns |= dict(zip(NAMES[5 * side :], found, strict=False))
    require(is_plausible(*(columns[name] for name in ("time1", "time2", "energy1", "energy2"))), place)
    return columns


def is_plausible(time1: np.ndarray, time2: np.ndarray, energy1: np.ndarray, energy2: np.ndarray) -> np.ndarray:
    return (np.abs(time1.astype(float) - time2) < _FARTHEST_PS) & np.isfinite(energy1) & np.isfinite(energy2)


def require(is_good: np.ndarray, place: Callable[[int], str]) -> None:
    if not is_good.all():
        raise InputError(
            f"{place(int(is_good.argmin()))} is not a coincidence as PETsys writes it; the file is damaged, or holds "
            "singles or groups"
        )
