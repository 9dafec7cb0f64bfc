"""One of GATE's collections of coincidences, under names that do not depend on its version."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming
from multitof.io.tables.cells import Cells
from multitof.io.tables.columns import Table
from multitof.io.tables.events import COARSEST_TIME_MM, MM_PER_TIME_UNIT

# The branch of each role in GATE 9, then in GATE 10 and its offline sorter. `#` is the detection, 1 or 2.
_BRANCHES = {
    "time#": ("time#", "GlobalTime#"),
    "energy#": ("energy#", "TotalEnergyDeposit#"),
    "event#": ("eventID#", "EventID#"),
    "run#": ("RunID#",),
    "compton#": ("comptonPhantom#",),
    "rayleigh#": ("RayleighPhantom#",),
    "rotation": ("rotationAngle",),
    "bed": ("axialPos",),
    **{f"{a}#": (f"globalPos{a}#", f"PostPosition#_{a}", f"PostPosition_{a}#") for a in "XYZ"},
    **{f"source{a}#": (f"sourcePos{a}#", f"EventPosition#_{a}", f"EventPosition_{a}#") for a in "XYZ"},
}
BRANCHES = {
    role.replace("#", number): tuple(name.replace("#", number) for name in names)
    for role, names in _BRANCHES.items()
    for number in "12"
}
TIMES, ENERGIES = ("time1", "time2"), ("energy1", "energy2")
POSITIONS = tuple(f"{axis}{number}" for number in "12" for axis in "XYZ")
MOTIONS = {"rotation": "the gantry rotates", "bed": "the gantry moves along its axis"}
KEV_PER_MEV = 1000.0
# No window of prompts starts this late.
_LEAST_DELAY_MM = 5 * MM_PER_TIME_UNIT["ns"]


@dataclass(frozen=True)
class Collection:
    """`name` is that of the tree, or empty in an ASCII file. `entries` is None where it takes a reading to tell."""

    path: Path
    name: str
    table: Table
    entries: int | None = None

    def __str__(self) -> str:
        return f"{self.path}, tree {self.name}" if self.name else str(self.path)

    def branch(self, role: str) -> str | None:
        return next((name for name in BRANCHES[role] if name in self.table.names), None)

    def has(self, *roles: str) -> bool:
        return all(self.branch(role) is not None for role in roles)

    def read(self, roles: Iterable[str], others: Mapping[str, str] | None = None) -> Iterator[Cells]:
        """Stream some roles, and `others`, which gives the branch of any further role."""
        with naming(self):
            names = {}
            for role in roles:
                if (branch := self.branch(role)) is None:
                    raise InputError(f"has no branch {' or '.join(BRANCHES[role])}; switch it on in GATE's output")
                names[role] = branch
            names |= others or {}
            for chunk in self.table.read([self.table.position(name) for name in names.values()]):
                yield Cells(dict(zip(names, chunk.columns, strict=True)), chunk.place, names)

    def tof_mm(self, cells: Cells) -> np.ndarray:
        """Towards detection 2."""
        return cells.difference(*TIMES, COARSEST_TIME_MM / self._mm_per_unit) * self._mm_per_unit

    def clock_s(self, cells: Cells) -> np.ndarray:
        return cells.numbers(TIMES[0]) * (self._mm_per_unit / MM_PER_TIME_UNIT["s"])

    @property
    def _mm_per_unit(self) -> float:
        """GATE 9 counts in seconds, and GATE 10 in nanoseconds."""
        return MM_PER_TIME_UNIT["s" if self.branch("time1") == "time1" else "ns"]

    @cached_property
    def is_delayed(self) -> bool:
        """By its name or else, as users name their trees, by times that all hold the window's offset."""
        if "delay" in self.name.lower():
            return True
        with naming(self):
            for cells in self.read(TIMES):
                return bool(np.abs(self.tof_mm(cells)).min() > _LEAST_DELAY_MM)
        return "delay" in self.path.name.lower()


def points_mm(cells: Cells, number: int, prefix: str = "") -> np.ndarray:
    return np.column_stack([cells.numbers(f"{prefix}{axis}{number}") for axis in "XYZ"])
