"""Classes from a measured quantity, such as a rise time, a photon count or a layer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from multitof.errors import InputError
from multitof.io.tables.cells import Cells
from multitof.io.tables.columns import Table, comparable
from multitof.model.classes import TimingClass
from multitof.model.hit_timing import Grades

PAIR_NAMES = ("fast-fast", "fast-slow", "slow-fast", "slow-slow")


@dataclass(frozen=True)
class Thresholds:
    """
    Attributes:
        column: The quantity of the whole event. For one of each detection, it is the two columns' common stem
            (`rise` for `rise1` and `rise2`), or both names with a comma between them.
        limits: A value at a limit goes to the faster class.
        fast_when: Whether `"low"` or `"high"` values are fast.
    """

    column: str
    limits: Sequence[float]
    fast_when: str = "low"

    def __post_init__(self) -> None:
        self._grades(np.empty(0))  # It checks them.

    def columns(self, table: Table, class_count: int) -> dict[str, str]:
        """The table's names for the roles that `labels` reads."""
        grades = len(self.limits) + 1
        pair = [name.strip() for name in self.column.split(",")]
        if len(pair) == 1:
            pair = [f"{self.column}{n}" for n in "12"]
        if table.has(self.column) or len(pair) != 2 or not ("," in self.column or table.has(pair[0])):
            if class_count != grades:
                raise InputError(f"{class_count} classes need {class_count - 1} thresholds, not {len(self.limits)}")
            return {"quantity": self.column}
        if class_count != grades**2 and (grades, class_count) != (2, 3):
            raise InputError(
                f"{pair[0]} and {pair[1]} each fall into {grades} grades, which makes {grades**2} classes, "
                f"but {class_count} are given"
            )
        return {"quantity1": pair[0], "quantity2": pair[1]}

    def labels(self, cells: Cells, classes: Sequence[TimingClass], swapped: np.ndarray | bool = False) -> np.ndarray:
        """`swapped` marks the events whose detections will be stored in the other order."""
        if "quantity" in cells.columns:
            return self._grades(cells.numbers("quantity"))
        first, second = self._grades(cells.numbers("quantity1")), self._grades(cells.numbers("quantity2"))
        first, second = np.where(swapped, second, first), np.where(swapped, first, second)
        if len(classes) == 3:
            return first + second
        labels = first * (len(self.limits) + 1) + second
        names, wanted = [comparable(item.name) for item in classes], list(map(comparable, PAIR_NAMES))
        return np.array([names.index(name) for name in wanted])[labels] if sorted(names) == wanted else labels

    def _grades(self, values: np.ndarray) -> np.ndarray:
        return Grades(self.column, self.limits, self.fast_when).of_hits(values)
