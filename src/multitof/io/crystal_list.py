"""A scanner of any shape, as a table with one row per crystal."""

from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming, positive
from multitof.geometry.boxes import CrystalBoxes
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.io.tables.cells import Cells
from multitof.io.tables.opening import open_table, warn_of_ignored
from multitof.support.limits import MAX_CRYSTALS, MAX_MODULES, check_limit

_FRONT, _NORMAL = ("x", "y", "z"), ("nx", "ny", "nz")
# Without a column `module`, the crystals whose normals agree to about 7 degrees make up one.
_NORMAL_STEPS = 8


def read_crystal_list(
    path: Path, face_mm: tuple[float, float], layers: tuple[np.ndarray, np.ndarray] | None
) -> Scanner:
    """`layers` is the result of `depth_layers`. Crystals of one module are not in coincidence with each other."""
    area_mm2 = positive("crystal_size_mm", face_mm[0]) * positive("crystal_size_mm", face_mm[1])
    with naming(path):
        columns = _read_columns(path, 1 if layers is None else len(layers[0]))
        fronts_mm = np.column_stack([columns[name] for name in _FRONT])
        normals = _outward_normals(columns, fronts_mm)
        groups = columns["module"] if "module" in columns else np.rint(normals * _NORMAL_STEPS) + 0.0
        module = np.unique(groups, axis=0, return_inverse=True)[1].ravel()
        check_limit("modules", modules := int(module.max()) + 1, MAX_MODULES)
        if modules < 2:
            raise InputError("all crystals are in one module, so none are in coincidence")
        boxes = None
        if layers is not None:
            layer = columns.get("layer", np.zeros(len(module), int))
            sizes_mm = np.array([(*face_mm, depth_mm) for depth_mm in layers[0]])
            boxes = CrystalBoxes(fronts_mm, normals, sizes_mm[layer], layers[1][layer])
        return Scanner(
            positions_mm=fronts_mm if boxes is None else boxes.line_ends_mm(), efficiencies=np.ones(len(module)),
            module=module, module_pairs=np.eye(modules, dtype=np.int32) * NO_COINCIDENCE, faces_mm2=normals * area_mm2,
            boxes=boxes,
        )  # fmt: skip


def _read_columns(path: Path, layers: int) -> dict[str, np.ndarray]:
    table = open_table(path, ["x"], ["y", "z"], "the list needs one")
    names = [*_FRONT, *(_NORMAL if any(map(table.has, _NORMAL)) else ())]
    names += [name for name in ("module", "layer") if table.has(name) or (name == "layer" and layers > 1)]
    warn_of_ignored(path, table, names)
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for chunk in table.read([table.position(name) for name in names]):
        cells = Cells(dict(zip(names, chunk.columns, strict=True)), chunk.place)
        for name, part in parts.items():
            part.append(cells.indices(name, layers, "a layer") if name == "layer" else cells.numbers(name))
        check_limit("crystals", sum(map(len, parts["x"])), MAX_CRYSTALS)
    if not parts["x"]:
        raise InputError("the table has no rows")
    return {name: np.concatenate(part) for name, part in parts.items()}


def _outward_normals(columns: dict[str, np.ndarray], fronts_mm: np.ndarray) -> np.ndarray:
    if "nx" in columns:
        normals = np.column_stack([columns[name] for name in _NORMAL])
        normals[(normals * (fronts_mm - fronts_mm.mean(axis=0))).sum(axis=1) < 0] *= -1
    else:
        normals = fronts_mm * [1, 1, 0]
    if not (lengths := np.linalg.norm(normals, axis=1, keepdims=True)).all():
        raise InputError(f"crystal {lengths.argmin()} faces no direction; give its nx, ny and nz")
    return normals / lengths
