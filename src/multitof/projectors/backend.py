"""The choice of projector and device."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from array_api_compat import is_cupy_array

from multitof.errors import InputError, one_of
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors import parallelproj_engine
from multitof.projectors.cuda.device import Device, open_gpu
from multitof.projectors.cuda.engine import CudaEngine
from multitof.projectors.engine import Engine
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.profile import TofProfile
from multitof.projectors.ray_engine import RayEngine
from multitof.support.arrays import Array, finite_array

# The first is the default.
_NAMES = {"cpu": ("numba", "parallelproj"), "cuda": ("cupy",)}


@dataclass(frozen=True)
class Backend:
    """`gpu` is None on the CPU."""

    name: str = "numba"
    gpu: Device | None = None

    @classmethod
    def choose(cls, name: str | None, device: str) -> "Backend":
        """Check that the choice can run, before any long work. No name takes the device's default."""
        names = _NAMES[one_of("device", device, list(_NAMES))]
        name = one_of("backend", name or names[0], [*_NAMES["cpu"], *_NAMES["cuda"]])
        if name not in names:
            raise InputError(f'backend="{name}" does not run on device="{device}", so leave backend out')
        if name == "parallelproj":
            parallelproj_engine.load()
        return cls(name, open_gpu() if device == "cuda" else None)

    @property
    def xp(self) -> ModuleType:
        return np if self.gpu is None else self.gpu.xp

    def on_device(self, values: Array) -> Array:
        return self.xp.asarray(values, dtype=np.float32)

    def checked(self, name: str, values: Array) -> Array:
        """A user's array on the device. One that is there already stays there, unless it has an entry to name."""
        if self.gpu is not None and is_cupy_array(values) and values.dtype.kind != "c":
            single = self.on_device(values)
            if self.xp.isfinite(single).all():
                return single
        return self.on_device(finite_array(name, values.get() if is_cupy_array(values) else values))

    def engine(
        self,
        grid: ImageGrid,
        lines: Lines,
        tof_mm: np.ndarray,
        profile: TofProfile | None,
        stretch: np.ndarray | None = None,
    ) -> Engine:
        """`stretch` scales the profile about each event's TOF position, and keeps its area."""
        if self.name == "parallelproj":
            if profile is None:
                raise InputError('a class without timing needs backend="numba"')
            return parallelproj_engine.ParallelprojEngine.build(grid, lines, tof_mm, profile, stretch)
        return self.own_engine(grid, lines, tof_mm, profile, stretch)

    def own_engine(
        self,
        grid: ImageGrid,
        lines: Lines,
        tof_mm: Array | None,
        profile: TofProfile | None,
        stretch: Array | None = None,
    ) -> RayEngine:
        """Ours for this device, which takes any profile."""
        if self.gpu is None:
            return NumbaEngine.build(grid, lines, tof_mm, profile, stretch)
        return CudaEngine.build(self.gpu, grid, lines, tof_mm, profile, stretch)


DEFAULT_BACKEND = Backend()
