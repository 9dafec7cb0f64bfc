"""The default projector: threads and buffers around the compiled loop."""

import math
import threading
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors import joseph
from multitof.projectors.packing import drain, pack, packing
from multitof.projectors.profile import ProfileTable, TofProfile
from multitof.projectors.rays import Rays, trace
from multitof.support.arrays import check_shape, take_rows
from multitof.support.threads import on_threads, thread_count

_NONE, _NO_ROWS = np.empty(0, np.float32), np.empty(0, np.uint32)
_MIN_RAYS_PER_THREAD = _RAYS_PER_STEP = 16_384
# A float32 sum stops growing after some millions of terms, so accumulators are emptied this often.
_MAX_RAYS_PER_SUM = 2**22
_FRESH_FLOATS = 2**23
_workspace = threading.local()


@dataclass(frozen=True, eq=False)
class NumbaEngine:
    """See `Engine`. Parts made by `take` share the rays. Their events are `rows[positions]`, or else `positions`."""

    grid: ImageGrid
    rays: Rays
    tables: list[np.ndarray]
    positions: range
    rows: np.ndarray | None = None

    @classmethod
    def build(
        cls, grid: ImageGrid, lines: Lines, tof_mm: np.ndarray | None = None, profile: TofProfile | None = None
    ) -> "NumbaEngine":
        """Without a profile, it computes plain line integrals."""
        if profile is None:
            tables, tof_mm = [ProfileTable(np.ones(1, np.float32), 0.0, 1.0)] * 3, None
        else:
            tables = [profile.table(voxel_mm) for voxel_mm in grid.voxel_size]
        scaled = [table.values * np.float32(table.step_mm) for table in tables]
        rays = trace(grid, lines, tof_mm, tables)
        return cls(grid, rays, scaled, range(len(rays.records)))

    @property
    def order(self) -> np.ndarray:
        return self.rays.order[self._own_rows]

    @property
    def _own_rows(self) -> np.ndarray | slice:
        picked = slice(self.positions.start, self.positions.stop, self.positions.step)
        return picked if self.rows is None else self.rows[picked]

    def __len__(self) -> int:
        return len(self.positions)

    def without_order(self) -> "NumbaEngine":
        return replace(self, rays=self.rays._replace(order=np.empty(0, np.uint32)))

    def asarray(self, values: Any) -> np.ndarray:
        return np.ascontiguousarray(values, dtype=np.float32)

    def take(self, events: np.ndarray | slice) -> "NumbaEngine":
        if isinstance(events, slice):
            return replace(self, positions=self.positions[events])
        first, step, rows = self.positions.start, self.positions.step, events.astype(np.uint32, copy=False)
        if self.rows is not None:
            rows = self.rows[first::step][rows]
        elif (first, step) != (0, 1):
            rows = first + step * rows
        return replace(self, positions=range(len(rows)), rows=rows)

    def compacted(self) -> "NumbaEngine":
        if self.rows is None and len(self) == len(self.rays.records):
            return self
        rays = Rays(take_rows(self.rays.records, self._own_rows), np.empty(0, np.uint32), np.array(self.bounds))
        return NumbaEngine(self.grid, rays, self.tables, range(len(self)))

    @cached_property
    def bounds(self) -> list[int]:
        """Events `bounds[a]` to `bounds[a + 1]` step along axis a."""
        limits = (
            self.rays.bounds if self.rows is None else np.searchsorted(self.rows, self.rays.bounds.astype(np.uint32))
        )
        return [bisect_left(self.positions, limit) for limit in limits.tolist()]

    def forward(self, image: np.ndarray) -> np.ndarray:
        _run(joseph.FORWARD, [Projection(self, values := np.empty(len(self), np.float32))], image)
        return values

    def backward(self, values: np.ndarray) -> np.ndarray:
        return _run(joseph.BACKWARD, [Projection(self, values)], None)

    def em_backprojection(
        self, image: np.ndarray, counts: np.ndarray | None, additive: np.ndarray | None
    ) -> np.ndarray:
        return fused_pass([Projection(self, counts, additive)], image)


