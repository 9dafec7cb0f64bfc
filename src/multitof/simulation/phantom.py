"""What the simulator images, and the shapes that phantoms are drawn with."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from multitof.errors import InputError
from multitof.geometry.attenuation import check_attenuation
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.support.arrays import finite_array

PAPER_GRID = ImageGrid(shape=(70, 128, 128), voxel_size=(3.221, 3.0, 3.0))
SOFT_TISSUE_PER_MM = 0.00958
BONE_PER_MM = 0.0151
_SAMPLES_PER_AXIS = 4


@dataclass(frozen=True, eq=False)
class Phantom:
    """What the simulator images.

    Attributes:
        activity: Its units become those of the reconstruction.
        attenuation_per_mm: At 511 keV, on any grid.
        regions: Named masks on the activity's grid.
    """

    activity: Image
    attenuation_per_mm: Image | None = None
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        values = finite_array("activity", self.activity.values, non_negative=True)
        if values is not self.activity.values:
            object.__setattr__(self, "activity", Image(values, self.activity.grid))
        if not values.any():
            raise InputError("the activity image is zero everywhere")
        if self.attenuation_per_mm is not None:
            placed = as_it_lay(self.attenuation_per_mm, self.activity.grid.patient_position)
            object.__setattr__(self, "attenuation_per_mm", check_attenuation(placed))


def ball_share(grid: ImageGrid, centre_mm: tuple[float, float, float | None], radius_mm: float) -> np.ndarray:
    """The share of each voxel that lies in a sphere or, if the centre has no z, in a cylinder along z."""
    offsets = (np.arange(_SAMPLES_PER_AXIS) + 0.5) / _SAMPLES_PER_AXIS - 0.5
    near, squares = [], []
    for axis_mm, voxel_mm, centre in zip(grid.axes_mm(), grid.voxel_size, centre_mm[::-1], strict=True):
        if centre is None:
            near.append(np.arange(len(axis_mm)))
            squares.append(np.zeros((1, 1)))
        else:
            near.append(np.flatnonzero(np.abs(axis_mm - centre) < radius_mm + voxel_mm))
            squares.append((axis_mm[near[-1], None] + offsets * voxel_mm - centre) ** 2)
    z, y, x = squares
    inside = np.add.outer(np.add.outer(z, y), x) <= radius_mm**2
    share = np.zeros(grid.shape, np.float32)
    share[np.ix_(*near)] = inside.mean(axis=(1, 3, 5))
    return share


def on_ring(radius_mm: float, angle_deg: float) -> tuple[float, float]:
    return radius_mm * math.cos(math.radians(angle_deg)), radius_mm * math.sin(math.radians(angle_deg))


def region_of(share: np.ndarray) -> np.ndarray:
    """The voxels that lie mostly in a shape or, on a grid too coarse for that, those that hold most of it."""
    return (share >= min(0.5, share.max())) & (share > 0)


def nearest_plane(grid: ImageGrid, z_mm: float) -> tuple[int, float]:
    """The index and the z of the plane nearest to `z_mm`."""
    planes_mm = grid.axes_mm()[0]
    index = int(np.abs(planes_mm - z_mm).argmin())
    return index, float(planes_mm[index])
