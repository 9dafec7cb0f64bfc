"""parallelproj 1.10 and 2.x (Schramm and Thielemans, 2024) as a back end on the CPU."""

import math
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import import_optional
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.model.kernels import GaussianKernel, gaussian_components
from multitof.projectors.profile import MIN_SIGMA_PER_VOXEL, SIGMAS, TofProfile
from multitof.support.arrays import Array, check_shape, ratio

_INSTALL = "Install it with: conda install -c conda-forge parallelproj"
_MAX_BIN = 16_000  # Bin numbers are int16, and 2.x counts them from the lowest.


class _Gaussian(NamedTuple):
    """One component of the kernel: lines in (z, y, x), and TOF bins counted from the midpoint."""

    weight: float
    bin_mm: float
    sigma_mm: Array
    start: Array
    end: Array
    tof_bin: Array


@dataclass(frozen=True, eq=False)
class ParallelprojEngine:
    """See `Engine`. A Gaussian mixture is a sum of projections."""

    grid: ImageGrid
    order: np.ndarray
    gaussians: list[_Gaussian]
    library: ModuleType
    xp = np

    @classmethod
    def build(
        cls, grid: ImageGrid, lines: Lines, tof_mm: np.ndarray, profile: TofProfile, stretch: np.ndarray | None
    ) -> "ParallelprojEngine":
        components = gaussian_components(profile.kernel, "parallelproj", 'backend="numba"')
        start, end = lines.end_points()
        order = np.flatnonzero((start != end).any(axis=1))
        scales = np.ones(len(order), np.float32) if stretch is None else stretch[order]
        kept = (start[order, ::-1], end[order, ::-1], tof_mm[order], scales)
        gaussians = [_place(grid, *kept, *component, profile.bin_mm) for component in components]
        engine = cls(grid, order, gaussians, load())
        return engine.take(np.flatnonzero(engine.forward(np.ones(grid.shape)) > 0))

    def __len__(self) -> int:
        return len(self.order)

    def without_order(self) -> "ParallelprojEngine":
        return self

    def compacted(self) -> "ParallelprojEngine":
        return self

    def asarray(self, values: Any) -> Array:
        return np.ascontiguousarray(values, dtype=np.float32)

    def take(self, events: np.ndarray | slice) -> "ParallelprojEngine":
        rows = np.arange(len(self))[events] if isinstance(events, slice) else events
        gaussians = [_Gaussian(*g[:2], *(array[rows] for array in g[2:])) for g in self.gaussians]
        return replace(self, order=self.order[events], gaussians=gaussians)

    def forward(self, image: Array) -> Array:
        check_shape("image", image := self.asarray(image), self.grid.shape)
        total = np.zeros(len(self.order), np.float32)
        for gaussian in self.gaussians if len(self.order) else ():
            total += gaussian.weight * self._project(gaussian, image, None)
        return total

    def backward(self, values: Array) -> Array:
        check_shape("values", values := self.asarray(values), (len(self.order),))
        total = np.zeros(self.grid.shape, np.float32)
        for gaussian in self.gaussians if len(self.order) else ():
            total += gaussian.weight * self._project(gaussian, None, values)
        return total

    def em_backprojection(self, image: Array, counts: Array | None, additive: Array | None) -> Array:
        expected = self.forward(image)
        return self.backward(ratio(1.0 if counts is None else counts, expected + (0 if additive is None else additive)))

    def _project(self, gaussian: _Gaussian, image: Array | None, values: Array | None) -> Array:
        lines = (gaussian.start, gaussian.end)
        voxels = (self.asarray(self.grid.first_voxel_mm[::-1]), self.asarray(self.grid.voxel_size))
        kernel = (gaussian.bin_mm, gaussian.sigma_mm, np.zeros_like(gaussian.sigma_mm))
        if self.library.__name__ == "parallelproj":
            tof: tuple = (*kernel, SIGMAS, gaussian.tof_bin)
            if values is None:
                return self.library.joseph3d_fwd_tof_lm(*lines, image, *voxels, *tof)
            return self.library.joseph3d_back_tof_lm(*lines, self.grid.shape, *voxels, values, *tof)
        tof = (*kernel, gaussian.tof_bin + np.int16(_MAX_BIN), 2 * _MAX_BIN + 1, SIGMAS)
        if values is None:
            values = np.zeros(len(self.order), np.float32)
            self.library.joseph3d_tof_lm_fwd(*lines, image, *voxels, values, *tof)
            return values
        image = np.zeros(self.grid.shape, np.float32)
        self.library.joseph3d_tof_lm_back(*lines, image, *voxels, values, *tof)
        return image


def load() -> ModuleType:
    """The module that holds parallelproj's projectors."""
    purpose = 'backend="parallelproj"'
    library = import_optional("parallelproj", purpose, _INSTALL)
    if hasattr(library, "joseph3d_fwd_tof_lm"):
        return library
    return import_optional("parallelproj_core", purpose, _INSTALL)


def _place(
    grid: ImageGrid, start: np.ndarray, end: np.ndarray, tof_mm: np.ndarray, stretch: np.ndarray, weight: float,
    kernel: GaussianKernel, bin_mm: float | None,
) -> _Gaussian:  # fmt: skip
    least_variance = (MIN_SIGMA_PER_VOXEL * max(grid.voxel_size[1:])) ** 2
    if bin_mm is None:
        # parallelproj has only bins. A narrow one, over a Gaussian narrowed to match, is the density.
        variance = np.maximum(np.square(stretch * kernel.sigma_mm), least_variance)
        bin_mm = math.sqrt(variance.min(initial=kernel.sigma_mm**2 + least_variance)) / 4
        variance, weight = variance - bin_mm**2 / 12, weight / bin_mm
    else:
        with_bin = np.maximum(np.square(stretch) * (kernel.sigma_mm**2 + bin_mm**2 / 12), least_variance)
        variance = np.maximum(with_bin - bin_mm**2 / 12, 1e-4)
    centre_mm = tof_mm - stretch * np.float32(kernel.shift_mm)
    tof_bin = np.clip(np.rint(centre_mm / bin_mm), -_MAX_BIN, _MAX_BIN)
    # The rest moves the midpoint, by lengthening one end. parallelproj's own offset does not serve:
    # 1.10 leaves it out of the kernel's range, and 2.x does not point it along the line.
    rest_mm = (centre_mm - tof_bin * bin_mm)[:, None]
    direction = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    ends = (start + 2 * np.minimum(rest_mm, 0) * direction, end + 2 * np.maximum(rest_mm, 0) * direction)
    start, end = (np.ascontiguousarray(points, np.float32) for points in ends)
    return _Gaussian(weight, bin_mm, np.sqrt(variance).astype(np.float32), start, end, tof_bin.astype(np.int16))
