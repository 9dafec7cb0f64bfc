"""The data term of counted events, from list mode or from the filled bins of a sinogram."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from array_api_compat import array_namespace, device

from multitof.errors import InputError
from multitof.likelihood.operators import IDENTITY, ImageOperator
from multitof.likelihood.term import thin
from multitof.projectors.engine import Engine
from multitof.support.arrays import NEGLIGIBLE, Array, to_numpy, total

_CHUNK = 2**20


@dataclass(frozen=True, eq=False)
class Views:
    """What a sinogram needs to take subsets by view.

    Attributes:
        of_event: The position of each event's view among the sinogram's `count` views.
        sensitivity: The host sensitivity image of a slice of the views.
        share: The part of the counts, and so of the sensitivity, that the term holds.
    """

    of_event: np.ndarray
    count: int
    sensitivity: Callable[[slice], np.ndarray]
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class EventTerm:
    """See `DataTerm`. The factor m α cancels from B(x), so only the sensitivity holds it.

    Attributes:
        counts, additive, weights: y, a / α and the paper's 1 / A, in the engine's order; None for 1, 0 and 1.
        constant: The part of the log-likelihood that does not depend on the image.
        operator: It acts on the image before the engine does. `sensitivity` has been through its adjoint.
    """

    engine: Engine
    sensitivity: Array
    counts: Array | None = None
    additive: Array | None = None
    weights: Array | None = None
    views: Views | None = None
    constant: float = 0.0
    operator: ImageOperator = IDENTITY

    @cached_property
    def _numerators(self) -> Array | None:
        if self.counts is None or self.weights is None:
            return self.weights if self.counts is None else self.counts
        return self.counts * self.weights

    @cached_property
    def total_counts(self) -> float:
        return float(len(self.engine)) if self._numerators is None else total(self._numerators)

    def em_backprojection(self, image: Array) -> Array:
        image = self.operator.forward(image)
        return self.operator.adjoint(self.engine.em_backprojection(image, self._numerators, self.additive))

    def through(self, operator: ImageOperator) -> "EventTerm":
        return replace(self, sensitivity=operator.adjoint(self.sensitivity), operator=self.operator.after(operator))

    def log_likelihood(self, image: Array) -> float:
        xp = array_namespace(image)
        expected = self._expected(image)
        logs = xp.log(xp.maximum(expected, xp.asarray(float(NEGLIGIBLE), dtype=xp.float32, device=device(image))))
        if self._possible is not None:
            logs = xp.where(self._possible, logs, xp.zeros_like(logs))
        if self._numerators is not None:
            logs = logs * self._numerators
        return total(logs) - total(self.sensitivity * image) + self.constant

    def _expected(self, image: Array) -> Array:
        projection = self.engine.forward(self.operator.forward(image))
        return projection if self.additive is None else projection + self.additive

    @cached_property
    def _possible(self) -> Array | None:
        """Marks the events that some image can explain; None if all. The rest carry no information."""
        xp = array_namespace(self.sensitivity)
        possible = self._expected(xp.astype(self.sensitivity > 0, xp.float32)) > 0
        return None if xp.all(possible) else possible

    def subsets(self, count: int) -> list["EventTerm"]:
        if count == 1:
            return [self]
        if self.views is None:
            # Any event could have fallen in any subset, so each has the same share of the sensitivity.
            # The engine's order follows position and direction, so every n-th event is a balanced sample.
            sensitivity = self.sensitivity / count
            return [self._part(slice(first, None, count), 1 / count, sensitivity) for first in range(count)]
        if count > self.views.count:
            raise InputError(f"subsets: {count} is more than the sinogram's {self.views.count} views")
        parts = []
        for first in range(count):
            sensitivity = self.engine.asarray(self.views.share * self.views.sensitivity(slice(first, None, count)))
            rows = np.flatnonzero(self.views.of_event % count == first)
            parts.append(replace(self._part(rows, 1 / count, self.operator.adjoint(sensitivity)), views=None))
        return parts

    def batches(self, count: int) -> list[Callable[[Array], Array]]:
        return [part.em_backprojection for part in replace(self, views=None).subsets(count)]

    def split(self, share: float, rng: np.random.Generator) -> tuple["EventTerm", "EventTerm"]:
        sensitivity = cache(lambda part: self.sensitivity * part)  # Two halves share one image.
        if self.counts is None:
            held = _draw(len(self.engine), share, rng)
            kept = self._part(_rows_of(~held), 1 - share, sensitivity(1 - share))
            return kept, self._part(_rows_of(held), share, sensitivity(share))

        def holding(counts: np.ndarray, part: float) -> EventTerm:
            term = replace(self, counts=self.engine.asarray(counts))
            return term._part(np.flatnonzero(counts), part, sensitivity(part))

        held = thin(counts := to_numpy(self.counts), share, rng)
        return holding(counts - held, 1 - share), holding(held, share)

    def _part(self, rows: np.ndarray | slice, share: float, sensitivity: Array) -> "EventTerm":
        picked = (
            rows if isinstance(rows, slice) else array_namespace(sensitivity).asarray(rows, device=device(sensitivity))
        )
        counts, additive, weights = (
            None if column is None else self.engine.asarray(column[picked])
            for column in (self.counts, self.additive, self.weights)
        )
        views = self.views
        if views is not None:
            views = replace(views, of_event=views.of_event[rows], share=views.share * share)
        engine, constant = self.engine.take(rows), self.constant * share
        return EventTerm(engine, sensitivity, counts, additive, weights, views, constant, self.operator)


def _draw(size: int, share: float, rng: np.random.Generator) -> np.ndarray:
    picked = np.empty(size, bool)
    for part in np.split(picked, range(_CHUNK, size, _CHUNK)):
        part[:] = rng.random(len(part), np.float32) < share
    return picked


def _rows_of(mask: np.ndarray) -> np.ndarray:
    """`np.flatnonzero`, in half the memory."""
    rows, filled = np.empty(np.count_nonzero(mask), np.uint32), 0
    for begin in range(0, len(mask), _CHUNK):
        found = np.flatnonzero(mask[begin : begin + _CHUNK])
        rows[filled : filled + len(found)] = begin + found
        filled += len(found)
    return rows


def event_term(engine: Engine, sensitivity: np.ndarray, **columns: np.ndarray | None) -> EventTerm:
    """Move `counts`, `additive` and `weights` from the caller's order into the engine's."""
    counts, additive, weights = (
        None if (column := columns.get(name)) is None else engine.asarray(column[engine.order])
        for name in ("counts", "additive", "weights")
    )
    return EventTerm(engine.without_order(), engine.asarray(sensitivity), counts, additive, weights)
