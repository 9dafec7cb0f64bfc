"""Where a scanner's crystals are, and how efficient each pair of them is."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError
from multitof.geometry.grid import ImageGrid
from multitof.geometry.modules import ModuleLayout
from multitof.support.arrays import check_shape, finite_array, index_array
from multitof.support.limits import MAX_CRYSTALS, check_limit

NO_COINCIDENCE = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Scanner:
    """Crystals in any arrangement. Most scanners come from a TOML file or `Scanner.from_layout`.

    A pair of crystals detects decays on its line with the product of their efficiencies, of their
    entry in `pair_tables` if there is one, and of their solid angle if `faces_mm2` is given.

    Attributes:
        positions_mm: (crystals, 3). Where each crystal's lines end.
        efficiencies: (crystals, energy bins).
        module: (crystals,). The module of each crystal. A module's crystals are its elements, in order.
        module_pairs: (modules, modules), symmetric. -1 where two modules are not in coincidence,
            otherwise their index into `pair_tables` (0 if there are no tables).
        pair_tables: (tables, elements, energy bins, elements, energy bins). The first element and
            energy bin are those of the crystal with the higher index.
        faces_mm2: (crystals, 3). Each crystal's face area times its unit normal.
        module_type: (modules,). Detector kind `module_type * energy bins + energy bin` lets a timing
            class name the detectors that its events come from.
        layout: The dimensions that the scanner was built from, which the simulator needs.
    """

    name: str = ""
    positions_mm: np.ndarray
    efficiencies: np.ndarray
    module: np.ndarray
    module_pairs: np.ndarray
    pair_tables: np.ndarray | None = None
    faces_mm2: np.ndarray | None = None
    module_type: np.ndarray | None = None
    layout: ModuleLayout | None = None

    def __post_init__(self) -> None:
        crystals, modules = len(self.positions_mm), len(self.module_pairs)
        check_limit("crystals", crystals, MAX_CRYSTALS)
        if crystals < 2:
            raise InputError("a scanner needs at least two crystals")
        efficiencies = finite_array("efficiencies", self.efficiencies, non_negative=True)
        if len(efficiencies) != crystals or efficiencies.size == 0:
            raise InputError(f"efficiencies has {len(efficiencies):,} values for {crystals:,} crystals")
        self._keep("efficiencies", efficiencies.reshape(crystals, -1))
        self._keep("positions_mm", finite_array("positions_mm", self.positions_mm), (crystals, 3))
        self._keep("module", index_array("module", self.module, modules, np.int32), (crystals,))
        if self.faces_mm2 is not None:
            self._keep("faces_mm2", finite_array("faces_mm2", self.faces_mm2), (crystals, 3))
        if self.module_type is not None:
            types = index_array("module_type", self.module_type, modules, np.int32)
            self._keep("module_type", types, (modules,))
        self._keep_pairs(modules)

    def _keep(self, name: str, array: np.ndarray, shape: tuple[int, ...] | None = None) -> None:
        if shape is not None:
            check_shape(name, array, shape)
        object.__setattr__(self, name, array)

    def _keep_pairs(self, modules: int) -> None:
        table_count = 1
        if self.pair_tables is not None:
            tables = finite_array("pair_tables", self.pair_tables, non_negative=True)
            bins = (int(np.bincount(self.module).max()), self.energy_bins)
            table_count = len(tables)
            self._keep("pair_tables", tables, (table_count, *bins, *bins))
        shifted = index_array("module_pairs + 1", np.add(self.module_pairs, 1), table_count + 1, np.int32)
        self._keep("module_pairs", shifted - 1, (modules, modules))
        if not np.array_equal(self.module_pairs, self.module_pairs.T):
            raise InputError("module_pairs must be symmetric")

    @classmethod
    def from_layout(cls, layout: ModuleLayout, efficiencies: ArrayLike | None = None, name: str = "") -> "Scanner":
        """A scanner of flat modules, with one efficiency per crystal (1 unless given)."""
        ring, column = np.divmod(np.arange(layout.rings * layout.crystals_per_ring), layout.crystals_per_ring)
        rings_per_module, columns_per_module = layout.crystals_per_module
        side, across = np.divmod(column, columns_per_module)
        angle = layout.side_angles_rad()[side]
        normal = np.column_stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)])
        tangent = np.column_stack([-np.sin(angle), np.cos(angle), np.zeros_like(angle)])
        across_mm = (across - (columns_per_module - 1) / 2) * layout.crystal_pitch_mm[1]
        positions_mm = layout.radius_mm * normal + across_mm[:, None] * tangent
        positions_mm[:, 2] = layout.ring_z_mm()[ring]

        module_side = np.arange(layout.axial_modules * layout.sides) % layout.sides
        apart = np.abs(module_side[:, None] - module_side)
        in_coincidence = np.minimum(apart, layout.sides - apart) >= layout.min_side_separation
        return cls(
            name=name,
            positions_mm=positions_mm,
            efficiencies=np.ones(len(ring)) if efficiencies is None else np.ravel(efficiencies),
            module=ring // rings_per_module * layout.sides + side,
            module_pairs=np.where(in_coincidence, 0, NO_COINCIDENCE),
            faces_mm2=normal * math.prod(layout.crystal_size_mm),
            layout=layout,
        )

    @property
    def crystals(self) -> int:
        return len(self.positions_mm)

    @property
    def energy_bins(self) -> int:
        return self.efficiencies.shape[1]

    @property
    def detector_kinds(self) -> int:
        return self.energy_bins * (1 if self.module_type is None else int(self.module_type.max()) + 1)

    def default_grid(self) -> ImageGrid:
        """A grid over the whole length and 80 % of the bore, with voxels near the crystal spacing."""
        from scipy.spatial import KDTree

        points = np.unique(self.positions_mm.astype(np.float64), axis=0)
        low, high = points.min(axis=0), points.max(axis=0)
        centre = np.round((low + high) / 2, 3)
        width_mm = 1.6 * np.hypot(*(points - centre)[:, :2].T).min()
        spacing_mm = np.median(KDTree(points).query(points, k=2)[0][:, 1])
        voxel_mm = round(float(max(spacing_mm, width_mm / 256, 0.01)), 2)
        across = max(1, round(width_mm / voxel_mm))
        planes = round((high[2] - low[2]) / voxel_mm) + 1
        return ImageGrid((planes, across, across), (voxel_mm,) * 3, tuple(centre))