class Projection(NamedTuple):
    """An engine, with a value and an additive term for each of its events. None stands for 1 and 0."""

    engine: NumbaEngine
    values: np.ndarray | None
    additive: np.ndarray | None = None

    def checked(self) -> "Projection":
        columns = [_NONE if column is None else self.engine.asarray(column) for column in self[1:]]
        for column in columns:
            if column is not _NONE:
                check_shape("values", column, (len(self.engine),))
        return Projection(self.engine, *columns)


def fused_pass(projections: Sequence[Projection], image: np.ndarray) -> np.ndarray:
    """The sum of the `em_backprojection` of engines on one grid. They share the packed image and the sums."""
    return _run(joseph.FUSED, projections, image)


def _run(mode: int, projections: Sequence[Projection], image: np.ndarray | None) -> np.ndarray:
    projections, shape = [each.checked() for each in projections], projections[0].engine.grid.shape
    if image is not None:
        check_shape("image", image := np.ascontiguousarray(image, np.float32), shape)
    result = _NONE if mode == joseph.FORWARD else np.zeros(shape, np.float32)
    for axis in range(3):
        if rays := _rays_along(axis, projections):
            threads = thread_count(rays, _MIN_RAYS_PER_THREAD)
            sums = math.ceil(rays / (_MAX_RAYS_PER_SUM * threads))
            with _scratch(2 * packing(shape, axis).size, threads) as (packed, totals):
                if image is not None:
                    pack(image, axis, packed)
                for turn in range(sums):
                    on_threads(partial(_project, mode, axis, projections, (turn, sums), packed, totals), threads)
                    if mode != joseph.FORWARD:
                        drain(totals, axis, result)
    return result


def _rays_along(axis: int, projections: Sequence[Projection]) -> int:
    return sum(each.engine.bounds[axis + 1] - each.engine.bounds[axis] for each in projections)


def _project(
    mode: int, axis: int, projections: Sequence[Projection], turn: tuple[int, int], packed: np.ndarray,
    totals: np.ndarray, thread: int,
) -> None:  # fmt: skip
    """A thread's share of the turn's rays. Several engines go through the image in step, while it is in the cache."""
    threads, shape = len(totals), projections[0].engine.grid.shape
    rays = _rays_along(axis, projections)
    steps = 1 if len(projections) == 1 else 1 + rays // (len(projections) * turn[1] * threads * _RAYS_PER_STEP)
    for step in range(turn[0] * steps, (turn[0] + 1) * steps):
        for engine, values, additive in projections:
            first, last = engine.bounds[axis : axis + 2]
            begin, end = (first + (last - first) * edge // (turn[1] * steps) for edge in (step, step + 1))
            joseph.project(
                mode, engine.rays.records, _NO_ROWS if engine.rows is None else engine.rows,
                (engine.positions.start, engine.positions.step), begin, end, thread, threads,
                tuple(packing(shape, axis)), shape[axis], engine.tables[axis], packed, totals[thread], values, additive,
            )  # fmt: skip


@contextmanager
def _scratch(floats: int, threads: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Room for a packed image, and a row of zeros for each thread, which must be left as zeros.

    All engines of the calling thread share them: fresh pages cost more than a small pass. An interrupted pass
    does not hand them back.
    """
    packed, totals = vars(_workspace).pop("buffers", (_NONE, _NONE))
    if len(packed) < floats:
        packed = _fresh_zeros(floats)
    if len(totals) < threads * floats:
        totals = _fresh_zeros(threads * floats)
    yield packed[:floats], totals[: threads * floats].reshape(threads, floats)
    _workspace.buffers = packed, totals


def _fresh_zeros(floats: int) -> np.ndarray:
    """Only a large block is sure to be fresh from the system, and so to get huge pages. They speed up the long rays."""
    block = np.empty(_FRESH_FLOATS if _FRESH_FLOATS / 8 < floats < _FRESH_FLOATS else floats, np.float32)[:floats]
    block.fill(0)
    return block
