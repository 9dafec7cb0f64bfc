"""One-off projections along a set of lines."""

import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import Array


def project_lines(image: Image, lines: Lines, profile: TofProfile | None = None, tof_mm: Array = 0) -> np.ndarray:
    """Line integrals in mm, weighted by `profile` around `tof_mm` if it is given."""
    engine = _engine(image.grid, lines, profile, tof_mm)
    values = np.zeros(lines.size, np.float32)
    values[engine.order] = engine.forward(image.values)
    return values


def backproject_lines(
    grid: ImageGrid, lines: Lines, values: np.ndarray, profile: TofProfile | None = None, tof_mm: float = 0
) -> np.ndarray:
    """The adjoint of `project_lines`."""
    engine = _engine(grid, lines, profile, tof_mm)
    return engine.backward(values.take(engine.order))


def transmission(attenuation_per_mm: Image, lines: Lines) -> np.ndarray:
    """The chance that both photons on each line escape."""
    return np.exp(-project_lines(attenuation_per_mm.cropped(), lines))


def _engine(grid: ImageGrid, lines: Lines, profile: TofProfile | None, tof_mm: Array) -> NumbaEngine:
    positions_mm = None if profile is None else np.full(lines.size, tof_mm, np.float32)
    return NumbaEngine.build(grid, lines, positions_mm, profile)
