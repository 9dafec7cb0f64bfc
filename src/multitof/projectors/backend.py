"""The choice of projector and device."""

from dataclasses import dataclass

import numpy as np

from multitof.errors import InputError, one_of
from multitof.geometry.grid import ImageGrid
from multitof.model.events import Events
from multitof.projectors import parallelproj_engine
from multitof.projectors.engine import Engine
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import Array


@dataclass(frozen=True)
class Backend:
    name: str = "numba"
    device: str = "cpu"

    @classmethod
    def choose(cls, name: str | None, device: str) -> "Backend":
        """Check that the choice can run, before any long work. No name takes the device's default."""
        one_of("device", device, ("cpu", "cuda"))
        name = name or ("parallelproj" if device == "cuda" else "numba")
        if one_of("backend", name, ("numba", "parallelproj")) == "parallelproj":
            parallelproj_engine.load(device)
        elif device == "cuda":
            raise InputError('device="cuda" needs backend="parallelproj"')
        return cls(name, device)

    def on_device(self, image: np.ndarray) -> Array:
        xp = np if self.device == "cpu" else parallelproj_engine.load(self.device)[1]
        return xp.asarray(image, dtype=np.float32)

    def engine(self, grid: ImageGrid, events: Events, profile: TofProfile | None) -> Engine:
        if self.name == "parallelproj":
            if profile is None:
                raise InputError('a class without timing needs backend="numba"')
            return parallelproj_engine.ParallelprojEngine.build(grid, events, profile, self.device)
        return NumbaEngine.build(grid, events.lines, events.tof_mm, profile)


DEFAULT_BACKEND = Backend()
