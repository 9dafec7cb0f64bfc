"""From PETsys' rows of hits to one row for each coincidence.

A photon may light several channels. The hit with the most energy gives its time and its channel. Its energy is that of
all its hits.
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError, warn

_SIDE = [("hits", "u1"), ("index", "u1"), ("time", "<i8"), ("energy", "<f4"), ("channel", "<i4")]
HIT = np.dtype(_SIDE[2:])
ROW = np.dtype([(f"{name}{number}", kind) for number in "12" for name, kind in _SIDE])
NAMES = tuple(f"{name}{number}" for number in "12" for name in ("time", "energy", "channel", "hits", "top_energy"))
ONLY_COINCIDENCES = "only the output of convert_raw_to_coincidence can be read"
# A hundred times PETsys' default window. Groups that are mistaken for coincidences lie further apart.
_FARTHEST_PS = 10**6
_MOST_ROWS = 2 * 255

Columns = dict[str, np.ndarray]
"""`NAMES`, and `unwritten1` and `unwritten2`: the most energy that the hits which a file lacks can have had."""


class Rows(NamedTuple):
    """`values` has the fields of `ROW`, and perhaps `total1` and `total2`. `place(i)` tells where row i is."""

    values: np.ndarray
    place: Callable[[int], str]


def from_rows(parts: Iterable[Rows]) -> Iterator[Columns]:
    """A coincidence has a row for its two hits 0, and one for each further hit beside the other photon's hit 0."""
    rest = None
    for more, place in parts:
        if not len(more):
            continue
        values = more if rest is None else np.concatenate([rest, more])
        is_first = (values["index1"] == 0) & (values["index2"] == 0)
        _require(_are_sound(values, is_first)[-len(more) :], place)
        firsts = np.flatnonzero(is_first)
        rest = values[firsts[-1] :]
        if firsts[-1]:
            yield _joined(values[: firsts[-1]])
    if rest is not None:
        yield _joined(rest)


def _are_sound(values: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    numbers = np.arange(len(values))
    starts = np.maximum.accumulate(numbers * is_first)
    is_sound = is_first[starts] & (numbers - starts < _MOST_ROWS) & ((values["index1"] == 0) | (values["index2"] == 0))
    for side in "12":
        hits, index, channel = (values[name + side] for name in ("hits", "index", "channel"))
        is_sound &= (index < hits) & (hits == hits[starts]) & ((index > 0) | (channel == channel[starts]))
    return is_sound & (~is_first | _are_close(values["time1"], values["time2"]))


def _joined(values: np.ndarray) -> Columns:
    columns: Columns = {}
    for own, other in ("12", "21"):
        rows = values.compress(values[f"index{other}"] == 0)
        firsts = np.flatnonzero(rows[f"index{own}"] == 0)
        times, energies, channels = (rows[name + own] for name in ("time", "energy", "channel"))
        photons = _photons(times, energies, channels, firsts, rows[f"hits{own}"][firsts])
        if f"total{own}" in (values.dtype.names or ()):
            totals = rows[f"total{own}"][firsts]
            photons["energy"] = np.where(np.isnan(totals), photons["energy"], totals)
            photons["unwritten"] = np.where(np.isnan(totals), photons["unwritten"], 0)
        columns |= {name + own: column for name, column in photons.items()}
    return columns


def from_hits(counts: np.ndarray, hits: np.ndarray, place: Callable[[int], str]) -> Columns:
    """The compact form: (coincidences, 2) numbers of hits, and all those hits in a row."""
    _require(counts.min(axis=1) > 0, place)
    firsts = np.cumsum(counts.ravel(), dtype=np.int64) - counts.ravel()
    _require(_are_close(hits["time"][firsts[::2]], hits["time"][firsts[1::2]]), place)
    photons = _photons(hits["time"], hits["energy"], hits["channel"], firsts, counts.ravel())
    return {f"{name}{side + 1}": column[side::2] for name, column in photons.items() for side in (0, 1)}


def _photons(
    times: np.ndarray, energies: np.ndarray, channels: np.ndarray, firsts: np.ndarray, counts: np.ndarray
) -> Columns:
    """Each photon's written hits start at one of `firsts`, and fall in energy. It had `counts` hits in all."""
    written = np.diff(firsts, append=len(energies))
    tops = firsts
    # PETsys' calibration makes NaN of a charge below 0. That hit has no energy, and upsets PETsys' sorting.
    is_nan = np.isnan(energies)
    if is_nan.any():
        order = np.lexsort((-energies, np.repeat(firsts, written)))
        tops = np.where(np.logical_or.reduceat(is_nan, firsts), order[firsts], firsts)
        energies = np.where(is_nan, 0, energies)
    return {
        "time": times[tops],
        "energy": np.add.reduceat(energies, firsts, dtype=np.float64),
        "channel": channels[tops],
        "hits": counts,
        "top_energy": energies[tops],
        "unwritten": (counts - written).clip(0) * np.minimum.reduceat(energies, firsts).clip(0),
    }


def warn_of_steps(path: Path, settings: np.ndarray) -> None:
    """Each step has two numbers, which mean what the script of the acquisition chose."""
    if (count := len(np.unique(settings, axis=0))) > 1:
        warn(f"{path}: holds {count} steps with different settings, and they are all taken as one scan")


def _are_close(times1: np.ndarray, times2: np.ndarray) -> np.ndarray:
    return np.abs(times1.astype(float) - times2) < _FARTHEST_PS


def _require(is_good: np.ndarray, place: Callable[[int], str]) -> None:
    if not is_good.all():
        raise InputError(
            f"{place(int(is_good.argmin()))} is not a coincidence as PETsys writes it. The file holds singles, groups "
            f"or another layout, or was damaged or sorted; {ONLY_COINCIDENCES}"
        )
