"""Scanner descriptions in TOML."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from multitof.errors import InputError, naming
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.scanner import Scanner
from multitof.io.templates import template_or_path
from multitof.io.text import read_text
from multitof.io.toml import Section, read_toml
from multitof.support.atomic import PathLike


class _ScannerFile(Section):
    version: Literal[1] = 1
    name: str = ""
    radius_mm: float
    sides: int
    crystals_per_module: tuple[int, int]
    crystal_pitch_mm: tuple[float, float]
    crystal_size_mm: tuple[float, float] | None = None
    axial_gaps_mm: tuple[float, ...] = ()
    min_side_separation: int = 1
    rotation_deg: float = 0.0
    efficiencies: list[float] | None = None
    efficiencies_file: str | None = None


def load_scanner(source: PathLike = "brain") -> Scanner:
    """Read a scanner TOML file, or take the shipped `"brain"` or `"small"` scanner."""
    path = template_or_path(source, "_scanner.toml")
    with naming(path):
        file = read_toml(path, _ScannerFile)
        dimensions = file.model_dump(exclude={"version", "name", "efficiencies", "efficiencies_file"})
        dimensions["crystal_size_mm"] = file.crystal_size_mm or file.crystal_pitch_mm
        if file.efficiencies_file is None:
            return Scanner.from_layout(ModuleLayout(**dimensions), file.efficiencies, file.name)
        if file.efficiencies is not None:
            raise InputError("give efficiencies or efficiencies_file, not both")
        efficiencies = _read_numbers(path.parent / file.efficiencies_file)
        return Scanner.from_layout(ModuleLayout(**dimensions), efficiencies, file.name)


def _read_numbers(path: Path) -> np.ndarray:
    with naming(path):
        words = re.sub(r"#.*", "", read_text(path)).split()
        try:
            return np.array([float(word.replace(",", ".")) for word in words])
        except ValueError as error:
            raise InputError(f"must hold one number per crystal, apart by spaces or lines: {error}") from error
