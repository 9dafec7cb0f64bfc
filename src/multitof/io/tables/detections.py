"""Where a table says that its photons were detected: in crystals, in channels or at points."""

from collections.abc import Sequence

import numpy as np

from multitof.errors import InputError, warn
from multitof.geometry.channels import UNKNOWN, Channels
from multitof.geometry.scanner import Scanner
from multitof.io.tables.cells import Cells

CRYSTALS, CHANNELS = ("crystal1", "crystal2"), ("channel1", "channel2")
COORDINATES = ("x1", "y1", "z1", "x2", "y2", "z2")
MM_PER_LENGTH_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}


class CrystalReader:
    """Columns of crystals may hold the scanner's channel ids too. The first chunk decides that."""

    def __init__(self, scanner: Scanner, first_crystal: int) -> None:
        self._count, self._first, self._channels = scanner.crystals, first_crystal, Channels(scanner)
        self._has_ids: bool | None = None

    def __call__(self, cells: Cells) -> np.ndarray:
        if CHANNELS[0] in cells.columns:
            return self._by_id(cells, CHANNELS)
        if self._has_ids is None:
            self._has_ids = self._look_like_ids(np.concatenate([cells.numbers(role) for role in CRYSTALS]))
        return self._by_id(cells, CRYSTALS) if self._has_ids else self._by_index(cells)

    def _look_like_ids(self, values: np.ndarray) -> bool:
        if not self._channels.are_listed or self._first:
            return False
        crystals = self._channels.crystals_of(values)
        if values.max() >= self._count:
            return bool(np.mean(crystals == UNKNOWN) <= np.mean(values >= self._count))
        if (crystals != UNKNOWN).all() and (crystals != values).any():
            warn(
                "crystal1 and crystal2 are taken as rows of the crystal list; name them channel1 and 2 if they are ids"
            )
        return False

    def _by_id(self, cells: Cells, roles: Sequence[str]) -> np.ndarray:
        self._channels.require_unique()
        rule = "is a channel that the scanner's map lacks; add it, or drop its events"
        if not self._channels.are_listed:
            rule = f"is none of the {self._count:,} crystals, and the scanner has no map of channels; give it one"
        pairs = np.column_stack([self._channels.crystals_of(cells.numbers(role)) for role in roles])
        for role, crystals in zip(roles, pairs.T, strict=True):
            cells.require(role, crystals != UNKNOWN, rule)
        return pairs

    def _by_index(self, cells: Cells) -> np.ndarray:
        indices, last = [], self._count - 1 + self._first
        for role in CRYSTALS:
            values = cells.numbers(role) - self._first
            rule = f"is not a crystal of the scanner: a whole number from {self._first} to {last}"
            if self._channels.are_listed:
                rule += "; if these are channel ids, name the columns channel1 and channel2"
            elif not self._first and values.max() == self._count:
                rule += "; if the crystals are counted from 1, give --first-crystal 1"
            cells.require(role, (values == np.floor(values)) & (values >= 0) & (values < self._count), rule)
            indices.append(values.astype(np.int32))
        return np.column_stack(indices)


def points_mm(cells: Cells, length_unit: str, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    points = np.column_stack([cells.numbers(role) for role in COORDINATES]) * MM_PER_LENGTH_UNIT[length_unit]
    radius_mm, ring_mm = (np.median(np.hypot(p[:, 0], p[:, 1])) for p in (points, scanner.positions_mm))
    if not ring_mm / 1.5 < radius_mm < ring_mm * 1.5:
        raise InputError(
            f"the detections lie {radius_mm:.3g} mm from the axis, but the scanner's crystals {ring_mm:.3g} mm; "
            f"is the scanner right, and the length unit {length_unit}?"
        )
    return points[:, :3], points[:, 3:]
