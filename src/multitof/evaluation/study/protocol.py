"""What a study runs, as its TOML file says."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from multitof.errors import naming
from multitof.geometry.grid import ImageGrid
from multitof.io.scanner_file import load_scanner
from multitof.io.templates import template_or_path
from multitof.io.toml import Section, read_toml
from multitof.simulation import Phantom, brain_phantom, iq_phantom
from multitof.simulation.brain import ANATOMIES
from multitof.simulation.phantom import PAPER_GRID
from multitof.support.atomic import PathLike
from multitof.support.digest import digest


class PhantomProtocol(Section):
    events: PositiveInt
    alphas: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(min_length=1)


class Protocol(Section):
    version: Literal[1] = 1
    samples: PositiveInt = 10
    iterations: Annotated[int, Field(ge=4, le=1000)] = 50
    seed: Annotated[int, Field(ge=0)] = 0
    scanner: str = "brain"
    anatomy: str = "procedural"
    shape: tuple[PositiveInt, PositiveInt, PositiveInt] = PAPER_GRID.shape
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = PAPER_GRID.voxel_size
    fwhm_ps: tuple[PositiveFloat, PositiveFloat] = (70.0, 400.0)
    kappa: PositiveFloat = 1.0
    attenuation_weighting: bool = False
    brain: PhantomProtocol | None = None
    iq: PhantomProtocol | None = None

    @model_validator(mode="after")
    def _needs_a_phantom(self) -> Self:
        if self.brain is None and self.iq is None:
            raise ValueError("a study needs a [brain] table, an [iq] table or both")
        return self

    @property
    def grid(self) -> ImageGrid:
        return ImageGrid(self.shape, self.voxel_size)

    def cases(self) -> list["Case"]:
        tables = {"brain": self.brain, "iq": self.iq}
        return [
            Case(self, name, alpha, table.events)
            for name, table in tables.items()
            if table is not None
            for alpha in dict.fromkeys(table.alphas)
        ]


@dataclass(frozen=True)
class Case:
    """One phantom at one fast fraction α."""

    protocol: Protocol
    phantom_name: str
    alpha: float
    events: int

    @property
    def name(self) -> str:
        return f"{self.phantom_name}-{self.alpha:g}"

    @property
    def phantom(self) -> Phantom:
        return _phantom(self.phantom_name, self.protocol.grid, self.protocol.anatomy)

    def settings(self) -> dict[str, object]:
        """All that decides the case's samples. Their number does not, so a study can be extended."""
        shared = self.protocol.model_dump(mode="json", exclude={"samples", "brain", "iq"})
        files = digest(self.phantom.regions["inside"], load_scanner(self.protocol.scanner).layout)
        own = {"phantom": self.phantom_name, "alpha": self.alpha, "events": self.events, "anatomy or scanner": files}
        return shared | own


@lru_cache(maxsize=2)
def _phantom(name: str, grid: ImageGrid, anatomy: str) -> Phantom:
    return brain_phantom(grid, anatomy) if name == "brain" else iq_phantom(grid)


def load_protocol(source: PathLike) -> Protocol:
    """Read a study's TOML file, or take the preset `"quick"` or `"paper"`."""
    path = template_or_path(source, "_study.toml")
    with naming(path):
        protocol = read_toml(path, Protocol)
    # Workers may start in another folder, so the files that a protocol names get their whole path.
    whole_paths = {
        key: str((path.parent / value).resolve())
        for key, value in (("scanner", protocol.scanner), ("anatomy", protocol.anatomy))
        if value not in ANATOMIES and template_or_path(value, "_scanner.toml") == Path(value)
    }
    return protocol.model_copy(update=whole_paths)
