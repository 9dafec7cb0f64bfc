"""Projections along a set of lines."""

from typing import NamedTuple

import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.engine import Engine
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import Array, to_numpy


class LineProjector(NamedTuple):
    """An engine for so many lines, in the order in which they were given. Its arrays are on the engine's device."""

    engine: Engine
    size: int

    @classmethod
    def of(
        cls,
        grid: ImageGrid,
        lines: Lines,
        profile: TofProfile | None = None,
        tof_mm: Array = 0,
        backend: Backend = DEFAULT_BACKEND,
    ) -> "LineProjector":
        """For line integrals in mm, weighted by `profile` around `tof_mm` if it is given."""
        positions_mm = None if profile is None else np.full(lines.size, tof_mm, np.float32)
        return cls(backend.own_engine(grid, lines, positions_mm, profile), lines.size)

    def forward(self, image: Array) -> Array:
        values = self.engine.xp.zeros(self.size, np.float32)
        values[self.engine.order] = self.engine.forward(image)
        return values

    def backward(self, values: Array) -> Array:
        return self.engine.backward(self.engine.asarray(values).take(self.engine.order))


def project_lines(
    image: Image, lines: Lines, profile: TofProfile | None = None, tof_mm: Array = 0, backend: Backend = DEFAULT_BACKEND
) -> Array:
    return LineProjector.of(image.grid, lines, profile, tof_mm, backend).forward(image.values)


def transmission(attenuation_per_mm: Image, lines: Lines, backend: Backend = DEFAULT_BACKEND) -> np.ndarray:
    """The chance that both photons on each line escape."""
    return to_numpy(backend.xp.exp(-project_lines(attenuation_per_mm.cropped(), lines, backend=backend)))
