"""CASToR's scanners: a table of crystals (.hscan with .lut), or the dimensions of a cylinder (.geom)."""

import math
import os
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming, one_of, positive
from multitof.geometry.grid import ImageGrid
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.io.castor.header import Header, check_size, header_text
from multitof.support.arrays import finite_array
from multitof.support.digest import digest
from multitof.support.limits import MAX_CRYSTALS, MAX_MODULES, check_limit

_CRYSTAL = np.dtype("(2,3)<f4")
"""Its centre in mm, and its outward normal."""
_LEVELS = ("crystal", "submodule", "module")


def write_scanner(folder: Path, scanner: Scanner, grid: ImageGrid) -> str:
    """Returns its name, which is its own among all that a user gathers in CASToR's one folder."""
    table = np.stack([scanner.positions_mm, scanner.normals()], axis=1).astype("<f4")
    name = f"multitof_{digest(table)[:8]}"
    (folder / f"{name}.lut").write_bytes(table.tobytes())
    entries = {
        "scanner name": name,
        "modality": "PET",
        "description": "Each crystal's centre is where its lines end.",
        "number of elements": scanner.crystals,
        "number of layers": 1,
        "number of crystals in layer": scanner.crystals,
        "crystals size depth": f"{scanner.depth_mm() or 1:g}",
        "crystals size transaxial": f"{scanner.spacing_mm():g}",
        "crystals size axial": f"{scanner.spacing_mm():g}",
        "voxels number transaxial": grid.shape[2],
        "voxels number axial": grid.shape[0],
        "field of view transaxial": grid.shape[2] * grid.voxel_size[2],
        "field of view axial": grid.shape[0] * grid.voxel_size[0],
    }
    (folder / f"{name}.hscan").write_text(header_text(entries), "utf-8")
    return name


def read_scanner(data: Header) -> tuple[Scanner, ImageGrid]:
    """The one that a data file names, and its default grid. As in CASToR, all lines in coincidence weigh 1."""
    path, most_mm = _find(data), data.number("Maximum axial difference mm", default=-1)
    with naming(path):
        header = Header(path)
        one_of("'modality'", header.text("modality").upper(), ["PET"])
        count, layers = header.integer("number of elements"), header.integer("number of layers")
        check_limit("'number of elements'", count, MAX_CRYSTALS)
        check_limit("'number of layers'", layers, 256)
        depths_mm = np.array(header.numbers("crystals size depth", layers))
        if path.suffix == ".geom":
            parts = [_layer_of_cylinder(header, layer, layers, count) for layer in range(layers)]
            table, sizes = np.concatenate(parts), list(map(len, parts))
        else:
            check_size(path.with_suffix(".lut"), _CRYSTAL, count, "number of elements")
            table = finite_array(path.with_suffix(".lut").name, np.fromfile(path.with_suffix(".lut"), _CRYSTAL))
            sizes = header.integers("number of crystals in layer", layers)
        if sum(sizes) != count:
            raise InputError(f"'number of elements' is {count:,}, but its layers have {sum(sizes):,} crystals")
        means_mm = np.array(header.numbers("mean depth of interaction", layers, default=-1))
        past_centre_mm = np.repeat(np.where(means_mm < 0, 0, means_mm - depths_mm / 2), sizes)
        module, module_pairs = _coincidences(table, header.number("min angle difference", default=0), most_mm)
        scanner = Scanner(
            name=path.stem,
            positions_mm=table[:, 0] + past_centre_mm[:, None] * table[:, 1],
            efficiencies=np.ones(count),
            module=module,
            module_pairs=module_pairs,
        )
        return scanner, _grid(header)


def _find(data: Header) -> Path:
    name, folders = data.text("Scanner name"), [data.path.parent, data.file("Data filename").parent]
    if "CASTOR_CONFIG" in os.environ:
        folders.append(Path(os.environ["CASTOR_CONFIG"], "scanner"))
    for path in (folder / f"{name}{suffix}" for folder in folders for suffix in (".geom", ".hscan")):
        if os.path.isfile(path):  # noqa: PTH113 (this takes any text)
            return path
    raise InputError(
        f"'Scanner name' is {name!r}, whose .geom or .hscan is not beside it; copy that there, or set CASTOR_CONFIG "
        "to CASToR's config folder"
    )


