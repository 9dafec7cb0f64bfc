"""A forward model as a linear operator: that of a scan, for users' own algorithms, and that of a sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.likelihood.counts import Block
from multitof.likelihood.events import EventTerm
from multitof.likelihood.operators import IDENTITY, ImageOperator
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.engine import Engine
from multitof.support.arrays import Array, check_shape, ratio


class Rows(NamedTuple):
    """Some rows of the system matrix: `factors` times an engine's projection, which go to these `places`."""

    engine: Engine
    places: Array
    factors: Array

    @classmethod
    def of(cls, engine: Engine, places: np.ndarray, factors: np.ndarray) -> "Rows":
        """Move them from the caller's order into the engine's."""
        order = engine.order
        return cls(engine.without_order(), engine.xp.asarray(places)[order], engine.asarray(factors)[order])


@dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """See `multitof.operator`. Its rows apply to the image as that comes out of `_before`."""

    _rows: Sequence[Rows]
    grid: ImageGrid
    sensitivity: Array
    counts: Array
    additive: Array
    _backend: Backend = DEFAULT_BACKEND
    _before: ImageOperator = IDENTITY

    def __post_init__(self) -> None:
        for name in ("sensitivity", "counts", "additive"):
            object.__setattr__(self, name, self._backend.on_device(getattr(self, name)))

    @property
    def device(self) -> str:
        return "cpu" if self._backend.gpu is None else "cuda"

    def forward(self, image: Array) -> Array:
        """The true counts that `image` gives."""
        image = self._backend.checked("image", image)
        check_shape("image", image, self.grid.shape)
        image, values = self._before.forward(image), self._backend.xp.zeros_like(self.counts)
        for engine, places, factors in self._rows:
            values[places] = factors * engine.forward(image)
        return values

    def adjoint(self, values: Array) -> Array:
        """The transpose of `forward`. Where no image gives any counts, `values` are not read, and may be infinite."""
        xp = self._backend.xp
        values = xp.asarray(values)
        check_shape("values", values, self.counts.shape)
        values = self._backend.checked("values", xp.where(self._is_reached, values, 0))
        image = xp.zeros(self.grid.shape, np.float32)
        for engine, places, factors in self._rows:
            image += engine.backward(factors * values[places])
        return self._before.adjoint(image)

    @cached_property
    def _is_reached(self) -> Array:
        return self.forward(np.ones(self.grid.shape, np.float32)) > 0

    def through(self, before: ImageOperator) -> "Operator":
        return replace(self, sensitivity=before.adjoint(self.sensitivity), _before=self._before.after(before))

    def term(self, additive: Array) -> EventTerm:
        """The likelihood of the counts under this `additive`, for an operator whose rows share an engine."""
        ((engine, places, factors),) = self._rows
        block = Block(engine, self.counts[places], ratio(additive[places], factors))
        return EventTerm(block, self.sensitivity, operator=self._before)
