"""A scan's forward model as a linear operator, for users' own algorithms."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.likelihood.operators import ImageOperator
from multitof.projectors.backend import Backend
from multitof.projectors.engine import Engine
from multitof.support.arrays import Array, check_shape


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


class System(NamedTuple):
    """The mean of the `counts` is the `rows` times the image, plus `additive`."""

    rows: Sequence[Rows]
    sensitivity: np.ndarray
    counts: np.ndarray
    additive: np.ndarray


class Operator:
    """See `multitof.operator`. It is the `system`, applied to the image as it comes out of `before`."""

    def __init__(self, system: System, before: ImageOperator, grid: ImageGrid, backend: Backend) -> None:
        self._rows, self._before, self._backend = system.rows, before, backend
        self.grid, self.device = grid, "cpu" if backend.gpu is None else "cuda"
        self.sensitivity = before.adjoint(backend.on_device(system.sensitivity))
        self.counts, self.additive = backend.on_device(system.counts), backend.on_device(system.additive)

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
