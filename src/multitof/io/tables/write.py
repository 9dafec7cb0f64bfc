"""Write a scan's events as a CSV table, with the columns that `convert` reads."""

from collections.abc import Iterator

import numpy as np

from multitof.errors import InputError
from multitof.io.tables.columns import ROWS_PER_CHUNK
from multitof.io.tables.detections import COORDINATES, CRYSTALS
from multitof.model.events import Events, columns_of
from multitof.model.kernels import MM_PER_PS
from multitof.model.scan import Scan
from multitof.support.atomic import PathLike, write_csv


def write_table(path: PathLike, scan: Scan) -> None:
    """The prompts, and then any delayeds. They have 0 in a column that only the others have."""
    windows = [scan.events, scan.delayeds] if scan.delayeds else [scan.events]
    names = list(dict.fromkeys(name for events in windows for name in _columns(events[:0])))
    names += ["delayed"] if scan.delayeds else []
    write_csv(path, names, _rows(windows, names))


def _rows(windows: list[Events], names: list[str]) -> Iterator[tuple[str, ...]]:
    for is_delayed, events in enumerate(windows):
        for begin in range(0, len(events), ROWS_PER_CHUNK):
            part = events[begin : begin + ROWS_PER_CHUNK]
            columns, zeros = _columns(part) | {"delayed": np.full(len(part), is_delayed)}, np.zeros(len(part), int)
            # NumPy prints a float32 with the fewest digits that give it back.
            yield from zip(*(columns.get(name, zeros).astype(str).tolist() for name in names), strict=True)


def _columns(events: Events) -> dict[str, np.ndarray]:
    """All that an event has, by its name in the table. `dt` is t1 − t2 in ps."""
    columns = {} if events.crystals is None else dict(zip(CRYSTALS, events.crystals.T, strict=True))
    columns |= dict(zip(COORDINATES, np.hstack(events.lines.end_points()).T, strict=True))
    own = columns_of(events)
    own.pop("feature_table", None)
    columns |= {"dt": own.pop("tof_mm") / np.float32(MM_PER_PS)} | own
    for name, pairs in (events.features or {}).items():
        if f"{name}1" in columns:
            raise InputError(f"the feature {name} would take the name of the column {name}1; write a .h5 scan")
        columns |= {f"{name}1": pairs[:, 0], f"{name}2": pairs[:, 1]}
    return columns
