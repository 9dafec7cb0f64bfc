"""The projector on a GPU: buffers and launches around the kernels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors.cuda.device import Device
from multitof.projectors.cuda.rays import trace
from multitof.projectors.profile import TofProfile, axis_tables
from multitof.projectors.ray_engine import FORWARD, Projection, RayEngine, rays_along
from multitof.support.arrays import Array

# A float32 sum stops growing after some millions of terms, so the sums are emptied this often.
_MAX_RAYS_PER_SUM = 2**23
_LANES = 8

Stretch = tuple[Projection, int, int]
"""The events from one number up to another."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CudaEngine(RayEngine):
    device: Device

    @classmethod
    def build(
        cls,
        device: Device,
        grid: ImageGrid,
        lines: Lines,
        tof_mm: Array | None,
        profile: TofProfile | None,
        stretch: Array | None = None,
    ) -> "CudaEngine":
        """Without a profile, it computes plain line integrals."""
        tables = axis_tables(profile, grid.voxel_size, stretch is not None)
        rays = trace(device, grid, lines, None if profile is None else tof_mm, tables, stretch)
        weights = [device.xp.asarray(table.weights()) for table in tables]
        return cls(grid, rays, weights, range(len(rays.records)), device=device)

    def _pass(self, mode: int, projections: Sequence[Projection], image: Array | None) -> Array:
        xp, shape, launch = self.xp, self.grid.shape, self.device.launch
        result = None if mode == FORWARD else xp.zeros(shape, np.float32)
        for axis in range(3):
            if not rays_along(axis, projections):
                continue
            count, quads = quad_count(shape, axis), None
            if image is not None:
                quads = xp.empty((count, 4), np.float32)
                launch("pack_quads", count, axis, *shape, image, quads)
            for stretches in _in_turns(axis, projections):
                sums = None if result is None else xp.zeros((count, 4), np.float32)
                for stretch in stretches:
                    self._project(mode, axis, stretch, quads, sums)
                if result is not None:
                    launch("drain_quads", result.size, axis, *shape, sums, result)
                del sums
        return result

    def _project(self, mode: int, axis: int, stretch: Stretch, quads: Array | None, sums: Array | None) -> None:
        (engine, values, additive), begin, end = stretch
        rays = engine.rays.records, engine.rows, engine.positions.start, engine.positions.step, begin, end
        table = engine.tables[axis], len(engine.tables[axis])
        threads = _LANES * (end - begin)
        self.device.launch(
            "project", threads, mode, axis, *self.grid.shape, *rays, _LANES, *table, quads, sums, values, additive
        )


def quad_count(shape: tuple[int, ...], axis: int) -> int:
    return math.prod(size + (other != axis) for other, size in enumerate(shape))


def _in_turns(axis: int, projections: Sequence[Projection]) -> Iterator[list[Stretch]]:
    """The rays along an axis, as many at a time as one sum may take."""
    turn: list[Stretch] = []
    room = _MAX_RAYS_PER_SUM
    for projection in projections:
        begin, end = projection.engine.bounds[axis : axis + 2]
        while begin < end:
            if not room:
                yield turn
                turn, room = [], _MAX_RAYS_PER_SUM
            taken = min(end - begin, room)
            turn.append((projection, begin, begin + taken))
            begin, room = begin + taken, room - taken
    yield turn
