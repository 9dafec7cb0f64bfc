"""GATE's ASCII coincidences: no header, and the same columns for each of the two detections.

A mask can drop any of them, and nothing in the file says so. So the columns are held against what they should hold.
"""

from pathlib import Path

import numpy as np

from multitof.errors import InputError
from multitof.io.gate.collection import Collection
from multitof.io.tables.cells import cells_by_name
from multitof.io.tables.columns import Table
from multitof.io.tables.csv_table import bare_layout

_SOURCE_POSITION, _GLOBAL_POSITION = ([f"{name}{axis}" for axis in "XYZ"] for name in ("sourcePos", "globalPos"))
_BEFORE_IDS = ("runID", "eventID", "sourceID", *_SOURCE_POSITION, "time", "energy", *_GLOBAL_POSITION)
_AFTER_IDS = ("comptonPhantom", "comptonCrystal", "RayleighPhantom", "RayleighCrystal", "axialPos", "rotationAngle")
_IDS_BY_SYSTEM = (
    ("gantryID", "rsectorID", "moduleID", "submoduleID", "crystalID", "layerID"),
    ("gantryID", "blockID", "crystalID"),
)
_TIME, _ENERGY = _BEFORE_IDS.index("time"), _BEFORE_IDS.index("energy")
_MOST_COLUMNS, _MOST_MEV, _MOST_APART_S, _ROWS_TO_JUDGE = 60, 10.0, 1e-3, 50
_UNMASK = "run GATE without setCoincidenceMask, or with ROOT output"


def ascii_collections(path: Path) -> list[Collection]:
    layout = bare_layout(path)
    first = next(layout.lines(), None)
    if first is None:
        return []
    width = len(layout.first)
    if width % 2 or not 2 * len(_BEFORE_IDS) <= width <= _MOST_COLUMNS:
        raise _not_coincidences(width)
    places = [str(index + 1) for index in range(width)]
    cells = cells_by_name(first.select(np.arange(len(first.texts))[:_ROWS_TO_JUDGE]).chunk(width, range(width)), places)
    some = np.column_stack([cells.numbers(place) for place in places]).reshape(-1, 2, width // 2)
    ids = next((ids for ids in _IDS_BY_SYSTEM if len(_BEFORE_IDS + ids + _AFTER_IDS) == width // 2), None)
    if not _starts_as_usual(some, is_known=ids == _IDS_BY_SYSTEM[0]):
        raise _not_coincidences(width)
    rest = [f"column{place}_" for place in range(len(_BEFORE_IDS), width // 2)] if ids is None else ids + _AFTER_IDS
    names = [f"{name}{number}" for number in "12" for name in (*_BEFORE_IDS, *rest)]
    if ids is not None:
        names[-2:] = _AFTER_IDS[-2:]
    doubt = "" if ids else f"its {width} columns fit none of GATE's systems, so it seems to have a mask; {_UNMASK}"
    return [Collection(path, "", Table(names, layout.read), doubt=doubt)]


def _starts_as_usual(rows: np.ndarray, is_known: bool) -> bool:
    """(rows, 2, columns). Where a position is dropped, the first of the IDs, which is always 0, takes its place."""
    is_one_run = (rows[:, 0, 0] == rows[:, 1, 0]).all() and (rows[..., :3] % 1 == 0).all()
    are_times = np.abs(rows[:, 0, _TIME] - rows[:, 1, _TIME]).max() < _MOST_APART_S
    are_energies = ((rows[..., _ENERGY] > 0) & (rows[..., _ENERGY] < _MOST_MEV)).all()
    return bool(is_one_run and (is_known or (are_times and are_energies and rows[..., len(_BEFORE_IDS) - 1].any())))


def _not_coincidences(width: int) -> InputError:
    return InputError(
        f"has {width} columns, which are not those of GATE's ASCII coincidences (46 for a cylindricalPET). Singles and "
        f"hits cannot be read, and a table with a header must end in .csv. If it has a column mask, {_UNMASK}"
    )
