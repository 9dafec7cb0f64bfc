"""The default projector: threads and buffers around the compiled loop."""

import threading
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors import joseph
from multitof.projectors.packing import drain, pack, packing
from multitof.projectors.profile import ProfileTable, TofProfile
from multitof.projectors.rays import Rays, trace
from multitof.support.arrays import check_shape
from multitof.support.threads import on_threads, thread_count

_NONE = np.empty(0, np.float32)
_MIN_RAYS_PER_THREAD = 16_384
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
        picked = slice(self.positions.start, None, self.positions.step)
        return self.rays.order[picked if self.rows is None else self.rows[picked]]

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

    def forward(self, image: np.ndarray) -> np.ndarray:
        values = np.empty(len(self), np.float32)
        self._run(joseph.FORWARD, image, values, None)
        return values

    def backward(self, values: np.ndarray) -> np.ndarray:
        return self._run(joseph.BACKWARD, None, values, None)

    def em_backprojection(
        self, image: np.ndarray, counts: np.ndarray | None, additive: np.ndarray | None
    ) -> np.ndarray:
        return self._run(joseph.FUSED, image, counts, additive)

    def _run(self, mode: int, image: np.ndarray | None, *columns: np.ndarray | None) -> np.ndarray:
        if image is not None:
            check_shape("image", image := self.asarray(image), self.grid.shape)
        values, additive = (self._column(column) for column in columns)
        result = _NONE if mode == joseph.FORWARD else np.zeros(self.grid.shape, np.float32)
        rows = np.empty(0, np.uint32) if self.rows is None else self.rows
        limits = self.rays.bounds if self.rows is None else np.searchsorted(rows, self.rays.bounds.astype(np.uint32))
        bounds = [bisect_left(self.positions, limit) for limit in limits.tolist()]
        for axis in range(3):
            if bounds[axis] < bounds[axis + 1]:
                self._run_axis(mode, axis, range(*bounds[axis : axis + 2]), rows, image, values, additive, result)
        return result

    def _column(self, column: np.ndarray | None) -> np.ndarray:
        if column is None:
            return _NONE
        check_shape("values", column := self.asarray(column), (len(self),))
        return column

    def _run_axis(
        self, mode: int, axis: int, events: range, rows: np.ndarray, image: np.ndarray | None,
        values: np.ndarray, additive: np.ndarray, result: np.ndarray,
    ) -> None:  # fmt: skip
        layout = packing(self.grid.shape, axis)
        threads, spacing = thread_count(len(events), _MIN_RAYS_PER_THREAD), (self.positions.start, self.positions.step)
        with _scratch(2 * layout.size, threads) as (packed, totals):
            if image is not None:
                pack(image, axis, packed)
            for begin in events[:: _MAX_RAYS_PER_SUM * threads]:
                end = min(begin + _MAX_RAYS_PER_SUM * threads, events.stop)

                def work(thread: int, begin: int = begin, end: int = end) -> None:
                    joseph.project(
                        mode, self.rays.records, rows, spacing, begin, end, thread, threads, tuple(layout),
                        self.grid.shape[axis], self.tables[axis], packed, totals[thread], values, additive,
                    )  # fmt: skip

                on_threads(work, threads)
                if mode != joseph.FORWARD:
                    drain(totals, axis, result)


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
