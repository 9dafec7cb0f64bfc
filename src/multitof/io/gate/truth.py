"""Tell the true coincidences by what GATE knows of each photon."""

import numpy as np

from multitof.errors import warn
from multitof.geometry.scanner import Scanner
from multitof.io.gate.collection import Collection, points_mm
from multitof.io.tables.cells import Cells

_INTER_CRYSTAL_MM = 7.0
_DECAY = ("sourceX1", "sourceY1", "sourceZ1")


def truth_roles(collection: Collection) -> list[str]:
    """Without scatter counts, which GATE 10 lacks, a line that misses its decay shows the scatter."""
    roles = ["event1", "event2", *(["run1", "run2"] if collection.has("run1", "run2") else [])]
    if not collection.has("compton1", "compton2") and collection.has(*_DECAY):
        warn(f"{collection}: has no scatter counts, so the trues are the lines that pass their decay, a few scattered")
        return [*roles, *_DECAY]
    return [*roles, "compton1", "compton2", *(role for role in ("rayleigh1", "rayleigh2") if collection.has(role))]


def are_true(cells: Cells, scanner: Scanner, crystals: np.ndarray) -> np.ndarray:
    columns = cells.columns
    is_true = np.ones(len(crystals), bool)
    for role in ("event", "run"):
        if f"{role}1" in columns:
            is_true &= cells.numbers(f"{role}1") == cells.numbers(f"{role}2")
    for role in columns.keys() & {"compton1", "compton2", "rayleigh1", "rayleigh2"}:
        is_true &= cells.numbers(role) == 0
    if _DECAY[0] in columns:
        start, end = scanner.positions_mm[crystals.T]
        along = (end - start) / np.maximum(np.linalg.norm(end - start, axis=1, keepdims=True), 1e-9)
        miss_mm = np.linalg.norm(np.cross(points_mm(cells, 1, "source") - start, along), axis=1)
        # A true line misses its decay through the crystals' width, and through scatter from one into the next.
        is_true &= miss_mm < scanner.spacing_mm() + _INTER_CRYSTAL_MM
    return is_true
