"""What our engines for the CPU and the GPU share: sorted rays, and parts of them that need no copy."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.projectors.rays import Rays
from multitof.support.arrays import Array, check_shape, library_of, to_numpy

FORWARD, BACKWARD, FUSED = range(3)


@dataclass(frozen=True, eq=False)
class RayEngine(ABC):
    """See `Engine`. Parts made by `take` share the rays. Their events are `rows[positions]`, or else `positions`.

    Attributes:
        tables: For each axis, the profile times its step. A single entry means no TOF.
    """

    grid: ImageGrid
    rays: Rays
    tables: list[Array]
    positions: range
    rows: Array | None = None

    @property
    def xp(self) -> Any:
        return library_of(self.rays.records)

    @property
    def order(self) -> Array:
        return self.rays.order[self._own_rows]

    @property
    def _own_rows(self) -> Array | slice:
        picked = slice(self.positions.start, self.positions.stop, self.positions.step)
        return picked if self.rows is None else self.rows[picked]

    def __len__(self) -> int:
        return len(self.positions)

    def without_order(self) -> Self:
        return replace(self, rays=self.rays._replace(order=self.xp.empty(0, np.uint32)))

    def asarray(self, values: Any) -> Array:
        return self.xp.ascontiguousarray(self.xp.asarray(values, dtype=np.float32))

    def take(self, events: Array | slice) -> Self:
        if isinstance(events, slice):
            return replace(self, positions=self.positions[events])
        first, step = self.positions.start, self.positions.step
        rows = self.xp.asarray(events, dtype=np.uint32)
        if self.rows is not None:
            rows = self.rows[first::step][rows]
        elif (first, step) != (0, 1):
            rows = first + step * rows
        return replace(self, positions=range(len(rows)), rows=rows)

    def compacted(self) -> Self:
        records, own = self.rays.records, self._own_rows
        if self.rows is None and len(self) == len(records):
            return self
        records = self.xp.ascontiguousarray(records[own]) if self.rows is None else records.take(own, axis=0)
        rays = Rays(records, self.xp.empty(0, np.uint32), np.array(self.bounds))
        return replace(self, rays=rays, positions=range(len(self)), rows=None)

    @cached_property
    def bounds(self) -> list[int]:
        """Events `bounds[a]` to `bounds[a + 1]` step along axis a."""
        limits = self.rays.bounds
        if self.rows is not None:
            limits = to_numpy(self.xp.searchsorted(self.rows, self.xp.asarray(limits, dtype=np.uint32)))
        return [bisect_left(self.positions, limit) for limit in limits.tolist()]

    def forward(self, image: Array) -> Array:
        values = self.xp.empty(len(self), np.float32)
        self._checked_pass(FORWARD, [Projection(self, values)], image)
        return values

    def backward(self, values: Array) -> Array:
        return self._checked_pass(BACKWARD, [Projection(self, values)], None)

    def em_backprojection(self, image: Array, counts: Array | None, additive: Array | None) -> Array:
        return fused_pass([Projection(self, counts, additive)], image)

    def _checked_pass(self, mode: int, projections: Sequence["Projection"], image: Array | None) -> Array:
        if image is not None:
            image = self.asarray(image)
            check_shape("image", image, self.grid.shape)
        return self._pass(mode, [each.checked() for each in projections], image)

    @abstractmethod
    def _pass(self, mode: int, projections: Sequence["Projection"], image: Array | None) -> Array:
        """Project with engines like this one. The result is the sum of their back projections, unless it is FORWARD.

        FORWARD writes the projection of `image` to the values. BACKWARD back-projects the values, and FUSED
        `values / (projection + additive)`.
        """


class Projection(NamedTuple):
    """An engine, with a value and an additive term for each of its events. None stands for 1 and 0."""

    engine: RayEngine
    values: Array | None
    additive: Array | None = None

    def checked(self) -> "Projection":
        columns = [None if column is None else self.engine.asarray(column) for column in self[1:]]
        for column in columns:
            if column is not None:
                check_shape("values", column, (len(self.engine),))
        return Projection(self.engine, *columns)


def fused_pass(projections: Sequence[Projection], image: Array) -> Array:
    """The sum of the `em_backprojection` of engines on one grid. They share the packed image and the sums."""
    return projections[0].engine._checked_pass(FUSED, projections, image)


def rays_along(axis: int, projections: Sequence[Projection]) -> int:
    return sum(each.engine.bounds[axis + 1] - each.engine.bounds[axis] for each in projections)
