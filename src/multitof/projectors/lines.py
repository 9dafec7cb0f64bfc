"""One-off projections along a set of lines."""

import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.engine import Engine
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import Array, to_numpy


def project_lines(
    image: Image, lines: Lines, profile: TofProfile | None = None, tof_mm: Array = 0, backend: Backend = DEFAULT_BACKEND
) -> Array:
    """Line integrals in mm, weighted by `profile` around `tof_mm` if it is given. They are on the back end's device."""
    engine = _engine(image.grid, lines, profile, tof_mm, backend)
    values = backend.xp.zeros(lines.size, np.float32)
    values[engine.order] = engine.forward(image.values)
    return values


def backproject_lines(
    grid: ImageGrid,
    lines: Lines,
    values: np.ndarray,
    profile: TofProfile | None = None,
    tof_mm: float = 0,
    backend: Backend = DEFAULT_BACKEND,
) -> Array:
    """The adjoint of `project_lines`."""
    engine = _engine(grid, lines, profile, tof_mm, backend)
    return engine.backward(backend.on_device(values).take(engine.order))


def transmission(attenuation_per_mm: Image, lines: Lines, backend: Backend = DEFAULT_BACKEND) -> np.ndarray:
    """The chance that both photons on each line escape."""
    return to_numpy(backend.xp.exp(-project_lines(attenuation_per_mm.cropped(), lines, backend=backend)))


def _engine(grid: ImageGrid, lines: Lines, profile: TofProfile | None, tof_mm: Array, backend: Backend) -> Engine:
    positions_mm = None if profile is None else np.full(lines.size, tof_mm, np.float32)
    return backend.own_engine(grid, lines, positions_mm, profile)
