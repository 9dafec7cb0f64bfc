"""Sets of lines, as end points or as pairs of indices."""

from typing import NamedTuple

import numpy as np

from multitof.support.arrays import take_rows


class Lines(NamedTuple):
    """Line i joins `starts[i]` to `ends[i]` or, with pairs, `starts[pairs[i, 0]]` to `ends[pairs[i, 1]]`."""

    starts: np.ndarray
    ends: np.ndarray
    pairs: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.starts if self.pairs is None else self.pairs)

    def select(self, rows: np.ndarray | slice) -> "Lines":
        if self.pairs is None:
            return Lines(take_rows(self.starts, rows), take_rows(self.ends, rows))
        return self._replace(pairs=take_rows(self.pairs, rows))

    def end_points(self) -> tuple[np.ndarray, np.ndarray]:
        if self.pairs is None:
            return self.starts, self.ends
        return self.starts.take(self.pairs[:, 0], axis=0), self.ends.take(self.pairs[:, 1], axis=0)
