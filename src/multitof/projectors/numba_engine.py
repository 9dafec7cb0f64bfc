"""The default projector: threads and buffers around the compiled loop."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors import joseph
from multitof.projectors.packing import drain, pack, packing
from multitof.projectors.profile import TofProfile, axis_tables
from multitof.projectors.ray_engine import FORWARD, Projection, RayEngine, rays_along
from multitof.projectors.rays import trace
from multitof.support.threads import on_threads, thread_count

_NONE, _NO_ROWS = np.empty(0, np.float32), np.empty(0, np.uint32)
_MIN_RAYS_PER_THREAD = _RAYS_PER_STEP = 16_384
# A float32 sum stops growing after some millions of terms, so accumulators are emptied this often.
_MAX_RAYS_PER_SUM = 2**22
_FRESH_FLOATS = 2**23
_workspace = threading.local()


class NumbaEngine(RayEngine):
    @classmethod
    def build(
        cls,
        grid: ImageGrid,
        lines: Lines,
        tof_mm: np.ndarray | None = None,
        profile: TofProfile | None = None,
        stretch: np.ndarray | None = None,
    ) -> "NumbaEngine":
        """Without a profile, it computes plain line integrals."""
        tables = axis_tables(profile, grid.voxel_size, stretch is not None)
        rays = trace(grid, lines, None if profile is None else tof_mm, tables, stretch)
        return cls(grid, rays, [table.weights() for table in tables], range(len(rays.records)))

    def _pass(self, mode: int, projections: Sequence[Projection], image: np.ndarray | None) -> np.ndarray:
        shape = self.grid.shape
        result = _NONE if mode == FORWARD else np.zeros(shape, np.float32)
        for axis in range(3):
            if rays := rays_along(axis, projections):
                threads = thread_count(rays, _MIN_RAYS_PER_THREAD)
                sums = math.ceil(rays / (_MAX_RAYS_PER_SUM * threads))
                with _scratch(2 * packing(shape, axis).size, threads) as (packed, totals):
                    if image is not None:
                        pack(image, axis, packed)
                    for turn in range(sums):
                        on_threads(partial(_project, mode, axis, projections, (turn, sums), packed, totals), threads)
                        if mode != FORWARD:
                            drain(totals, axis, result)
        return result


def _project(
    mode: int, axis: int, projections: Sequence[Projection], turn: tuple[int, int], packed: np.ndarray,
    totals: np.ndarray, thread: int,
) -> None:  # fmt: skip
    """A thread's share of the turn's rays. Several engines go through the image in step, while it is in the cache."""
    threads, shape = len(totals), projections[0].engine.grid.shape
    rays = rays_along(axis, projections)
    steps = 1 if len(projections) == 1 else 1 + rays // (len(projections) * turn[1] * threads * _RAYS_PER_STEP)
    for step in range(turn[0] * steps, (turn[0] + 1) * steps):
        for engine, values, additive in projections:
            first, last = engine.bounds[axis : axis + 2]
            begin, end = (first + (last - first) * edge // (turn[1] * steps) for edge in (step, step + 1))
            joseph.project(
                mode, engine.rays.records, _NO_ROWS if engine.rows is None else engine.rows,
                (engine.positions.start, engine.positions.step), begin, end, thread, threads,
                tuple(packing(shape, axis)), shape[axis], engine.tables[axis], packed, totals[thread],
                _NONE if values is None else values, _NONE if additive is None else additive,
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
