"""Voxel grids, and images that know where they are."""

import math
from dataclasses import dataclass, replace

import numpy as np

from multitof.errors import InputError, finite, one_of, positive, whole_number
from multitof.geometry.axes import HEAD_FIRST_SUPINE, LPS_SIGNS, lps_signs
from multitof.support.arrays import check_shape, finite_array
from multitof.support.digest import added_field
from multitof.support.limits import MAX_COORDINATE_MM, MAX_VOXELS, MAX_VOXELS_PER_AXIS, MIN_LENGTH_MM, check_limit


@dataclass(frozen=True)
class ImageGrid:
    """A regular grid of voxels.

    Attributes:
        shape: Voxels along (z, y, x).
        voxel_size: Millimetres along (z, y, x).
        centre_mm: The middle of the grid. It is a point, so (x, y, z).
        patient_position: `"HFS"`, `"HFP"`, `"FFS"`, `"FFP"`, or `"GATE"` for GATE's world. The axes are always the
            scanner's, and this says how a NIfTI, MetaImage or DICOM file's lie in it.
    """

    shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    patient_position: str = added_field(HEAD_FIRST_SUPINE, hashed=False, repr=False)

    def __post_init__(self) -> None:
        for name, check in (("shape", whole_number), ("voxel_size", positive), ("centre_mm", finite)):
            values = getattr(self, name)
            if np.shape(values) != (3,):
                raise InputError(f"{name} needs three values, not {values!r}")
            object.__setattr__(self, name, tuple(check(name, value) for value in values))
        one_of("patient_position", self.patient_position, list(LPS_SIGNS))
        check_limit("voxels along one axis", max(self.shape), MAX_VOXELS_PER_AXIS)
        check_limit("voxels", math.prod(self.shape), MAX_VOXELS)
        check_limit("grid position in mm", max(*self.voxel_size, *map(abs, self.centre_mm)), MAX_COORDINATE_MM)
        if min(self.voxel_size) < MIN_LENGTH_MM:
            raise InputError(f"voxel_size {self.voxel_size} is below {MIN_LENGTH_MM} mm; is it in metres?")

    @property
    def first_voxel_mm(self) -> tuple[float, float, float]:
        """The (x, y, z) centre of voxel [0, 0, 0]."""
        z, y, x = (float(axis[0]) for axis in self.axes_mm())
        return x, y, z

    def axes_mm(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The voxel centres along z, y and x."""
        z, y, x = (
            centre + (np.arange(count) - (count - 1) / 2) * size
            for count, size, centre in zip(self.shape, self.voxel_size, self.centre_mm[::-1], strict=True)
        )
        return z, y, x

    def part(self, box: tuple[slice, ...]) -> "ImageGrid":
        """The grid of `values[box]`."""
        z, y, x = (axis[part] for axis, part in zip(self.axes_mm(), box, strict=True))
        return replace(self, shape=(len(z), len(y), len(x)), centre_mm=tuple(a[[0, -1]].mean() for a in (x, y, z)))

    def matches(self, other: "ImageGrid") -> bool:
        """Whether the `other` grid equals this one, up to the rounding of file headers."""
        return (
            self.shape == other.shape
            and np.allclose(self.voxel_size, other.voxel_size, rtol=1e-4, atol=0)
            and np.allclose(self.centre_mm, other.centre_mm, rtol=0, atol=1e-2)
        )

    def __str__(self) -> str:
        shape = " × ".join(map(str, self.shape))
        size = " × ".join(f"{mm:g}" for mm in self.voxel_size)
        centre = ", ".join(f"{round(mm, 3) + 0.0:g}" for mm in self.centre_mm)
        return f"{shape} voxels of {size} mm (z, y, x), centred on ({centre}) mm"


@dataclass(frozen=True, eq=False)
class Image:
    """Values that know where they are.

    Attributes:
        values: (z, y, x), finite. They are kept as float32.
        grid: Their voxels.
        exam: The Interfile keys that describe the scan, such as its time frame. An `.hv` file keeps them.
    """

    values: np.ndarray
    grid: ImageGrid
    exam: tuple[tuple[str, str], ...] = added_field((), hashed=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", finite_array("image", self.values))
        check_shape("image", self.values, self.grid.shape)

    def cropped(self) -> "Image":
        """The smallest box that holds all non-zero voxels."""
        filled = self.values != 0
        if not filled.any():
            return self
        used = [np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = tuple(slice(indices[0], indices[-1] + 1) for indices in used)
        return Image(self.values[box], self.grid.part(box))


@dataclass(frozen=True, eq=False)
class GuessedImage(Image):
    """From a file on the patient's axes, whose position nobody gave.

    If it `is_centred`, its middle was given. If it `is_stated`, its position is the file's own, which overrules a
    scan's default. `refusals` are the positions that it cannot serve, each with the cause.
    """

    _hashed_as = "Image"
    is_centred: bool = added_field(False, hashed=False, repr=False)
    is_stated: bool = added_field(False, hashed=False, repr=False)
    refusals: tuple[tuple[str, str], ...] = added_field((), hashed=False, repr=False)

    def turned_to(self, position: str) -> Image:
        if cause := dict(self.refusals).get(position):
            raise InputError(cause)
        signs = lps_signs(position) * lps_signs(self.grid.patient_position)
        centre_mm = self.grid.centre_mm if self.is_centred else tuple(signs * self.grid.centre_mm + 0.0)
        grid = replace(self.grid, centre_mm=centre_mm, patient_position=position)
        return Image(np.flip(self.values, tuple(np.flatnonzero(signs[::-1] < 0))), grid)


def as_it_lay(image: Image, position: str) -> Image:
    """The image as it would have been read for this position, if its own was only a guess."""
    if not isinstance(image, GuessedImage) or (image.is_stated and position == HEAD_FIRST_SUPINE):
        return image
    turned = image.turned_to(position)
    # A scan's HFS may be only the default, so the guess stays open.
    return image if position == image.grid.patient_position == HEAD_FIRST_SUPINE else turned