def _grid(header: Header) -> ImageGrid:
    planes, across = (header.integer(f"voxels number {axis}") for axis in ("axial", "transaxial"))
    keys = ("field of view axial", "field of view transaxial")
    length_mm, width_mm = (positive(f"'{key}'", header.number(key)) for key in keys)
    return ImageGrid((planes, across, across), (length_mm / planes, width_mm / across, width_mm / across))


def _layer_of_cylinder(header: Header, layer: int, layers: int, most_crystals: int) -> np.ndarray:
    """Ring after ring. The first sector stands on +y, and by default the others follow clockwise, towards +x."""

    def number(key: str, default: float | None = None) -> float:
        return header.numbers(key, layers, default)[layer]

    def row_mm(axis: str, levels: tuple[str, ...]) -> np.ndarray:
        centres_mm, width_mm = np.zeros(1), number(f"crystals size {axis}")
        for level in levels:
            count = header.integers(f"number of {level}s {axis}", layers, None if level == "crystal" else 1)[layer]
            check_limit("crystals in a row, against 'number of elements'", count * len(centres_mm), most_crystals)
            pitch_mm = width_mm + number(f"{level} gap {axis}", 0)
            centres_mm = np.add.outer(pitch_mm * (np.arange(count) - (count - 1) / 2), centres_mm).ravel()
            width_mm += pitch_mm * (count - 1)
        return centres_mm

    sectors = header.integers("number of rsectors", layers)[layer]
    across_mm, along_mm = row_mm("transaxial", _LEVELS), row_mm("axial", (*_LEVELS, "rsector"))
    shape = (len(along_mm), sectors, len(across_mm))
    check_limit("crystals in a layer, against 'number of elements'", math.prod(shape), most_crystals)
    ring, sector, column = np.indices(shape).reshape(3, -1)
    direction = one_of("'rotation direction'", header.text("rotation direction", "CW").upper(), ["CW", "CCW"])
    angle = np.radians(number("rsectors first angle", 0) + sector * number("rsectors angular span", 360) / sectors)
    mirror = np.array([1 if direction == "CW" else -1, 1, 1])
    normals = np.column_stack([np.sin(angle), np.cos(angle), 0 * angle]) * mirror
    tangents = np.column_stack([np.cos(angle), -np.sin(angle), 0 * angle]) * mirror
    radius_mm = number("scanner radius") + number("crystals size depth") / 2
    centres_mm = radius_mm * normals + across_mm[column, None] * tangents
    shifts = header.integer("rsectors nbZShift", default=0, minimum=0)
    shifts_mm = np.array(header.numbers("rsectors ZShift", shifts) if shifts else [0])
    centres_mm[:, 2] = along_mm[ring] + shifts_mm[sector % len(shifts_mm)]
    return np.stack([centres_mm, normals], axis=1)


def _coincidences(table: np.ndarray, least_angle_deg: float, most_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """`module` and `module_pairs`. A module is the crystals that CASToR's two limits cannot tell apart."""
    is_limited = 0 <= most_mm < np.ptp(table[:, 0, 2])
    traits = np.column_stack([table[:, 1, :2], table[:, 0, 2] * is_limited]).astype(float)
    _, firsts, module = np.unique(traits.round(4), axis=0, return_index=True, return_inverse=True)
    check_limit("groups of crystals that face one way", len(firsts), MAX_MODULES)
    normals, z_mm = traits[firsts, :2], traits[firsts, 2]
    are_paired = normals @ normals.T <= np.cos(max(np.radians(least_angle_deg) - 1e-4, 0)) + 1e-6
    if is_limited:
        are_paired &= np.abs(z_mm[:, None] - z_mm) <= most_mm
    return module.ravel(), np.where(are_paired & are_paired.T, np.int32(0), np.int32(NO_COINCIDENCE))
