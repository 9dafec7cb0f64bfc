"""From the electronics' channel ids to crystals."""

import numpy as np

from multitof.errors import InputError
from multitof.geometry.scanner import Scanner

UNKNOWN = -1


class Channels:
    """A scanner that lists no ids has its crystals' indices as these."""

    def __init__(self, scanner: Scanner) -> None:
        self.are_listed = scanner.channel_ids is not None
        self.ids = np.arange(scanner.crystals) if scanner.channel_ids is None else scanner.channel_ids
        self._order = np.argsort(self.ids, kind="stable")
        self._sorted = self.ids[self._order]

    def crystals_of(self, ids: np.ndarray) -> np.ndarray:
        """`UNKNOWN` where there is none."""
        places = np.searchsorted(self._sorted, ids).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == ids, self._order[places], UNKNOWN).astype(np.int32)

    def require_unique(self) -> None:
        if len(twice := np.flatnonzero(np.diff(self._sorted) == 0)):
            first, second = self._order[twice[0] : twice[0] + 2]
            raise InputError(f"the scanner gives the id {self._sorted[twice[0]]} to both crystal {first} and {second}")

    def named(self, crystals: np.ndarray, most: int = 8) -> str:
        """For a message."""
        listed = ", ".join(map(str, np.sort(self.ids[crystals])[:most].tolist()))
        noun = ("channel" if self.are_listed else "crystal") + "s" * (len(crystals) != 1)
        return f"{noun} {listed}" + (f" and {len(crystals) - most:,} more" if len(crystals) > most else "")
