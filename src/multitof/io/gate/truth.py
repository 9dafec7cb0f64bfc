"""Tell the true coincidences by what GATE knows of each photon."""

import re

import numpy as np

from multitof.errors import InputError, warn
from multitof.geometry.scanner import Scanner
from multitof.io.gate.collection import Collection, points_mm
from multitof.io.tables.cells import Cells

_INTER_CRYSTAL_MM = 7.0
_DECAY = ("sourceX1", "sourceY1", "sourceZ1")
_COUNT = "scatter count "
# GATE 9's, and those that a user of GATE 10 has named after a process and a volume.
_SCATTER_COUNTS = re.compile(
    r"(?:(?:compton|rayleigh)phantom|phantom(?:compton|rayleigh)|processdefinedstep__(?:compt|rayl)__(.*))[12]",
    re.IGNORECASE,
)
_DETECTOR = re.compile("crystal|detector|pixel|module|block|layer|scint|bgo|lyso|lso", re.IGNORECASE)


def truth_branches(collection: Collection) -> dict[str, str]:
    """By role. Without scatter counts, a line that misses its decay shows the scatter."""
    roles = ["event1", "event2", *(["run1", "run2"] if collection.has("run1", "run2") else [])]
    found = filter(None, map(_SCATTER_COUNTS.fullmatch, collection.table.names))
    counts = {_COUNT + match[0]: match[0] for match in found if not _DETECTOR.search(match[1] or "")}
    if not counts:
        if collection.doubt or not collection.has(*_DECAY):
            remedy = collection.doubt or "switch comptonPhantom on in GATE's output"
            raise InputError(f"--trues-only needs scatter counts, and it has none that can be told; {remedy}")
        warn(f"{collection}: has no scatter counts, so the trues are the lines that pass their decay, a few scattered")
        roles += _DECAY
    return collection.branches(roles) | counts


def are_true(cells: Cells, scanner: Scanner, crystals: np.ndarray) -> np.ndarray:
    columns = cells.columns
    is_true = np.ones(len(crystals), bool)
    for role in ("event", "run"):
        if f"{role}1" in columns:
            is_true &= cells.numbers(f"{role}1") == cells.numbers(f"{role}2")
    for role in (role for role in columns if role.startswith(_COUNT)):
        rule = "is no scatter count, as with GATE's fastanalysis; enable its analysis, or leave out --trues-only"
        cells.require(role, (counts := cells.numbers(role)) >= 0, rule)
        is_true &= counts == 0
    if _DECAY[0] in columns:
        start, end = scanner.positions_mm[crystals.T]
        along = (end - start) / np.maximum(np.linalg.norm(end - start, axis=1, keepdims=True), 1e-9)
        miss_mm = np.linalg.norm(np.cross(points_mm(cells, 1, "source") - start, along), axis=1)
        # A true line misses its decay through the crystals' width, and through scatter from one into the next.
        is_true &= miss_mm < scanner.spacing_mm() + _INTER_CRYSTAL_MM
    return is_true
