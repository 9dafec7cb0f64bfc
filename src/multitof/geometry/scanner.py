"""Where a scanner's crystals are, and how efficient each pair of them is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, non_negative, positive, warn, whole_number
from multitof.geometry.boxes import CrystalBoxes, area_tables, frames_of, frontal_areas_mm2
from multitof.geometry.grid import ImageGrid
from multitof.geometry.modules import ModuleLayout, depth_layers, first_like_rings
from multitof.physics.materials import check_energy_resolution, check_energy_window
from multitof.support.arrays import check_shape, finite_array, index_array
from multitof.support.digest import added_field
from multitof.support.limits import MAX_CRYSTALS, check_limit

NO_COINCIDENCE = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Scanner:
    """Crystals in any arrangement. Most scanners come from a TOML file or `Scanner.from_layout`.

    A pair of crystals detects decays on its line with the product of their efficiencies, of their
    entry in `pair_tables` if there is one, and of their solid angle if `faces_mm2` or `boxes` is given.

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
        boxes: The bodies of deep crystals. Their effective areas take the place of `faces_mm2`.
        max_ring_difference: Crystals whose rings differ by more are not in coincidence. Without a layout, the
            crystals at one z make up a ring.
        energy_window_kev: The lowest and highest energy of a detection, for the scatter estimate.
        energy_resolution: The FWHM at 511 keV, over 511 keV.
        channel_ids: (crystals,). What the electronics call each crystal.
        absolute_scale: The factor that makes the pairs' efficiencies absolute. Images in Bq/ml need it.
        dead_time_s: For how long each prompt keeps the whole scanner from recording another.
        scale_rates_per_s: The lowest and highest rate of prompts at which the absolute scale is known to hold.
        radial_factors: Factors on a line's efficiency, at even steps of its distance from the axis, from 0 to the
            outermost crystal's.
        oblique_factors: The same by the axial distance of its ends, from 0 to the scanner's length.
        class_factors: (crystals, 2, classes). How much each crystal favours each class, as an event's first detector
            and as its second. They move counts between the classes, and leave a line's sum as it is.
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
    boxes: CrystalBoxes | None = added_field(None)
    max_ring_difference: int | None = added_field(None)
    energy_window_kev: tuple[float, float] | None = added_field(None, hashed=False)
    energy_resolution: float | None = added_field(None, hashed=False)
    channel_ids: np.ndarray | None = added_field(None, hashed=False)
    absolute_scale: float | None = added_field(None, hashed=False)
    dead_time_s: float | None = added_field(None, hashed=False)
    scale_rates_per_s: tuple[float, float] | None = added_field(None, hashed=False)
    radial_factors: np.ndarray | None = added_field(None)
    oblique_factors: np.ndarray | None = added_field(None)
    class_factors: np.ndarray | None = added_field(None)

    def __post_init__(self) -> None:
        crystals, modules = len(self.positions_mm), len(self.module_pairs)
        check_limit("crystals", crystals, MAX_CRYSTALS)
        if crystals < 2:
            raise InputError("a scanner needs at least two crystals")
        efficiencies = finite_array("efficiencies", self.efficiencies, non_negative=True)
        if efficiencies.ndim not in (1, 2) or len(efficiencies) != crystals or efficiencies.size == 0:
            raise InputError(f"efficiencies has shape {efficiencies.shape}, but there are {crystals:,} crystals")
        if efficiencies.size > crystals and (np.diff(efficiencies[:, 0]) >= 1).all():
            raise InputError("the columns of efficiencies are energy bins, but the first holds ids; leave that out")
        self._keep("efficiencies", efficiencies.reshape(crystals, -1))
        self._keep("positions_mm", finite_array("positions_mm", self.positions_mm), (crystals, 3))
        self._keep("module", index_array("module", self.module, modules, np.int32), (crystals,))
        if self.faces_mm2 is not None:
            self._keep("faces_mm2", finite_array("faces_mm2", self.faces_mm2), (crystals, 3))
        if self.module_type is not None:
            types = index_array("module_type", self.module_type, modules, np.int32)
            self._keep("module_type", types, (modules,))
        if self.boxes is not None:
            check_shape("boxes.fronts_mm", self.boxes.fronts_mm, (crystals, 3))
        if self.max_ring_difference is not None:
            whole_number("max_ring_difference", self.max_ring_difference, minimum=0)
        if self.energy_window_kev is not None:
            object.__setattr__(self, "energy_window_kev", check_energy_window(self.energy_window_kev))
        if self.energy_resolution is not None:
            check_energy_resolution(self.energy_resolution)
        self._keep_pairs(modules)
        self._keep_normalisation(crystals)

    def _keep_normalisation(self, crystals: int) -> None:
        if self.channel_ids is not None:
            self._keep("channel_ids", index_array("channel_ids", self.channel_ids, 2**53, np.int64), (crystals,))
        if self.absolute_scale is not None:
            object.__setattr__(self, "absolute_scale", positive("absolute_scale", self.absolute_scale))
        if self.dead_time_s is not None:
            object.__setattr__(self, "dead_time_s", non_negative("dead_time_s", self.dead_time_s))
        if self.scale_rates_per_s is not None:
            check_shape("scale_rates_per_s", np.asarray(self.scale_rates_per_s), (2,))
            rates_per_s = tuple(non_negative("scale_rates_per_s", rate) for rate in self.scale_rates_per_s)
            object.__setattr__(self, "scale_rates_per_s", rates_per_s)
        for name in ("radial_factors", "oblique_factors"):
            if (factors := getattr(self, name)) is not None:
                self._keep(name, factors := finite_array(name, factors, non_negative=True), (max(len(factors), 2),))
        if self.class_factors is not None:
            factors = finite_array("class_factors", self.class_factors, non_negative=True)
            if not factors.size or factors.size % (2 * crystals):
                raise InputError(f"class_factors needs two values for each of {crystals:,} crystals and each class")
            self._keep("class_factors", factors.reshape(crystals, 2, -1))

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
        """A scanner of flat modules.

        Args:
            layout: Its dimensions.
            efficiencies: One per crystal, flat or with the rings along the first axis. They are 1 unless given.
            name: What `multitof info` calls it.
        """
        ring, layer, side, column = layout.places()
        angle = layout.side_angles_rad()[side]
        normal = np.column_stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)])
        tangent = np.column_stack([-np.sin(angle), np.cos(angle), np.zeros_like(angle)])
        fronts_mm = layout.radius_mm * normal + layout.column_mm()[column, None] * tangent
        fronts_mm[:, 2] = layout.ring_z_mm()[ring] + layout.side_z_mm()[side]
        boxes = None
        if (layers := depth_layers(layout.crystal_depth_mm, layout.crystal_material)) is not None:
            depths_mm, absorption = layers
            fronts_mm += (np.cumsum(depths_mm) - depths_mm)[layer, None] * normal
            sizes_mm = np.array([(*layout.crystal_size_mm, depth_mm) for depth_mm in depths_mm])
            boxes = CrystalBoxes(fronts_mm, normal, sizes_mm[layer], absorption[layer])

        rings_per_module, columns_per_module = layout.crystals_per_module
        modules = (layout.axial_modules, layout.sides, layout.modules_per_side)
        module_side = np.indices(modules, np.int16)[1].ravel()
        apart = np.abs(module_side[:, None] - module_side)
        in_coincidence = np.minimum(apart, layout.sides - apart) >= layout.min_side_separation
        return cls(
            name=name,
            positions_mm=fronts_mm if boxes is None else boxes.line_ends_mm(),
            efficiencies=np.ones(len(ring)) if efficiencies is None else layout.flat_efficiencies(efficiencies),
            module=np.ravel_multi_index((ring // rings_per_module, side, column // columns_per_module), modules),
            module_pairs=np.where(in_coincidence, 0, NO_COINCIDENCE),
            faces_mm2=normal * math.prod(layout.crystal_size_mm),
            layout=layout,
            boxes=boxes,
            max_ring_difference=layout.max_ring_difference,
        )

    def at_energy_window(self, window_kev: tuple[float, float] | None) -> "Scanner":
        """For events that were cut to `window_kev`, or not at all. What was measured at another one does not hold."""
        own_kev = self.energy_window_kev
        if own_kev is None:  # A scale that `normalise` did not measure is the user's word.
            is_same = window_kev is None or self.scale_rates_per_s is None
        elif window_kev is None:
            is_same = False
        else:  # A window that was read from the events' extremes falls a little short.
            is_same = np.allclose(own_kev, window_kev, rtol=0.005)
        if is_same or self.absolute_scale is None:
            return replace(self, energy_window_kev=window_kev)
        old, new = (f"{kev[0]:g} to {kev[1]:g} keV" if kev else "no known window" for kev in (own_kev, window_kev))
        warn(
            f"the scanner's absolute scale is for {old}, and the events have {new}, so the scan has no absolute "
            "scale; for Bq/ml, give both the phantom and this scan the same --energy-window"
        )
        lost: Any = dict.fromkeys(("absolute_scale", "dead_time_s", "scale_rates_per_s"))
        return replace(self, energy_window_kev=window_kev, **lost)

    @property
    def crystals(self) -> int:
        return len(self.positions_mm)

    def rings(self) -> np.ndarray:
        """The ring of each crystal."""
        if self.layout is not None:
            return (np.arange(self.crystals) // self.layout.crystals_per_ring).astype(np.int32)
        fronts_mm = self.positions_mm if self.boxes is None else self.boxes.fronts_mm
        return np.unique(fronts_mm[:, 2].round(2), return_inverse=True)[1].astype(np.int32)

    def normals(self) -> np.ndarray:
        """Unit vectors into each crystal. Where the scanner does not say, they point away from the axis."""
        if self.boxes is not None:
            return self.boxes.normals
        radial = (self.positions_mm - self.positions_mm.mean(axis=0)) * np.array([1, 1, 0], np.float32)
        normals = radial if self.faces_mm2 is None else self.faces_mm2
        normals = np.where((normals * radial).sum(axis=1, keepdims=True) < 0, -normals, normals)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        return np.where(lengths > 0, normals / np.maximum(lengths, 1e-30), np.array([0, 0, 1], np.float32))

    def nearest_crystals(self, points_mm: np.ndarray) -> np.ndarray:
        """For each row (x, y, z) of `points_mm`, the crystal that each lies in or is nearest to."""
        layers = 1 if self.layout is None else self.layout.layers
        candidates = self._tree.query(points_mm, workers=-1)[1]
        if self.boxes is None or layers == 1:
            return candidates.astype(np.int32)
        # The nearest centre can be that of a thinner layer.
        columns = self.crystals // layers // (self.rings()[-1] + 1)
        innermost = candidates - candidates // columns % layers * columns
        depth_mm = ((points_mm - self.boxes.fronts_mm[innermost]) * self.boxes.normals[innermost]).sum(axis=1)
        backs_mm = np.cumsum(self.boxes.sizes_mm[: columns * (layers - 1) : columns, 2])
        return (innermost + np.searchsorted(backs_mm, depth_mm) * columns).astype(np.int32)

    def neighbours(self, crystals: np.ndarray, count: int) -> np.ndarray:
        """(crystals, count): the nearest others."""
        return self._tree.query(self._tree.data[crystals], min(count + 1, self.crystals))[1][:, 1:]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.positions_mm if self.boxes is None else self.boxes.centres_mm())

    def spacing_mm(self) -> float:
        """The usual distance from a crystal to its nearest neighbour."""
        return self._spacing_mm

    @cached_property
    def _spacing_mm(self) -> float:
        from scipy.spatial import KDTree

        points = np.unique(self.positions_mm.astype(np.float64), axis=0)
        return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))

    @cached_property
    def _areas(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For deep crystals: the tables of effective area, each crystal's row in them, and its frame."""
        assert self.boxes is not None
        twin = np.arange(self.crystals)
        if self.layout is not None:
            ring, _, side, _ = self.layout.places()
            twin -= (side - side % self.layout.side_period) * self.layout.columns_per_side
            twin -= (ring - first_like_rings(self.layout, self.boxes.shadow_mm())[ring]) * self.layout.crystals_per_ring
        distinct, rows = np.unique(twin, return_inverse=True)
        return area_tables(self.boxes, distinct), rows.astype(np.int32), frames_of(self.boxes.normals)

    def depth_mm(self) -> float:
        """That of all layers of crystals together, or 0 if it is not known."""
        layers = 1 if self.layout is None else self.layout.layers
        return 0.0 if self.boxes is None else float(self.boxes.sizes_mm[:, 2].mean()) * layers

    def flattened(self) -> "Scanner":
        """With faces in place of deep crystals, as large as those look from the middle half of the scanner.

        That is how scattered photons see them, since they do not arrive along the pair's own line.
        """
        return self if self.boxes is None else self._flattened

    @cached_property
    def _flattened(self) -> "Scanner":
        middle_mm = self.positions_mm.mean(axis=0)
        towards = self.positions_mm[np.random.default_rng(0).integers(self.crystals, size=32)] - middle_mm
        sources_mm = middle_mm + np.concatenate([towards, -towards]) * np.array([0.3, 0.3, 0.6])
        assert self.boxes is not None
        free_paths = float(self.boxes.per_mm.mean()) * self.depth_mm()
        areas_mm2 = frontal_areas_mm2(*self._areas, self.positions_mm, sources_mm, free_paths)
        return replace(self, boxes=None, faces_mm2=self.normals() * areas_mm2[:, None])

    @property
    def energy_bins(self) -> int:
        return self.efficiencies.shape[1]

    @property
    def detector_kinds(self) -> int:
        return self.energy_bins * (1 if self.module_type is None else int(self.module_type.max()) + 1)

    def default_grid(self) -> ImageGrid:
        """A grid over the whole length and 80 % of the bore, with voxels near the crystal spacing."""
        points = (self.positions_mm if self.boxes is None else self.boxes.fronts_mm).astype(np.float64)
        low, high = points.min(axis=0), points.max(axis=0)
        centre = np.round((low + high) / 2, 3)
        radii_mm = np.hypot(*(points - centre)[:, :2].T)
        slab = np.rint(8 * (points[:, 2] - low[2]) / (high - low + 1e-9)[2])
        widest_mm = max(radii_mm[slab == own].min() for own in np.unique(slab))
        # A helmet closes over its axis, so its bore is that of its widest part.
        width_mm = 1.6 * (radii_mm.min() if radii_mm.min() > widest_mm / 2 else widest_mm)
        voxel_mm = round(float(max(self.spacing_mm(), width_mm / 256, 0.01)), 2)
        across = max(1, round(width_mm / voxel_mm))
        planes = round((high[2] - low[2]) / voxel_mm) + 1
        return ImageGrid((planes, across, across), (voxel_mm,) * 3, tuple(centre))
