"""A class's counts and their rays, without the sensitivity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from array_api_compat import array_namespace, device

from multitof.likelihood.term import thin
from multitof.projectors.engine import Engine
from multitof.support.arrays import NEGLIGIBLE, Array, to_numpy, total

_CHUNK = 2**20


class Counts(Protocol):
    """They may be in memory, in a scratch file or on other machines."""

    @property
    def total(self) -> float: ...

    def backprojection(self, image: Array) -> Array:
        """Pᵀ (y / (P x + a))."""

    def log_sum(self, image: Array, seen: Array) -> float:
        """Σ y log (P x + a). Events that not even the image `seen` explains carry no information, and are left out."""

    def subsets(self, count: int) -> Sequence["Counts"]:
        """Any event could have fallen in any of them."""

    def split(self, share: float, rng: np.random.Generator) -> tuple["Counts", "Counts"]:
        """Hold out each count with probability `share`. Returns the kept and the held-out ones."""


@dataclass(frozen=True, eq=False)
class Block:
    """`Counts` on one engine.

    Attributes:
        counts, additive, weights: y, a / α and the paper's 1 / A, in the engine's order; None for 1, 0 and 1.
        views: For a sinogram, the position of each event's view.
    """

    engine: Engine
    counts: Array | None = None
    additive: Array | None = None
    weights: Array | None = None
    views: np.ndarray | None = None

    @classmethod
    def of(cls, engine: Engine, views: np.ndarray | None = None, **columns: np.ndarray | None) -> "Block":
        """Move the columns from the caller's order into the engine's."""
        moved = {name: engine.asarray(column)[engine.order] for name, column in columns.items() if column is not None}
        return cls(engine.without_order(), views=None if views is None else views[to_numpy(engine.order)], **moved)

    @cached_property
    def numerators(self) -> Array | None:
        if self.counts is None or self.weights is None:
            return self.weights if self.counts is None else self.counts
        return self.counts * self.weights

    @cached_property
    def total(self) -> float:
        return float(len(self.engine)) if self.numerators is None else total(self.numerators)

    def backprojection(self, image: Array) -> Array:
        return self.engine.em_backprojection(image, self.numerators, self.additive)

    def log_sum(self, image: Array, seen: Array) -> float:
        xp, expected = array_namespace(image), self._expected(image)
        least = xp.asarray(float(NEGLIGIBLE), dtype=xp.float32, device=device(image))
        logs = xp.log(xp.maximum(expected, least))
        log_sum = total(logs if self.numerators is None else logs * self.numerators)
        if xp.any(expected <= least):
            doubtful = self.where(expected <= least)
            impossible = doubtful.where(doubtful._expected(seen) <= 0)
            log_sum -= impossible.total * float(xp.log(least))
        return log_sum

    def _expected(self, image: Array) -> Array:
        projection = self.engine.forward(image)
        return projection if self.additive is None else projection + self.additive

    def subset(self, first: int, count: int) -> "Block":
        """The engine's order follows position and direction, so every n-th event is a balanced sample."""
        return self.take(slice(first, None, count))

    def subsets(self, count: int) -> list["Block"]:
        return [self.subset(first, count) for first in range(count)]

    def split(self, share: float, rng: np.random.Generator) -> tuple["Block", "Block"]:
        held = self.draw(share, rng)
        return self.side(held, is_held=False), self.side(held, is_held=True)

    def draw(self, share: float, rng: np.random.Generator) -> np.ndarray:
        """How much of each event is held out."""
        if self.counts is not None:
            return thin(to_numpy(self.counts), share, rng)
        held = np.empty(len(self.engine), bool)
        for part in np.split(held, range(_CHUNK, len(held), _CHUNK)):
            part[:] = rng.random(len(part), np.float32) < share
        return held

    def side(self, held: np.ndarray, *, is_held: bool) -> "Block":
        if self.counts is None:
            return self.where(held if is_held else ~held)
        counts = held if is_held else to_numpy(self.counts) - held
        return replace(self, counts=self.engine.asarray(counts)).where(counts)

    def where(self, marks: Array) -> "Block":
        """The events whose marks are not 0."""
        xp = self.engine.xp
        return self.take(xp.nonzero(xp.asarray(marks))[0])

    def take(self, rows: Array | slice) -> "Block":
        """Indices are on the engine's device."""
        counts, additive, weights = (
            None if column is None else self.engine.asarray(column[rows])
            for column in (self.counts, self.additive, self.weights)
        )
        views = None if self.views is None else self.views[rows if isinstance(rows, slice) else to_numpy(rows)]
        return Block(self.engine.take(rows), counts, additive, weights, views)
