"""Scanner descriptions in TOML."""

import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from multitof.errors import InputError, blaming, naming
from multitof.geometry.modules import ModuleLayout, depth_layers
from multitof.geometry.scanner import Scanner
from multitof.io.crystal_list import read_crystal_list
from multitof.io.templates import template_or_path
from multitof.io.text import read_text
from multitof.io.toml import Section, read_toml
from multitof.support.atomic import PathLike


class _ScannerFile(Section):
    version: Literal[1, 2] = 2
    name: str = ""
    radius_mm: float | None = None
    sides: int | None = None
    crystals_per_module: tuple[int, int] | None = None
    crystal_pitch_mm: tuple[float, float] | None = None
    axial_gaps_mm: tuple[float, ...] = ()
    transaxial_gaps_mm: tuple[float, ...] = ()
    side_offsets_mm: tuple[float, ...] = ()
    min_side_separation: int = 1
    rotation_deg: float = 0.0
    crystals_file: str | None = None
    crystal_size_mm: tuple[float, float] | None = None
    crystal_depth_mm: float | tuple[float, ...] = 0.0
    crystal_material: str | float | tuple[str | float, ...] | None = None
    max_ring_difference: int | None = None
    energy_window_kev: tuple[float, float] | None = None
    energy_resolution: float | None = None
    efficiencies: list[float] | None = None
    efficiencies_file: str | None = None


_POLYGON_KEYS = ("radius_mm", "sides", "crystals_per_module", "crystal_pitch_mm")
_LIST_KEYS = {"crystal_size_mm", "crystal_depth_mm", "crystal_material", "max_ring_difference"}
_LAYOUT_KEYS = {field.name for field in fields(ModuleLayout)}


def load_scanner(source: PathLike = "brain") -> Scanner:
    """Read a scanner.

    Args:
        source: A scanner TOML file, or the name of a shipped one: `"brain"`, `"small"`, `"clearpet"` or `"vereos"`.
    """
    path = template_or_path(source, "_scanner.toml")
    with naming(path):
        file = read_toml(path, _ScannerFile)
        scanner = _polygon(file) if file.crystals_file is None else _listed(file, path.parent / file.crystals_file)
        efficiencies: Any = file.efficiencies
        if file.efficiencies_file is not None:
            if efficiencies is not None:
                raise InputError("give efficiencies or efficiencies_file, not both")
            efficiencies = _read_numbers(path.parent / file.efficiencies_file)
        return replace(
            scanner,
            name=file.name,
            efficiencies=scanner.efficiencies if efficiencies is None else np.ravel(efficiencies),
            energy_window_kev=file.energy_window_kev,
            energy_resolution=file.energy_resolution,
        )


def _polygon(file: _ScannerFile) -> Scanner:
    if missing := [key for key in _POLYGON_KEYS if getattr(file, key) is None]:
        raise InputError(f"{missing[0]}: Field required, unless crystals_file lists the crystals")
    dimensions = file.model_dump(include=_LAYOUT_KEYS)
    dimensions["crystal_size_mm"] = file.crystal_size_mm or file.crystal_pitch_mm
    return Scanner.from_layout(ModuleLayout(**dimensions))


def _listed(file: _ScannerFile, path: Path) -> Scanner:
    if stray := file.model_fields_set & (_LAYOUT_KEYS - _LIST_KEYS):
        raise InputError(f"{min(stray)} describes a polygon, so it does not go with crystals_file")
    if file.crystal_size_mm is None:
        raise InputError("crystals_file needs crystal_size_mm, the face's [axial, transaxial] size")
    layers = depth_layers(file.crystal_depth_mm, file.crystal_material)
    return replace(read_crystal_list(path, file.crystal_size_mm, layers), max_ring_difference=file.max_ring_difference)


def _read_numbers(path: Path) -> np.ndarray:
    with naming(path), blaming("must hold one number per crystal, apart by spaces or lines", ValueError):
        return np.array([float(word.replace(",", ".")) for word in re.sub(r"#.*", "", read_text(path)).split()])
