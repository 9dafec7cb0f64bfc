"""A scanner of any shape, as a table with one row per crystal."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming, positive, warn
from multitof.geometry.boxes import CrystalBoxes
from multitof.geometry.modules import check_modules
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.io.crystal_values import petsys_ids, read_rows
from multitof.io.tables.cells import cells_by_name, is_number
from multitof.io.tables.columns import Table
from multitof.io.tables.csv_table import bare_layout
from multitof.io.tables.opening import open_table, warn_of_ignored
from multitof.io.text import plain_suffix
from multitof.support.limits import MAX_CRYSTALS, check_limit

_FRONT, _NORMAL = ("x", "y", "z"), ("nx", "ny", "nz")
# Without a column `module`, the crystals whose normals agree to about 7 degrees make up one.
_NORMAL_STEPS = 8
_NEIGHBOURS, _FLAT, _AGREES = 9, 5.0, 0.9


def read_crystal_list(
    path: Path, face_mm: tuple[float, float], layers: tuple[np.ndarray, np.ndarray] | None
) -> Scanner:
    """`layers` is the result of `depth_layers`. Crystals of one module are not in coincidence with each other."""
    area_mm2 = positive("crystal_size_mm", face_mm[0]) * positive("crystal_size_mm", face_mm[1])
    with naming(path):
        columns = _read_bare(path) or _read_columns(path, 1 if layers is None else len(layers[0]))
        fronts_mm = np.column_stack([columns[name] for name in _FRONT])
        normals = _outward_normals(columns, fronts_mm)
        groups = columns.get("module", columns.get("region", np.rint(normals * _NORMAL_STEPS) + 0.0))
        names, module = np.unique(groups, axis=0, return_inverse=True)
        module, modules = module.ravel(), len(names)
        check_modules(modules)
        if modules < 2:
            raise InputError("all crystals are in one module, so none are in coincidence")
        in_coincidence = _triggers(path, names) if "region" in columns else ~np.eye(modules, dtype=bool)
        boxes = None
        if layers is not None:
            if len(layers[0]) > 1 and "layer" not in columns:
                raise InputError("crystal_depth_mm has several layers, so the list needs a header and a column layer")
            layer = columns.get("layer", np.zeros(len(module), int))
            sizes_mm = np.array([(*face_mm, depth_mm) for depth_mm in layers[0]])
            boxes = CrystalBoxes(fronts_mm, normals, sizes_mm[layer], layers[1][layer])
        return Scanner(
            positions_mm=fronts_mm if boxes is None else boxes.line_ends_mm(), efficiencies=np.ones(len(module)),
            module=module, module_pairs=np.where(in_coincidence, 0, np.int8(NO_COINCIDENCE)),
            faces_mm2=normals * area_mm2, boxes=boxes, channel_ids=columns.get("id"),
        )  # fmt: skip


def _read_bare(path: Path) -> dict[str, np.ndarray] | None:
    """The columns of a list without a header: PETsys' channel map, or x, y, z and perhaps the normal's angle."""
    if plain_suffix(path) in (".npz", ".parquet"):
        return None
    layout = bare_layout(path)
    # A comment may name the columns of PETsys' map, and that is no header of ours.
    is_named_map = len(layout.first) == 10 and any(re.search("(?i)slave.*chip", line[:200]) for line in layout.title)
    with suppress(InputError):
        if not layout.first or (not is_named_map and _open(path)):
            return None
    if (rows := read_rows(layout)).shape[1] not in (3, 4, 10):
        raise InputError(
            f"has {rows.shape[1]} columns and no header. Without one, a list has x, y and z, and perhaps an angle, or "
            "the 10 columns of PETsys' channel map"
        )
    is_map = rows.shape[1] == 10
    fronts_mm = rows[:, -3:] if is_map else rows[:, :3]
    if len(np.unique(fronts_mm, axis=0)) < max(len(rows) / 2, 2):
        raise InputError("most of its crystals have the same position; fill in their x, y and z, in mm")
    normals = _surface_normals(fronts_mm)
    if rows.shape[1] == 4:
        angles = np.radians(rows[:, 3])
        given = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        if np.median(np.abs((given * normals).sum(axis=1))) < _AGREES:
            raise InputError("its fourth column is not the direction of each crystal, in degrees from +x; add a header")
        normals = given
    columns = dict(zip((*_FRONT, *_NORMAL), (*fronts_mm.T, *normals.T), strict=True))
    return columns | {"id": petsys_ids(rows[:, :4]), "region": rows[:, 4]} if is_map else columns


def _triggers(channel_map: Path, regions: np.ndarray) -> np.ndarray:
    """Which of these sorted regions are in coincidence: those that PETsys' trigger map marks C, or else any two."""
    path = channel_map.with_name("trigger".join(channel_map.name.rsplit("channel", 1)))
    if path == channel_map or not path.is_file():
        return ~np.eye(len(regions), dtype=bool)
    in_coincidence = np.zeros((len(regions), len(regions)), bool)
    with naming(path):
        for lines in bare_layout(path).lines():
            cells = cells_by_name(lines.chunk(3, range(3)), ["region1", "region2", "kind"])
            kinds = np.char.upper(cells.columns["kind"].astype(str))
            cells.require("kind", np.isin(kinds, ("C", "M")), "is neither C nor M")
            pairs = np.column_stack([cells.numbers("region1"), cells.numbers("region2")])
            is_known = np.isin(pairs, regions).all(axis=1)
            first, second = np.searchsorted(regions, pairs[is_known]).T
            in_coincidence[np.maximum(first, second), np.minimum(first, second)] = kinds[is_known] == "C"
        if not in_coincidence.any():
            raise InputError(f"puts no two regions of {channel_map.name} in coincidence")
    return in_coincidence | in_coincidence.T


