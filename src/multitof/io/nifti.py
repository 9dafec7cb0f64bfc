"""NIfTI images. `geometry.axes` says how their axes lie in the scanner.

nibabel is imported where it is used: it loads pydicom, which costs every run time and memory.
"""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, blaming, naming, warn
from multitof.geometry.axes import GATE_WORLD, HEAD_FIRST_SUPINE, LPS_SIGNS, ras_signs
from multitof.geometry.grid import GuessedImage, Image, ImageGrid
from multitof.support.arrays import finite_array
from multitof.support.atomic import PathLike, atomic_path
from multitof.support.limits import MAX_FRAMES, MAX_VOXELS, check_limit

_MM_PER_UNIT = {"meter": 1000.0, "micron": 1e-3}
_DAMAGE = (OSError, EOFError, ValueError, KeyError, OverflowError, zlib.error)


def read_nibabel(
    path: PathLike, patient_position: str | None = None, *, is_placed: bool = True, may_be_oblique: bool = False
) -> Image:
    """Read a volume in any format that nibabel knows. Unless it `is_placed`, its position does not matter."""
    with _opened(path) as volume:
        image = from_nibabel(volume, patient_position, may_be_oblique=may_be_oblique)
        if is_placed and _has_stirs_origin(volume, image.grid):
            warn(
                f"{path}: its first plane is at z = 0, as STIR writes NIfTI, but multitof counts z from the "
                "scanner's middle. If it is from STIR, use its .hv file, or move its middle to z = 0 "
                "(--attenuation-centre 0,0,0 does that for an attenuation map)"
            )
        return image if patient_position or _written_position(volume) else GuessedImage(image.values, image.grid)


def read_frames(path: PathLike) -> Iterator[Image]:
    """Each volume of a 3-D or 4-D file."""
    with _opened(path) as volume:
        if len(volume.shape) != 4 or volume.shape[3] < 2:
            yield read_nibabel(path)
            return
        check_limit("frames", volume.shape[3], MAX_FRAMES)
        check_limit("voxels", math.prod(volume.shape[:3]), MAX_VOXELS)
        volume = type(volume).from_filename(path, keep_file_open=True)  # Else each frame unzips all those before it.
        yield from (from_nibabel(volume.slicer[..., index]) for index in range(volume.shape[3]))


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    import nibabel
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError
    from nibabel.wrapstruct import WrapStructError

    with (
        naming(path),
        blaming("cannot be read as an image", *_DAMAGE, ImageFileError, HeaderDataError, WrapStructError),
    ):
        yield nibabel.load(Path(path))


def _has_stirs_origin(volume: Any, grid: ImageGrid) -> bool:
    """STIR centres an image on the axis and starts it at z = 0, and its projectors then centre it along z too."""
    is_on_axis = all(
        abs(centre) <= size for centre, size in zip(grid.centre_mm[:2], grid.voxel_size[:0:-1], strict=True)
    )
    return (
        _written_position(volume) is None
        and grid.patient_position != GATE_WORLD
        and is_on_axis
        and grid.shape[0] > 1
        and np.abs(grid.axes_mm()[0][[0, -1]]).min() < 1e-3
    )


def _written_position(volume: Any) -> str | None:
    """The patient position that a file of ours notes."""
    note = volume.header["descrip"].item() if _is_nifti(volume) else b""
    return next((position for position in LPS_SIGNS if note == _note(position)), None)


def _is_nifti(volume: Any) -> bool:
    import nibabel

    return isinstance(volume.header, nibabel.Nifti1Header)


def _note(position: str) -> bytes:
    return f"multitof {position}".encode()


def from_nibabel(volume: Any, patient_position: str | None = None, *, may_be_oblique: bool = False) -> Image:
    """Reorder a volume of any axis orientation into the scanner's (z, y, x). An oblique one is interpolated."""
    position = _written_position(volume) or patient_position or HEAD_FIRST_SUPINE
    shape = tuple(volume.shape)
    check_limit("voxels", math.prod(shape), MAX_VOXELS)
    if len(shape) < 2 or math.prod(shape[3:]) != 1:
        raise InputError(f"dim: one volume is needed, not an array of shape {shape}")
    shape = (*shape, 1)[:3]
    affine = ras_signs(position)[:, None] * np.array(volume.affine, np.float64)[:3]
    if _is_nifti(volume):
        affine *= _MM_PER_UNIT.get(volume.header.get_xyzt_units()[0], 1.0)
    steps_mm = affine[:, :3]
    source_axes = np.abs(steps_mm).argmax(axis=1)
    step_mm = steps_mm[range(3), source_axes]
    if len(set(source_axes)) < 3 or not np.allclose(np.abs(steps_mm).sum(axis=1), np.abs(step_mm), rtol=1e-3):
        if may_be_oblique and abs(np.linalg.det(steps_mm)) > 0:
            return _upright(finite_array("image", np.asarray(volume.dataobj).reshape(shape)), affine, position)
        raise InputError("the affine is oblique or degenerate; resample the image onto the scanner's axes")
    x, y, z = steps_mm @ ((np.array(shape) - 1) / 2) + affine[:, 3]
    values = np.asarray(volume.dataobj).reshape(shape).transpose(source_axes)
    values = np.flip(values, tuple(np.flatnonzero(step_mm < 0))).T
    # Headers hold float32; seven digits give back the numbers that were written.
    dx, dy, dz = (float(f"{abs(step):.7g}") for step in step_mm)
    return Image(values, ImageGrid(values.shape, (dz, dy, dx), (round(x, 4), round(y, 4), round(z, 4)), position))


def _upright(values: np.ndarray, affine: np.ndarray, position: str) -> Image:
    """On cubes of its own voxels' volume. `affine` takes its indices to the scanner's (x, y, z)."""
    from scipy import ndimage

    steps_mm, origin_mm = affine[:, :3], affine[:, 3]
    size_mm, last = abs(np.linalg.det(steps_mm)) ** (1 / 3), np.array(values.shape) - 1
    shape = np.ceil(np.abs(steps_mm) @ last / size_mm).astype(int)[::-1] + 1
    grid = ImageGrid(tuple(shape), (size_mm,) * 3, tuple(steps_mm @ last / 2 + origin_mm), position)
    back = np.linalg.inv(steps_mm)
    offset = back @ (grid.first_voxel_mm - origin_mm)
    return Image(
        ndimage.affine_transform(values, size_mm * back[:, ::-1], offset, grid.shape, order=1, cval=values.min()), grid
    )


def write_nifti(path: PathLike, values: np.ndarray, grid: ImageGrid) -> None:
    """`values` are (z, y, x) or (frame, z, y, x)."""
    import nibabel

    affine = np.diag([*grid.voxel_size[::-1], 1.0])
    affine[:3, 3] = grid.first_voxel_mm
    affine[:3] *= ras_signs(grid.patient_position)[:, None]
    volume = nibabel.Nifti1Image(values.T, affine)
    volume.set_qform(affine, code="scanner")
    volume.set_sform(affine, code="scanner")
    volume.header["descrip"] = _note(grid.patient_position)
    volume.header.set_xyzt_units("mm", "sec" if values.ndim == 4 else None)
    with atomic_path(path) as scratch:
        nibabel.save(volume, scratch)
