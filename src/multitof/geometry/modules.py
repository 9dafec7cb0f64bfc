"""The dimensions of a scanner built from flat modules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, finite, non_negative, positive, whole_number
from multitof.physics.materials import absorption_per_mm
from multitof.support.digest import added_field
from multitof.support.limits import MAX_CRYSTALS, MAX_MODULES, check_limit
from multitof.support.memory import require_memory

_MAX_DEPTH_MM = 200.0
# A scanner holds 4, and making, checking and saving it takes copies.
_BYTES_PER_MODULE_PAIR = 24


class CrystalPlaces(NamedTuple):
    """For each crystal: its ring, depth layer and side, and its column within that side."""

    ring: np.ndarray
    layer: np.ndarray
    side: np.ndarray
    column: np.ndarray


@dataclass(frozen=True)
class ModuleLayout:
    """A regular polygon around the z axis, with flat modules on each side.

    Crystal `((ring * layers + layer) * sides + side) * columns_per_side + column` has rings counted along +z, layers
    outwards, and sides and columns from +x towards +y.

    Attributes:
        radius_mm: From the axis to the crystals' front faces.
        sides: Sides of the polygon. Two sides are two facing panels.
        crystals_per_module: (axial, transaxial).
        crystal_pitch_mm: (axial, transaxial).
        crystal_size_mm: The sensitive face, (axial, transaxial).
        axial_gaps_mm: The space between each module and the next along z; one fewer than modules.
        min_side_separation: Sides nearer to each other than this are not in coincidence.
        rotation_deg: The direction of side 0, from +x towards +y.
        transaxial_gaps_mm: The space between each module and the next within a side.
        side_offsets_mm: How far sides 0, 1, ... are moved along z. The list repeats around the polygon.
        crystal_depth_mm: One depth, or one per layer from the inside. With 0, photons stop at the front faces.
        crystal_material: One, or one per layer: a name such as `"BGO"`, or the attenuation per mm at 511 keV.
        max_ring_difference: Crystals whose rings differ by more are not in coincidence.
    """

    radius_mm: float
    sides: int
    crystals_per_module: tuple[int, int]
    crystal_pitch_mm: tuple[float, float]
    crystal_size_mm: tuple[float, float]
    axial_gaps_mm: tuple[float, ...] = ()
    min_side_separation: int = 1
    rotation_deg: float = 0.0
    transaxial_gaps_mm: tuple[float, ...] = added_field(())
    side_offsets_mm: tuple[float, ...] = added_field(())
    crystal_depth_mm: float | tuple[float, ...] = added_field(0.0)
    crystal_material: str | float | tuple[str | float, ...] | None = added_field(None)
    max_ring_difference: int | None = added_field(None)

    def __post_init__(self) -> None:
        positive("radius_mm", self.radius_mm)
        finite("rotation_deg", self.rotation_deg)
        whole_number("sides", self.sides, minimum=2)
        for name, check, is_pair in (
            ("crystals_per_module", whole_number, True),
            ("crystal_pitch_mm", positive, True),
            ("crystal_size_mm", positive, True),
            ("axial_gaps_mm", non_negative, False),
            ("transaxial_gaps_mm", non_negative, False),
            ("side_offsets_mm", finite, False),
        ):
            values = tuple(check(name, value) for value in getattr(self, name))
            if is_pair and len(values) != 2:
                raise InputError(f"{name} needs two values, axial and transaxial, not {len(values)}")
            object.__setattr__(self, name, values)
        for name in ("crystal_depth_mm", "crystal_material"):
            if isinstance(value := getattr(self, name), list | np.ndarray):
                object.__setattr__(self, name, tuple(value))
        depth_layers(self.crystal_depth_mm, self.crystal_material)
        check_limit("crystals", self.rings * self.crystals_per_ring, MAX_CRYSTALS)
        check_modules(self.sides * self.axial_modules * self.modules_per_side)
        if self.max_ring_difference is not None:
            whole_number("max_ring_difference", self.max_ring_difference, minimum=0)
        if self.sides % self.side_period:
            raise InputError(f"side_offsets_mm has {self.side_period} values, which do not go into {self.sides} sides")
        if whole_number("min_side_separation", self.min_side_separation) > self.sides // 2:
            raise InputError(f"min_side_separation leaves no coincidences among {self.sides} sides")
        if np.greater(self.crystal_size_mm, self.crystal_pitch_mm).any():
            raise InputError("crystal_size_mm is larger than crystal_pitch_mm")
        width_mm = self.columns_per_side * self.crystal_pitch_mm[1] + sum(self.transaxial_gaps_mm)
        least_radius_mm = width_mm / 2 / math.tan(math.pi / self.sides)
        if self.radius_mm < least_radius_mm * (1 - 1e-6):
            raise InputError(f"radius_mm: the modules overlap below {least_radius_mm:.1f} mm")

    @property
    def axial_modules(self) -> int:
        return len(self.axial_gaps_mm) + 1

    @property
    def modules_per_side(self) -> int:
        """Around the axis."""
        return len(self.transaxial_gaps_mm) + 1

    @property
    def rings(self) -> int:
        return self.axial_modules * self.crystals_per_module[0]

    @property
    def columns_per_side(self) -> int:
        return self.modules_per_side * self.crystals_per_module[1]

    @property
    def layers(self) -> int:
        return int(np.size(self.crystal_depth_mm))

    @property
    def crystals_per_ring(self) -> int:
        return self.layers * self.sides * self.columns_per_side

    @property
    def side_period(self) -> int:
        """The scanner looks the same when it is turned by this many sides."""
        return len(self.side_offsets_mm) or 1

    def ring_z_mm(self) -> np.ndarray:
        """The z of each ring, with the middle of a side at 0."""
        return _row_mm(self.crystals_per_module[0], self.crystal_pitch_mm[0], self.axial_gaps_mm)

    def column_mm(self) -> np.ndarray:
        """The distance of each column from the middle of its side."""
        return _row_mm(self.crystals_per_module[1], self.crystal_pitch_mm[1], self.transaxial_gaps_mm)

    def side_z_mm(self) -> np.ndarray:
        """The z of the middle of each side."""
        return np.resize(self.side_offsets_mm or [0.0], self.sides)

    def side_angles_rad(self) -> np.ndarray:
        """The direction of each side's outward normal."""
        return math.radians(self.rotation_deg) + 2 * math.pi * np.arange(self.sides) / self.sides

    def flat_efficiencies(self, efficiencies: ArrayLike) -> np.ndarray:
        """From an array of `efficiencies` that has one for each crystal and is in their order."""
        array, rings = np.squeeze(efficiencies), len(self.ring_z_mm())
        if array.ndim > 1 and rings > 1 and len(array) != rings:
            raise InputError(f"efficiencies has shape {array.shape}; give it flat, or with the {rings} rings first")
        return array.ravel()

    def places(self) -> CrystalPlaces:
        return CrystalPlaces(*np.indices((self.rings, self.layers, self.sides, self.columns_per_side)).reshape(4, -1))