def _surface_normals(fronts_mm: np.ndarray) -> np.ndarray:
    """Across the plane of each crystal's neighbours. Where these make no plane, it faces the axis."""
    from scipy.spatial import KDTree

    near_mm = fronts_mm[KDTree(fronts_mm).query(fronts_mm, min(_NEIGHBOURS, len(fronts_mm)))[1]]
    near_mm -= near_mm.mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(near_mm.transpose(0, 2, 1) @ near_mm)
    radial = fronts_mm * [1, 1, 0] / np.maximum(np.hypot(*fronts_mm[:, :2].T), 1e-9)[:, None]
    is_plane = spreads[:, 1] > _FLAT * np.maximum(spreads[:, 0], spreads[:, 2] / _FLAT**2)
    return np.where(is_plane[:, None], axes[:, :, 0], radial)


def _open(path: Path) -> Table:
    return open_table(path, ["x"], ["y", "z"], "the list needs one")


def _read_columns(path: Path, layers: int) -> dict[str, np.ndarray]:
    table = _open(path)
    names = [*_FRONT, *(_NORMAL if any(map(table.has, _NORMAL)) else ())]
    names += [name for name in ("module", "layer", "id") if table.has(name) or (name == "layer" and layers > 1)]
    warn_of_ignored(path, table, names)
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for chunk in table.read([table.position(name) for name in names]):
        cells = cells_by_name(chunk, names)
        for name, part in parts.items():
            if name == "id":
                given = cells.columns[name]
                are_names = given.dtype.kind not in "fiu" and not any(map(is_number, given.astype(str).tolist()))
                part.append(given if are_names else cells.numbers(name))
            else:
                part.append(cells.indices(name, layers, "a layer") if name == "layer" else cells.numbers(name))
        check_limit("crystals", sum(map(len, parts["x"])), MAX_CRYSTALS)
    if not parts["x"]:
        raise InputError("the table has no rows")
    columns = {name: np.concatenate(part) for name, part in parts.items()}
    if (ids := columns.pop("id", None)) is not None:
        if ids.dtype.kind in "fiu" and ((ids >= 0) & (ids < 2**53) & (ids == np.floor(ids))).all():
            return columns | {"id": ids.astype(np.int64)}
        warn(f"{path}: the column id is ignored, since channel ids are whole numbers from 0 on")
    return columns


def _outward_normals(columns: dict[str, np.ndarray], fronts_mm: np.ndarray) -> np.ndarray:
    if "nx" in columns:
        normals = np.column_stack([columns[name] for name in _NORMAL])
        normals[(normals * (fronts_mm - fronts_mm.mean(axis=0))).sum(axis=1) < 0] *= -1
    else:
        normals = fronts_mm * [1, 1, 0]
    if not (lengths := np.linalg.norm(normals, axis=1, keepdims=True)).all():
        raise InputError(f"crystal {lengths.argmin()} faces no direction; give its nx, ny and nz")
    return normals / lengths
