"""The one path from a file's voxels and affine to an image on the scanner's axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from multitof.errors import InputError, warn
from multitof.geometry.axes import GATE_WORLD, HEAD_FIRST_SUPINE, PATIENT_POSITIONS, lps_signs
from multitof.geometry.grid import GuessedImage, Image, ImageGrid
from multitof.support.arrays import finite_array

_LEAST_ANGLE_RAD = 1e-3
OPENGATE_IGNORES = "opengate ignores a phantom's origin and direction, but copies them into its map"
NEEDS_GATES_POSITION = f"{OPENGATE_IGNORES}, so for a scan from GATE, read this file with the patient position GATE"


class Axes(Enum):
    """What a file's own position is worth."""

    GUESSED = auto()  # It has the patient's axes, and does not say how the patient lay.
    PATIENTS = auto()  # It has the patient's axes, and says how.
    SCANNERS = auto()  # It was made on the scanner's axes.


@dataclass(frozen=True, eq=False)
class Volume:
    """What a file holds, in any format.

    Attributes:
        name: The file's.
        values: Indexed (i, j, k).
        steps_mm: Its columns are the steps of i, j and k, on DICOM's axes (LPS).
        first_mm: The centre of voxel (0, 0, 0), on the same axes.
        position: How the patient lay, or what is usual for the format.
        doubt: Why its header cannot place it in a patient's scan, if so.
        kvp: A CT's tube voltage.
    """

    name: str
    values: np.ndarray
    steps_mm: np.ndarray
    first_mm: np.ndarray
    position: str = HEAD_FIRST_SUPINE
    axes: Axes = Axes.GUESSED
    doubt: str = ""
    kvp: float | None = None
    exam: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", finite_array("image", self.values.T).T)
        if not np.isfinite([*self.steps_mm, self.first_mm]).all() or np.linalg.matrix_rank(self.steps_mm) < 3:
            raise InputError("has no axes: its affine is degenerate or not finite; save it again with its geometry")

    @property
    def middle_mm(self) -> np.ndarray:
        return self.first_mm + self.steps_mm @ (np.array(self.values.shape) - 1) / 2

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.steps_mm, axis=0)

    @property
    def is_turned(self) -> bool:
        """Whether its indices run otherwise than along +x, +y and +z."""
        return not np.allclose(self.steps_mm / self.voxel_mm, np.eye(3), atol=_LEAST_ANGLE_RAD)

    @property
    def is_opengates(self) -> bool:
        """Whether, in a scan from GATE, its header is a phantom's, which opengate ignores, and not a placement."""
        if self.axes is not Axes.GUESSED:
            return False
        if self.is_turned:  # In MetaImage, GATE's own format, mirrored axes can be taken for the phantom's.
            return self.position == GATE_WORLD and not _is_oblique(self.steps_mm)
        return not self.first_mm.any() or np.abs(self.middle_mm / self.voxel_mm).max() < 0.501

    def as_opengate_lays_it(self) -> "Volume":
        """Centred, with its indices along +x, +y and +z."""
        first_mm = -self.voxel_mm * (np.array(self.values.shape) - 1) / 2
        return replace(self, steps_mm=np.diag(self.voxel_mm), first_mm=first_mm)


def placed(volume: Volume, patient_position: str | None = None, centre_mm: Sequence[float] | None = None) -> Image:
    """For a patient who lay in this position, if it is known. `centre_mm` overrules the header's middle."""
    if patient_position == GATE_WORLD and volume.is_opengates:
        volume = volume.as_opengate_lays_it()
    position = _position_of(volume, patient_position)
    signs = lps_signs(position)
    values, voxel_mm = _upright(volume.values, signs[:, None] * volume.steps_mm)
    # Headers hold float32; seven digits give back the numbers that were written.
    dx, dy, dz = (float(f"{size:.7g}") for size in voxel_mm)
    middle_mm = np.round(signs * volume.middle_mm, 4) + 0.0 if centre_mm is None else centre_mm
    grid = ImageGrid(values.T.shape, (dz, dy, dx), tuple(middle_mm), position)  # type: ignore[arg-type]
    if volume.axes is Axes.SCANNERS:
        return Image(values.T, grid, volume.exam)
    refusals = {}
    if volume.doubt and centre_mm is None:
        refusals = dict.fromkeys(PATIENT_POSITIONS, f"{volume.name}: {volume.doubt}")
    is_off_centre = centre_mm is None and np.abs(middle_mm).max() > 1e-2
    if patient_position is None and volume.is_opengates and (volume.is_turned or is_off_centre):
        refusals[GATE_WORLD] = f"{volume.name}: {NEEDS_GATES_POSITION}"
    is_centred, is_stated = centre_mm is not None, volume.axes is Axes.PATIENTS
    image = GuessedImage(values.T, grid, is_centred=is_centred, is_stated=is_stated, refusals=tuple(refusals.items()))
    return image if patient_position is None else image.turned_to(patient_position)


def _position_of(volume: Volume, given: str | None) -> str:
    # On the scanner's axes, these two are only what nobody changed, and say nothing of a patient.
    is_unsaid = bool({volume.position, given} & {HEAD_FIRST_SUPINE, GATE_WORLD})
    if given is None or (volume.axes is Axes.SCANNERS and is_unsaid):
        return volume.position
    if volume.axes is not Axes.GUESSED and given != volume.position:
        warn(f"{volume.name}: its position is {volume.position} and the scan's {given}, so it is turned to match")
    return given


def _is_oblique(steps_mm: np.ndarray) -> bool:
    return int(np.count_nonzero(np.abs(steps_mm) > _LEAST_ANGLE_RAD * np.linalg.norm(steps_mm, axis=0))) > 3


def _upright(values: np.ndarray, steps_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values along (x, y, z) about the same middle, and their voxel's size. Only oblique ones are interpolated."""
    if not _is_oblique(steps_mm):
        nearest = np.abs(steps_mm).argmax(axis=1)
        step_mm = steps_mm[range(3), nearest]
        return np.flip(values.transpose(nearest), tuple(np.flatnonzero(step_mm < 0))), np.abs(step_mm)

    from scipy import ndimage

    indices_per_mm = np.linalg.inv(steps_mm)
    voxel_mm = 1 / np.linalg.norm(indices_per_mm, axis=0)  # Each new step is one old voxel long.
    shape = np.rint(np.abs(steps_mm) @ values.shape / voxel_mm).astype(int)
    ImageGrid(tuple(shape), tuple(voxel_mm))  # It holds the size to the limits before any work.
    matrix = indices_per_mm * voxel_mm
    offset = (np.array(values.shape) - 1) / 2 - matrix @ (shape - 1) / 2
    air = min(float(values.min()), 0.0)
    upright = ndimage.affine_transform(values, matrix, offset, tuple(shape), order=1, mode="grid-constant", cval=air)
    return upright, voxel_mm
