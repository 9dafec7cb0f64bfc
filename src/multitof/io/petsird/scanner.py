"""A PETSIRD scanner description as a `Scanner`. Crystals are numbered by module type, module and element."""

import math
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.physics.compton import ANNIHILATION_KEV
from multitof.support.limits import MAX_CRYSTALS, MAX_MODULES, MAX_PAIR_TABLE_VALUES, check_limit


class ModuleType(NamedTuple):
    modules: int
    elements: int
    energy_bins: int
    first_module: int
    first_crystal: int

    @property
    def crystals(self) -> int:
        return self.modules * self.elements

    @property
    def module_rows(self) -> slice:
        return slice(self.first_module, self.first_module + self.modules)


def module_types(info: Any) -> list[ModuleType]:
    types, modules, crystals = [], 0, 0
    for replicated, edges in zip(info.scanner_geometry.replicated_modules, info.event_energy_bin_edges, strict=True):
        elements = len(replicated.object.detecting_elements.transforms)
        types.append(ModuleType(len(replicated.transforms), elements, max(len(edges.edges) - 1, 1), modules, crystals))
        modules, crystals = modules + types[-1].modules, crystals + types[-1].crystals
    check_limit("modules", modules, MAX_MODULES)
    check_limit("crystals", crystals, MAX_CRYSTALS)
    if not crystals:
        raise InputError("scanner_geometry holds no detecting elements")
    return types


def read_scanner(info: Any) -> Scanner:
    """The file's efficiencies are taken as complete, as PETSIRD defines them: no solid angle is added."""
    types, given = module_types(info), info.detection_efficiencies
    energy_bins = max(kind.energy_bins for kind in types)
    efficiencies = []
    for index, kind in enumerate(types):
        values = given.detection_bin_efficiencies[index] if len(given.detection_bin_efficiencies or ()) else []
        shape = kind.crystals, kind.energy_bins
        table = np.reshape(values, shape) if len(values) else np.ones(shape)
        efficiencies.append(np.pad(table, ((0, 0), (0, energy_bins - kind.energy_bins))))
    module_pairs, pair_tables = _read_pairs(given, types)
    return Scanner(
        name=info.model_name,
        positions_mm=np.concatenate([_centres(modules) for modules in info.scanner_geometry.replicated_modules]),
        efficiencies=np.concatenate(efficiencies),
        module=np.concatenate([kind.first_module + np.arange(kind.crystals) // kind.elements for kind in types]),
        module_pairs=module_pairs,
        pair_tables=pair_tables,
        module_type=np.repeat(np.arange(len(types)), [kind.modules for kind in types]),
        **_energies(info),
    )


def _energies(info: Any) -> dict[str, Any]:
    """The window that the energy bins span, and the resolution, where the file gives usable ones."""
    edges_kev = np.concatenate([item.edges for item in info.event_energy_bin_edges])
    has_window = len(edges_kev) and 0 < edges_kev.min() < ANNIHILATION_KEV < edges_kev.max()
    resolution = float(np.mean(list(info.energy_resolution_at_511) or [0]))
    return {
        "energy_window_kev": (edges_kev.min(), edges_kev.max()) if has_window else None,
        "energy_resolution": resolution if 0 < resolution < 1 else None,
    }


def _centres(replicated: Any) -> np.ndarray:
    elements = replicated.object.detecting_elements
    points = np.mean([corner.c for corner in elements.object.shape.corners], axis=0)[None]
    for transforms in (elements.transforms, replicated.transforms):
        matrices = np.array([transform.matrix for transform in transforms], np.float64)
        points = (points @ matrices[:, :, :3].transpose(0, 2, 1) + matrices[:, None, :, 3]).reshape(-1, 3)
    return points


def _read_pairs(given: Any, types: list[ModuleType]) -> tuple[np.ndarray, np.ndarray | None]:
    modules = types[-1].module_rows.stop
    lower = np.zeros((modules, modules), np.int32)
    tables: list[tuple[ModuleType, ModuleType, Any]] = []
    for first, high in enumerate(types):
        for second, low in enumerate(types[: first + 1]):
            listed = _entry(given.module_pair_sgidlut, first, second)
            # A table lists only its lower triangle. Without any, all modules are in coincidence.
            groups = np.full((high.modules, low.modules), NO_COINCIDENCE if len(listed) else 0, np.int32)
            if len(listed) not in (0, high.modules) or max(map(len, listed), default=0) > low.modules:
                raise InputError(
                    f"module_pair_sgidlut does not have the shape of {high.modules} × {low.modules} modules"
                )
            for row, entries in enumerate(listed):
                groups[row, : len(entries)] = entries
            values = [table.values for table in _entry(given.module_pair_efficiencies_vectors, first, second)]
            if first == second and (is_upper := (groups < 0) & (groups.T >= 0)).any():
                # Version 0.9 may list a pair of modules with the lower one first.
                groups = np.where(is_upper, groups.T + len(values), groups)
                values += [np.transpose(table) for table in values]
            if groups.max() >= len(values) > 0:
                raise InputError(f"module_pair_sgidlut names SGID {groups.max()}, but there are {len(values)} tables")
            rows = len(tables) + (groups if values else 0)
            lower[high.module_rows, low.module_rows] = np.where(groups < 0, NO_COINCIDENCE, rows)
            tables += [(high, low, table) for table in values or [None]]
    module_pairs = np.tril(lower) + np.tril(lower, -1).T
    if all(values is None for *_, values in tables):
        return np.minimum(module_pairs, 0), None
    bins = (max(kind.elements for kind in types), max(kind.energy_bins for kind in types))
    check_limit("module-pair efficiencies", len(tables) * math.prod(bins) ** 2, MAX_PAIR_TABLE_VALUES)
    padded = np.zeros((len(tables), *bins, *bins), np.float32)
    for target, (high, low, values) in zip(padded, tables, strict=True):
        shape = (high.elements, high.energy_bins, low.elements, low.energy_bins)
        target[tuple(map(slice, shape))] = 1 if values is None else np.reshape(values, shape)
    return module_pairs, padded


def _entry(matrix: Any, first: int, second: int) -> Any:
    """An optional component's entry for a pair of module types."""
    return matrix[first][second] if len(matrix or ()) else []
