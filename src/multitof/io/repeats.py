"""Notice events that come twice: from jobs with one seed, copies of a file, or a merged file and its parts."""

from collections.abc import Iterable, Iterator

import numpy as np

from multitof.errors import warn
from multitof.model.events import Coincidences, Events

_MOST_MARKS, _LEAST_MARKS, _LEAST_SHARE = 2**17, 3, 0.02
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Repeats:
    """It keeps the hashes of some runs of successive lines. A run's own hash picks it, so its copy is picked too.

    Times play no part, since jobs with one seed may have been given different stretches of time.
    """

    def __init__(self) -> None:
        self._marks, self._one_in = np.empty(0, np.uint64), 16

    def watching(self, parts: Iterable[Coincidences]) -> Iterator[Coincidences]:
        for part in parts:
            for events in filter(None, part):
                self._add(events)
            yield part

    def _add(self, events: Events) -> None:
        ends = np.hstack(events.lines.end_points()) if events.crystals is None else events.crystals
        hashes = np.zeros(len(events), np.uint64)
        for column in ends.view(np.uint32).T:
            hashes = (hashes ^ column) * _ODD
            hashes ^= hashes >> np.uint64(29)
        # A sorted table has the same line many times in a row.
        hashes = hashes[1:][hashes[1:] != hashes[:-1]]
        for length in (1, 2, 4, 8):  # Each step joins two runs, up to 16 lines.
            hashes = (hashes[:-length] ^ hashes[:-length] >> np.uint64(31)) * _ODD + hashes[length:]
        self._marks = np.concatenate([self._marks, self._picked(hashes)])
        if len(self._marks) > _MOST_MARKS:
            self._one_in = min(2 * self._one_in, 2**40)
            self._marks = self._picked(self._marks)[: 2 * _MOST_MARKS]

    def _picked(self, runs: np.ndarray) -> np.ndarray:
        return runs[runs % np.uint64(self._one_in) == 0]

    def warn_of_any(self, source: object) -> None:
        copies = np.unique(self._marks, return_counts=True)[1]
        share = 1 - len(copies) / (len(self._marks) or 1)
        if np.count_nonzero(copies > 1) >= _LEAST_MARKS and share > _LEAST_SHARE:
            warn(
                f"{source}: about {share:.0%} of the events repeat earlier ones, in the same order. Jobs may have run "
                "with one seed, or a file may be there twice. Automatic stopping and self-tuning would take their "
                "noise for detail, so leave the copies out"
            )
