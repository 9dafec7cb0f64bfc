"""One engine for the events of several classes."""

from collections.abc import Sequence

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.model.classes import TimingClass
from multitof.projectors.backend import Backend
from multitof.projectors.engine import Engine
from multitof.projectors.joined import JoinedEngine
from multitof.projectors.profile import profile_of
from multitof.support.sampling import rows_by_value


def class_engine(
    backend: Backend,
    grid: ImageGrid,
    classes: Sequence[TimingClass],
    lines: Lines,
    tof_mm: np.ndarray,
    label: np.ndarray,
) -> Engine:
    """Classes that have the same profile share their rays."""
    profiles = [profile_of(item.kernel, item.tof_bin_mm) for item in classes]
    first_alike = np.array([profiles.index(profile) for profile in profiles], np.uint8)[label]
    if not len(label) or first_alike.min() == first_alike.max():
        return backend.engine(grid, lines, tof_mm, profiles[label[0] if len(label) else 0])
    parts = rows_by_value(first_alike)
    engines = [backend.engine(grid, lines.select(rows), tof_mm[rows], profiles[own]) for own, rows in parts.items()]
    return JoinedEngine.of(engines, list(parts.values()))
