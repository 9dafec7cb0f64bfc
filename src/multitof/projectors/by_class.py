"""One engine for the events of several classes, and for events with widths of their own.

A ray has its own start and step in its kernel's table. So kernels of one shape share a table, whatever their shifts and
widths, and cost no more than one.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.model.classes import TimingClass
from multitof.model.kernels import MM_PER_PS, Kernel, is_timed, middle_and_sigma_mm, stretched
from multitof.model.own_kernels import middles_and_sigmas_mm, sigmas_mm
from multitof.projectors.backend import Backend
from multitof.projectors.engine import Engine
from multitof.projectors.joined import JoinedEngine
from multitof.projectors.profile import TofProfile, profile_of
from multitof.support.sampling import rows_by_value

# A TOF bin does not scale with the kernel. Where it is wider than σ, widths share a table only within this factor.
_BAND_FACTOR, _BANDS = 1.15, 24


def class_engine(
    backend: Backend,
    grid: ImageGrid,
    classes: Sequence[TimingClass],
    lines: Lines,
    tof_mm: np.ndarray,
    label: np.ndarray,
    stretch: np.ndarray | None = None,
) -> Engine:
    if not len(label) or (stretch is None and label.min() == label.max()):
        item = classes[label[0] if len(label) else 0]
        return backend.engine(grid, lines, tof_mm, profile_of(item.kernel, item.tof_bin_mm))
    shapes = [(_shape_of(item.kernel), item.tof_bin_mm) for item in classes]
    table = np.array([shapes.index(shape) for shape in shapes], np.int16)[label]
    own_mm, from_middle_mm = sigmas_mm(classes, label, stretch), tof_mm - middles_and_sigmas_mm(classes)[0][label]
    if (bins_mm := np.array([item.tof_bin_mm or 0 for item in classes], np.float32)).any():
        bands = np.ceil(np.log(np.maximum(bins_mm[label] / own_mm, 1)) / np.log(_BAND_FACTOR))
        table = table * _BANDS + np.minimum(bands, _BANDS - 1).astype(np.int16)
    if table.min() == table.max():
        return _engine_of_shape(backend, grid, classes[label[0]], lines, from_middle_mm, own_mm)
    parts = list(rows_by_value(table).values())
    engines = [
        _engine_of_shape(backend, grid, classes[label[rows[0]]], lines.select(rows), from_middle_mm[rows], own_mm[rows])
        for rows in parts
    ]
    return JoinedEngine.of(engines, parts)


def _engine_of_shape(
    backend: Backend, grid: ImageGrid, like: TimingClass, lines: Lines, tof_mm: np.ndarray, own_mm: np.ndarray
) -> Engine:
    """For kernels with the median 0, the shape of this class's, and each event's own σ."""
    if not is_timed(like.kernel):
        return backend.engine(grid, lines, tof_mm, None)
    middle_mm, sigma_mm = middle_and_sigma_mm(like.kernel)
    usual_mm = float(f"{own_mm.mean(dtype=float):.3g}")
    kernel = stretched(like.kernel, usual_mm / sigma_mm, -middle_mm / MM_PER_PS * usual_mm / sigma_mm)
    of_bin = (like.tof_bin_mm or 0) ** 2 / 12
    stretch = np.sqrt((np.square(own_mm) + np.float32(of_bin)) / np.float32(usual_mm**2 + of_bin))
    return backend.engine(grid, lines, tof_mm, TofProfile(kernel, like.tof_bin_mm), stretch)


@lru_cache(maxsize=1024)
def _shape_of(kernel: Kernel) -> tuple[float, ...]:
    """The same for kernels that differ only in their shift and width."""
    if not is_timed(kernel):
        return ()
    middle_mm, sigma_mm = middle_and_sigma_mm(kernel)
    return tuple(kernel.cdf(middle_mm + sigma_mm * np.linspace(-6, 6, 49)).round(4).tolist())