def check_modules(count: int) -> None:
    """Before the table of their pairs is made."""
    check_limit("modules", count, MAX_MODULES)
    require_memory(_BYTES_PER_MODULE_PAIR * count**2, f"a scanner of {count:,} modules")


def first_like_rings(layout: ModuleLayout, reach_mm: float) -> np.ndarray:
    """For each ring, the first that has the same crystals around it, up to this distance."""
    z_mm, firsts = layout.ring_z_mm(), dict[bytes, int]()
    reach_mm += np.ptp(layout.side_z_mm())
    around = ((z_mm - own_mm)[np.abs(z_mm - own_mm) <= reach_mm].round(4) + 0.0 for own_mm in z_mm)
    return np.array([firsts.setdefault(near_mm.tobytes(), ring) for ring, near_mm in enumerate(around)])


def depth_layers(
    depth_mm: float | Sequence[float], material: str | float | Sequence[str | float] | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each layer's depth, and its photoelectric and Compton attenuation per mm. None for crystals without depth."""
    depths_mm = np.array([non_negative("crystal_depth_mm", depth) for depth in _each(depth_mm)])
    parts = [] if material is None else [absorption_per_mm(item) for item in _each(material)]
    if depths_mm.tolist() == [0]:
        return None
    if not len(depths_mm) or not depths_mm.all():
        raise InputError("crystal_depth_mm needs a positive depth for each layer")
    check_limit("crystal_depth_mm", depths_mm.sum(), _MAX_DEPTH_MM)
    if not parts:
        raise InputError('crystal_depth_mm needs crystal_material, such as "BGO" or "LYSO"')
    if len(parts) not in (1, len(depths_mm)):
        raise InputError(f"crystal_material has {len(parts)} values for {len(depths_mm)} layers")
    return depths_mm, np.broadcast_to(parts, (len(depths_mm), 2))


def _each(value: object) -> Sequence:
    return value if isinstance(value, list | tuple) else [value]


def _row_mm(crystals_per_module: int, pitch_mm: float, gaps_mm: tuple[float, ...]) -> np.ndarray:
    gaps_before = np.repeat(np.cumsum((0.0, *gaps_mm)), crystals_per_module)
    centres_mm = np.arange(len(gaps_before)) * pitch_mm + gaps_before
    return centres_mm - centres_mm[-1] / 2
