"""Files with a value for each crystal: efficiencies, time offsets or singles rates."""

import numpy as np

from multitof.errors import InputError, naming, warn
from multitof.geometry.channels import UNKNOWN, Channels
from multitof.geometry.scanner import Scanner
from multitof.io.tables.cells import Cells, cells_by_name
from multitof.io.tables.csv_table import Layout, bare_layout
from multitof.io.tables.text_rows import column_of
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_CRYSTALS, check_limit

# How many ports, slaves, chips and channels PETsys' ids have room for.
_PETSYS_ROOM = (2**14, 32, 64, 64)


def read_rows(layout: Layout) -> np.ndarray:
    """(rows, columns) of a short table without a header."""
    if not layout.first:
        raise InputError("holds no line of numbers")
    names = [str(index + 1) for index in range(len(layout.first))]
    parts = []
    for chunk in layout.read(range(len(names))):
        cells = cells_by_name(chunk, names)
        parts.append(np.column_stack([cells.numbers(name) for name in names]))
        check_limit("rows", sum(map(len, parts)), MAX_CRYSTALS)
    return np.concatenate(parts)


def petsys_ids(addresses: np.ndarray) -> np.ndarray:
    """From rows of port, slave, chip and channel."""
    if not (is_good := ((addresses >= 0) & (addresses < _PETSYS_ROOM) & (addresses % 1 == 0)).all(axis=1)).all():
        raise InputError(f"row {is_good.argmin() + 1} does not start with a port, a slave, a chip and a channel")
    return np.ravel_multi_index(tuple(addresses.T.astype(np.int64)), _PETSYS_ROOM)


def read_crystal_values(path: PathLike, scanner: Scanner, *, needs_all: bool = False) -> np.ndarray:
    """One number for each crystal, or rows of a channel and its value. A channel that is left out gets 0.

    A channel is its id, or PETsys' port, slave, chip and channel.
    """
    with naming(path):
        layout = _layout(path)
        values, widths = _all_values(layout)
        width = int(widths[0])
        if width not in (2, 5) or (widths != width).any() or (values[::width] % 1).any():
            return _in_order(values, widths, scanner)
        rows = values.reshape(-1, width)
        ids = rows[:, 0] if width == 2 else petsys_ids(rows[:, :4])
        distinct, times = np.unique(ids, return_counts=True)
        if times.max() > 1:
            advice = "; if its commas are decimal ones, use points" if (layout.delimiter, width) == (",", 2) else ""
            raise InputError(f"has several rows for the channel {distinct[times.argmax()]:.0f}{advice}")
        channels = Channels(scanner)
        channels.require_unique()
        crystals = channels.crystals_of(ids)
        is_known = crystals != UNKNOWN
        missing = np.setdiff1d(np.arange(scanner.crystals), crystals)
        if len(missing) and not is_known.all():
            raise InputError(
                f"has a row for the channel {ids[is_known.argmin()]:.0f}, which the scanner lacks, and none for "
                f"{channels.named(missing)}; number the channels as the scanner does, or give those a row with 0"
            )
        if len(missing) and needs_all:
            raise InputError(f"has no row for {channels.named(missing)}; give a dead one the value 0")
    if len(missing):
        warn(f"{path}: has no row for {channels.named(missing)}, so 0 is taken")
    return np.bincount(crystals[is_known], rows[is_known, -1], scanner.crystals)


def _layout(path: PathLike) -> Layout:
    """`7,5` is a channel and its value, or one number. It is one if many first parts repeat or are negative."""
    layout = bare_layout(path)
    if not layout.first:
        raise InputError("holds no line of numbers")
    if layout.delimiter != ",":
        return layout
    rows = next(layout.lines()).rows()[0]
    if any("." in row[0] or any(row[2:]) for row in rows):
        return layout
    pairs = [row for row in rows if any(row[1:])]
    ids = {row[0] for row in pairs if row[0].strip().isdigit()}
    is_column = pairs and len(ids) < 0.75 * len(rows) and all(row[1].isdigit() for row in pairs)
    return layout._replace(delimiter=" ") if is_column else layout


def _all_values(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """In the order of reading, and how many each row has."""
    parts, widths = [], []
    for lines in layout.lines():
        rows, ends = lines.rows()
        for row in rows:
            while not row[-1].strip() and len(row) > 1:
                row.pop()
        widths.append(list(map(len, rows)))
        numbers = np.repeat(lines.numbers[ends], widths[-1])
        column = column_of([cell for row in rows for cell in row])
        parts.append(Cells({"value": column}, lambda at, own=numbers: f"line {own[at]}").numbers("value"))  # type: ignore[misc]
        check_limit("numbers", sum(map(len, parts)), 5 * MAX_CRYSTALS)
    return np.concatenate(parts), np.concatenate(widths)


def _in_order(values: np.ndarray, widths: np.ndarray, scanner: Scanner) -> np.ndarray:
    if len(values) != scanner.crystals:
        raise InputError(
            f"has {len(values):,} values for {scanner.crystals:,} crystals, in {len(widths):,} rows. Give one for each "
            "crystal, with a decimal point, or in every row a channel's id and its value"
        )
    rings = 1 if scanner.layout is None else scanner.crystals // scanner.layout.crystals_per_ring
    if rings > 1 and len(widths) not in (1, rings) and (widths == rings).all():
        raise InputError(f"has a column for each of the {rings} rings; give a row for each ring, or one for each value")
    return values
