"""Several engines on one grid as one, for events that cannot share a table of their kernel."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from multitof.projectors.engine import Engine
from multitof.projectors.ray_engine import Projection, RayEngine, fused_pass
from multitof.support.arrays import Array, add_up, to_numpy

WithColumns = tuple[Engine, Array | None, Array | None]
"""An engine, with its events' counts and additive term."""


@dataclass(frozen=True, eq=False)
class JoinedEngine:
    """See `Engine`. Its events are those of the `parts`, one after another."""

    parts: Sequence[Engine]
    order: Array

    @classmethod
    def of(cls, parts: Sequence[Engine], rows: Sequence[np.ndarray]) -> "JoinedEngine":
        """Each part was built for some `rows` of the caller's events."""
        xp = parts[0].xp
        orders = [xp.asarray(own, dtype=np.uint32)[part.order] for part, own in zip(parts, rows, strict=True)]
        return cls([part.without_order() for part in parts], xp.concatenate(orders))

    @property
    def xp(self) -> Any:
        return self.parts[0].xp

    @cached_property
    def _edges(self) -> list[int]:
        return np.cumsum([0, *map(len, self.parts)]).tolist()

    def __len__(self) -> int:
        return self._edges[-1]

    def without_order(self) -> "JoinedEngine":
        return replace(self, order=None)

    def compacted(self) -> "JoinedEngine":
        return JoinedEngine([part.compacted() for part in self.parts], None)

    def asarray(self, values: Any) -> Array:
        return self.parts[0].asarray(values)

    def forward(self, image: Array) -> Array:
        return self.xp.concatenate([part.forward(image) for part in self.parts])

    def backward(self, values: Array) -> Array:
        return add_up(part.backward(own) for part, own, _ in self.divided(values, None))

    def em_backprojection(self, image: Array, counts: Array | None, additive: Array | None) -> Array:
        return summed_em_backprojection([(self, counts, additive)], image)

    def divided(self, counts: Array | None, additive: Array | None) -> Iterator[WithColumns]:
        for part, (begin, end) in zip(self.parts, pairwise(self._edges), strict=True):
            own_counts, own_additive = (None if column is None else column[begin:end] for column in (counts, additive))
            yield part, own_counts, own_additive

    def take(self, events: Array | slice) -> "JoinedEngine":
        if isinstance(events, slice):
            picked = range(len(self))[events]
            places = [bisect_left(picked, edge) for edge in self._edges]
        else:
            picked = self.xp.asarray(events)
            places = to_numpy(self.xp.searchsorted(picked, self.xp.asarray(self._edges))).tolist()
        pieces = zip(self.parts, self._edges, pairwise(places), strict=False)
        parts = [part.take(_counted_from(picked[begin:end], first)) for part, first, (begin, end) in pieces]
        return JoinedEngine(parts, None if self.order is None else self.order[events])


def _counted_from(events: Array | range, first: int) -> Array | slice:
    if not isinstance(events, range):
        return events - first
    return slice(events.start - first, events.stop - first, events.step) if events else slice(0)


def summed_em_backprojection(engines: Iterable[WithColumns], image: Array) -> Array:
    """That of all these engines of one back end. Ours go through the image together."""
    parts: list[WithColumns] = []
    for engine, counts, additive in engines:
        parts += engine.divided(counts, additive) if isinstance(engine, JoinedEngine) else [(engine, counts, additive)]
    if ours := [Projection(engine, *columns) for engine, *columns in parts if isinstance(engine, RayEngine)]:
        return fused_pass(ours, image)
    return add_up(engine.em_backprojection(image, counts, additive) for engine, counts, additive in parts)
