"""The choice of projector and device."""

from dataclasses import dataclass

from multitof.errors import InputError, one_of
from multitof.geometry.grid import ImageGrid
from multitof.model.events import Events
from multitof.projectors import parallelproj_engine
from multitof.projectors.engine import Engine
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.profile import TofProfile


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

    def engine(self, grid: ImageGrid, events: Events, profile: TofProfile | None) -> Engine:
        if self.name == "parallelproj":
            if profile is None:
                raise InputError('a class without timing needs backend="numba"')
            return parallelproj_engine.ParallelprojEngine.build(grid, events, profile, self.device)
        return NumbaEngine.build(grid, events.lines, events.tof_mm, profile)


DEFAULT_BACKEND = Backend()
