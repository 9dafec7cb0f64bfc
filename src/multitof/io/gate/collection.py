"""One of GATE's collections of coincidences, under names that do not depend on its version."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming
from multitof.io.tables.cells import Cells
from multitof.io.tables.columns import Table
from multitof.io.tables.events import MM_PER_TIME_UNIT

# The branch of each role in GATE 9, then in GATE 10 and its offline sorter. `#` is the detection, 1 or 2.
_BRANCHES = {
    "time#": ("time#", "GlobalTime#"),
    "energy#": ("energy#", "TotalEnergyDeposit#"),
    "event#": ("eventID#", "EventID#"),
    "run#": ("RunID#",),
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
# Among prompts, delayeds stand out as so many times that lie close together, this far past all the others.
_LEAST_CLUSTER, _LEAST_GAP_MM = 5, 20 * MM_PER_TIME_UNIT["ns"]


@dataclass(frozen=True, eq=False)
class Collection:
    """
    Attributes:
        name: That of the tree, or empty in an ASCII file.
        entries: None where it takes a reading to tell.
        doubt: Why only its first columns are known, if so.
        apart_mm: The least and greatest time difference of its rows, if the tree holds others too.
    """

    path: Path
    name: str
    table: Table
    entries: int | None = None
    doubt: str = ""
    apart_mm: tuple[float, float] | None = None

    def __str__(self) -> str:
        return f"{self.path}, tree {self.name}" if self.name else str(self.path)

    def branch(self, role: str) -> str | None:
        return next((name for name in BRANCHES[role] if name in self.table.names), None)

    def has(self, *roles: str) -> bool:
        return all(self.branch(role) is not None for role in roles)

    def branches(self, roles: Iterable[str]) -> dict[str, str]:
        names = {}
        for role in roles:
            if (branch := self.branch(role)) is None:
                raise InputError(f"has no branch {' or '.join(BRANCHES[role])}; switch it on in GATE's output")
            names[role] = branch
        return names

    def read(self, roles: Iterable[str], others: Mapping[str, str] | None = None) -> Iterator[Cells]:
        """Stream some roles, and `others`, which gives the branch of any further role."""
        with naming(self):
            names = self.branches([*roles, *(TIMES if self.apart_mm else ())]) | dict(others or {})
            for chunk in self.table.read([self.table.position(name) for name in names.values()]):
                cells = Cells(dict(zip(names, chunk.columns, strict=True)), chunk.place, names)
                if self.apart_mm is None:
                    yield cells
                elif len(rows := np.flatnonzero(np.digitize(np.abs(self.tof_mm(cells)), self.apart_mm) == 1)):
                    yield cells.select(rows)

    def parted(self) -> list["Collection"]:
        """Its prompts and its delayeds, if a coincidence chain has written both into it."""
        with naming(self):
            cells = next(self.read(TIMES), None) if self.has(*TIMES) else None
            sizes_mm = np.empty(0) if cells is None else np.sort(np.abs(self.tof_mm(cells)))
        if len(sizes_mm) <= _LEAST_CLUSTER:
            return [self]
        first = 1 + int(np.diff(sizes_mm[: 1 - _LEAST_CLUSTER]).argmax())
        gap_mm, middle_mm = sizes_mm[first] - sizes_mm[first - 1], sizes_mm[first - 1 : first + 1].mean()
        if gap_mm < max(_LEAST_GAP_MM, 2 * np.ptp(sizes_mm[first:])) or sizes_mm[0] > _LEAST_DELAY_MM:
            return [self]
        return [replace(self, entries=None, apart_mm=span) for span in ((0.0, middle_mm), (middle_mm, np.inf))]

    def tof_mm(self, cells: Cells, coarsest_mm: float = np.inf) -> np.ndarray:
        """Towards detection 2."""
        remedy = "simulate in shorter runs whose clocks each start near 0, and keep the times as doubles"
        return cells.difference(*TIMES, coarsest_mm / self._mm_per_unit, remedy) * self._mm_per_unit

    def clock_s(self, cells: Cells) -> np.ndarray:
        return cells.numbers(TIMES[0]) * (self._mm_per_unit / MM_PER_TIME_UNIT["s"])

    @property
    def _mm_per_unit(self) -> float:
        """GATE 9 counts in seconds, and GATE 10 in nanoseconds."""
        return MM_PER_TIME_UNIT["s" if self.branch("time1") == "time1" else "ns"]

    @cached_property
    def is_delayed(self) -> bool:
        """By its name or else, as users name their trees, by times that all hold the window's offset."""
        if self.apart_mm is not None:
            return self.apart_mm[0] > 0
        if "delay" in self.name.lower():
            return True
        with naming(self):
            for cells in self.read(TIMES):
                return bool(np.abs(self.tof_mm(cells)).min() > _LEAST_DELAY_MM)
        return "delay" in self.path.name.lower()


def points_mm(cells: Cells, number: int, prefix: str = "") -> np.ndarray:
    return np.column_stack([cells.numbers(f"{prefix}{axis}{number}") for axis in "XYZ"])
