"""Scanner descriptions in TOML."""

import json
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from multitof.errors import InputError, naming
from multitof.geometry.modules import ModuleLayout, depth_layers
from multitof.geometry.scanner import Scanner
from multitof.io.crystal_list import read_crystal_list
from multitof.io.crystal_values import read_crystal_values
from multitof.io.hdf5 import creating, opening
from multitof.io.scanner_group import read_scanner, write_scanner
from multitof.io.templates import template_or_path
from multitof.io.toml import Section, read_toml, table_text
from multitof.support.atomic import PathLike, write_text
from multitof.support.digest import digest


class _ScannerFile(Section):
    version: Literal[1, 2, 3, 4] = 4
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
    scanner_file: str | None = None
    scanner_file_hash: str | None = None
    absolute_scale: float | None = None
    dead_time_s: float | None = None
    scale_rates_per_s: tuple[float, float] | None = None
    radial_factors: list[float] | None = None
    oblique_factors: list[float] | None = None
    channel_ids: list[int] | None = None
    class_factors: list[float] | None = None


_POLYGON_KEYS = ("radius_mm", "sides", "crystals_per_module", "crystal_pitch_mm")
_LIST_KEYS = {"crystal_size_mm", "crystal_depth_mm", "crystal_material", "max_ring_difference"}
_LAYOUT_KEYS = {field.name for field in fields(ModuleLayout)}
# They go with any kind of geometry. The short ones come first in a file.
_SETTINGS = (
    "name",
    "energy_window_kev",
    "energy_resolution",
    "absolute_scale",
    "dead_time_s",
    "scale_rates_per_s",
    "radial_factors",
    "oblique_factors",
)
_BY_CRYSTAL = ("efficiencies", "channel_ids", "class_factors")
_KIND, _HDF5_VERSION = "multitof scanner", 2
_MOST_LISTED = 500_000


def load_scanner(source: PathLike = "brain") -> Scanner:
    """Read a scanner.

    Args:
        source: A scanner TOML file, or the name of a shipped one: `"brain"`, `"small"`, `"clearpet"` or `"vereos"`.
    """
    path = template_or_path(source, "_scanner.toml")
    with naming(path):
        file = read_toml(path, _ScannerFile)
        given = file.model_dump(include={*_SETTINGS, *_BY_CRYSTAL}, exclude_none=True)
        scanner = replace(_geometry(file, path.parent), **given)
        if file.efficiencies_file is not None:
            if file.efficiencies is not None:
                raise InputError("give efficiencies or efficiencies_file, not both")
            efficiencies = read_crystal_values(path.parent / file.efficiencies_file, scanner, needs_all=True)
            return replace(scanner, efficiencies=efficiencies)
        return scanner


def save_scanner(path: PathLike, scanner: Scanner) -> None:
    """Write a scanner file that `load_scanner` and `--scanner` read.

    Args:
        path: The TOML file. Unless the scanner is a polygon, its crystals go beside it, into `NAME.scanner.h5`.
        scanner: What to write.
    """
    table: dict[str, Any] = {"version": 4} | {name: getattr(scanner, name) for name in _SETTINGS}
    by_crystal = {name: values for name in _BY_CRYSTAL if (values := getattr(scanner, name)) is not None}
    if (layout := _polygon_of(scanner)) is not None and sum(v.size for v in by_crystal.values()) <= _MOST_LISTED:
        table |= {name: value for name, value in asdict(layout).items() if not np.array_equal(value, ())} | by_crystal
    else:
        table["scanner_file"] = (beside := Path(path).with_suffix(".scanner.h5")).name
        table["scanner_file_hash"] = digest(scanner, scanner.channel_ids)[:16]
        with creating(beside, _KIND, _HDF5_VERSION) as file:
            file.attrs["hash"] = table["scanner_file_hash"]
            write_scanner(file.create_group("scanner"), scanner)
    write_text(path, table_text({name: _plain(value) for name, value in table.items()}))


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return json.loads(json.dumps(value, default=lambda number: number.item()))
    # NumPy prints a float32 with the fewest digits that give it back.
    return (value.astype(str).astype(float) if value.dtype.kind == "f" else value).ravel().tolist()


def _polygon_of(scanner: Scanner) -> ModuleLayout | None:
    """Its layout, if that says all about its geometry."""
    if scanner.layout is None or scanner.energy_bins > 1:
        return None
    bare = {name: None for name in (*_SETTINGS, *_BY_CRYSTAL) if name not in ("name", "efficiencies")}
    own: Any = bare | {"name": "", "efficiencies": np.ones(scanner.crystals)}
    return scanner.layout if digest(replace(scanner, **own)) == digest(Scanner.from_layout(scanner.layout)) else None


def _geometry(file: _ScannerFile, folder: Path) -> Scanner:
    if file.scanner_file is None:
        return _polygon(file) if file.crystals_file is None else _listed(file, folder / file.crystals_file)
    if stray := file.model_fields_set & (_LAYOUT_KEYS | {"crystals_file"}):
        raise InputError(f"{min(stray)} does not go with scanner_file, which holds the whole geometry")
    with opening(folder / file.scanner_file, _KIND, _HDF5_VERSION) as stored:
        # Version 3 has no hash, and neither had its side file. A file that a user typed may name any.
        is_tied = file.version == 3 or file.scanner_file_hash is not None
        if is_tied and file.scanner_file_hash != stored.attrs.get("hash"):
            raise InputError(
                "was written with another scanner's TOML file; to keep a copy of a scanner, copy both of its files "
                "into another folder"
            )
        return read_scanner(stored["scanner"])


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
