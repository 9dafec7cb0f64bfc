"""Files with a value for each crystal: efficiencies, time offsets or singles rates."""

import re

import numpy as np

from multitof.errors import InputError, blaming, naming, warn
from multitof.geometry.channels import UNKNOWN, Channels
from multitof.geometry.scanner import Scanner
from multitof.io.number_lines import number_batches, split_title
from multitof.io.text import read_text
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_CRYSTALS, check_limit

# How many ports, slaves, chips and channels PETsys' ids have room for.
_PETSYS_ROOM = (2**14, 32, 64, 64)


def read_numbers(path: PathLike) -> np.ndarray:
    with naming(path), blaming("must hold one number per crystal, apart by spaces or lines", ValueError):
        return np.array([float(word.replace(",", ".")) for word in re.sub(r"#.*", "", read_text(path)).split()])


def read_rows(path: PathLike) -> np.ndarray:
    """(rows, columns), from below any title."""
    if not split_title(path)[1]:
        raise InputError("holds no line of numbers")
    parts, width = [], 0
    for batch in number_batches(path):
        width = width or len(batch.lines[0].split())
        parts.append(batch.parsed(np.dtype([("all", float, (width,))]), f"{width} numbers")["all"])
        check_limit("rows", sum(map(len, parts)), MAX_CRYSTALS)
        if not (is_finite := np.isfinite(parts[-1]).all(axis=1)).all():
            raise InputError(f"{batch.place(int(is_finite.argmin()))} holds a number that is not finite")
    return np.concatenate(parts)


def petsys_ids(addresses: np.ndarray) -> np.ndarray:
    """From rows of port, slave, chip and channel."""
    if not (is_good := ((addresses >= 0) & (addresses < _PETSYS_ROOM) & (addresses % 1 == 0)).all(axis=1)).all():
        raise InputError(f"row {is_good.argmin() + 1} does not start with a port, a slave, a chip and a channel")
    return np.ravel_multi_index(tuple(addresses.T.astype(np.int64)), _PETSYS_ROOM)


def read_crystal_values(path: PathLike, scanner: Scanner) -> np.ndarray:
    """One number for each crystal, or rows of a channel and its value. A channel that is left out gets 0.

    A channel is its id, or PETsys' port, slave, chip and channel.
    """
    with naming(path):
        if (rows := read_rows(path)).shape[1] not in (2, 5):
            if rows.size != scanner.crystals:
                raise InputError(
                    f"has {rows.size:,} values for {scanner.crystals:,} crystals. To give only some, start each row "
                    "with the channel's id"
                )
            return rows.ravel()
        (channels := Channels(scanner)).require_unique()
        crystals = channels.crystals_of(ids := rows[:, 0] if rows.shape[1] == 2 else petsys_ids(rows[:, :4]))
        if not (is_known := crystals != UNKNOWN).any():
            raise InputError(f"the scanner has none of its channels, such as {ids[0]:g}")
        if (times := np.bincount(crystals[is_known], minlength=scanner.crystals)).max() > 1:
            raise InputError(f"it has several rows for {channels.named(np.flatnonzero(times > 1))}")
    if not times.all():
        warn(f"{path}: has no row for {channels.named(np.flatnonzero(times == 0))}, so 0 is taken")
    return np.bincount(crystals[is_known], rows[is_known, -1], scanner.crystals)
