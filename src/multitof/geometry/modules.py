"""The dimensions of a scanner built from flat modules."""

import math
from dataclasses import dataclass

import numpy as np

from multitof.errors import InputError, finite, non_negative, positive, whole_number
from multitof.support.limits import MAX_CRYSTALS, MAX_MODULES, check_limit


@dataclass(frozen=True)
class ModuleLayout:
    """A regular polygon around the z axis, with a row of flat modules along each side.

    Crystal `ring * crystals_per_ring + column` has rings counted along +z, and columns counted from
    +x towards +y, starting at the first crystal of side 0.

    Attributes:
        radius_mm: From the axis to the crystals' front faces, where photons are detected.
        sides: Sides of the polygon.
        crystals_per_module: (axial, transaxial).
        crystal_pitch_mm: (axial, transaxial).
        crystal_size_mm: The sensitive face, (axial, transaxial).
        axial_gaps_mm: The space between each module and the next along z; one fewer than modules.
        min_side_separation: Sides nearer to each other than this are not in coincidence.
        rotation_deg: The direction of side 0, from +x towards +y.
    """

    radius_mm: float
    sides: int
    crystals_per_module: tuple[int, int]
    crystal_pitch_mm: tuple[float, float]
    crystal_size_mm: tuple[float, float]
    axial_gaps_mm: tuple[float, ...] = ()
    min_side_separation: int = 1
    rotation_deg: float = 0.0

    def __post_init__(self) -> None:
        positive("radius_mm", self.radius_mm)
        finite("rotation_deg", self.rotation_deg)
        whole_number("sides", self.sides, minimum=3)
        for name, check in (
            ("crystals_per_module", whole_number),
            ("crystal_pitch_mm", positive),
            ("crystal_size_mm", positive),
            ("axial_gaps_mm", non_negative),
        ):
            values = tuple(check(name, value) for value in getattr(self, name))
            if name != "axial_gaps_mm" and len(values) != 2:
                raise InputError(f"{name} needs two values, axial and transaxial, not {len(values)}")
            object.__setattr__(self, name, values)
        check_limit("crystals", self.rings * self.crystals_per_ring, MAX_CRYSTALS)
        check_limit("modules", self.sides * self.axial_modules, MAX_MODULES)
        if whole_number("min_side_separation", self.min_side_separation) > self.sides // 2:
            raise InputError(f"min_side_separation leaves no coincidences among {self.sides} sides")
        if np.greater(self.crystal_size_mm, self.crystal_pitch_mm).any():
            raise InputError("crystal_size_mm is larger than crystal_pitch_mm")
        width_mm = self.crystals_per_module[1] * self.crystal_pitch_mm[1]
        least_radius_mm = width_mm / 2 / math.tan(math.pi / self.sides)
        if self.radius_mm < least_radius_mm * (1 - 1e-6):
            raise InputError(f"radius_mm: the modules overlap below {least_radius_mm:.1f} mm")

    @property
    def axial_modules(self) -> int:
        return len(self.axial_gaps_mm) + 1

    @property
    def rings(self) -> int:
        return self.axial_modules * self.crystals_per_module[0]

    @property
    def crystals_per_ring(self) -> int:
        return self.sides * self.crystals_per_module[1]

    def ring_z_mm(self) -> np.ndarray:
        """The z of each ring, with the scanner's middle at 0."""
        gaps_before = np.repeat(np.cumsum((0.0, *self.axial_gaps_mm)), self.crystals_per_module[0])
        z_mm = np.arange(self.rings) * self.crystal_pitch_mm[0] + gaps_before
        return z_mm - z_mm[-1] / 2

    def side_angles_rad(self) -> np.ndarray:
        """The direction of each side's outward normal."""
        return math.radians(self.rotation_deg) + 2 * math.pi * np.arange(self.sides) / self.sides
