"""NIfTI images. `geometry.axes` says how their axes lie in the scanner.

nibabel is imported where it is used: it loads pydicom, which costs every run time and memory.
"""

import gzip
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, blaming, naming
from multitof.geometry.affine import Axes, Volume, placed
from multitof.geometry.axes import LPS_SIGNS, LPS_TO_RAS, lps_signs
from multitof.geometry.grid import Image, ImageGrid
from multitof.support.atomic import PathLike, atomic_path
from multitof.support.limits import MAX_FRAMES, MAX_VOXELS, check_limit

_MM_PER_UNIT = {"meter": 1000.0, "micron": 1e-3}
_DAMAGE = (OSError, EOFError, ValueError, KeyError, OverflowError, zlib.error)
_FROM_STIR = (
    "its first plane is at z = 0, as STIR writes NIfTI, but multitof counts z from the scanner's middle. If it is from "
    "STIR, use its .hv file, or give a map --attenuation-centre 0,0,0. If it does lie there, give a map its own "
    "middle, or write it again with load_image and save_image"
)


def read_nibabel(path: PathLike) -> Volume:
    """A volume in any format that nibabel knows."""
    with _opened(path) as stored:
        return from_nibabel(stored, str(path))


def read_frames(path: PathLike) -> Iterator[Image]:
    """Each volume of a 3-D or 4-D file."""
    with _opened(path) as stored:
        if len(stored.shape) != 4:
            yield placed(from_nibabel(stored, str(path)))
            return
        check_limit("frames", stored.shape[3], MAX_FRAMES)
        check_limit("voxels", math.prod(stored.shape[:3]), MAX_VOXELS)
        for index in range(stored.shape[3]):
            yield placed(from_nibabel(stored.slicer[..., index], str(path)))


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
        stored: Any = nibabel.load(Path(path))
        if isinstance(stored, nibabel.Nifti1Image) and not (stored.header["sform_code"] or stored.header["qform_code"]):
            raise InputError(
                "has no axes: its sform_code and qform_code are 0, so left cannot be told from right; "
                "save it again with its affine"
            )
        if not str(path).lower().endswith(".nii.gz"):
            yield stored
            return
        with gzip.open(path) as file:
            yield stored.from_stream(file)
            file.read(1)  # nibabel stops at the last voxel, short of the checksum.


def from_nibabel(stored: Any, name: str) -> Volume:
    import nibabel

    shape = tuple(stored.shape)
    check_limit("voxels", math.prod(shape), MAX_VOXELS)
    if len(shape) < 2 or math.prod(shape[3:]) != 1 or 0 in shape:
        raise InputError(f"dim: one volume is needed, not an array of shape {shape}")
    affine, note = LPS_TO_RAS[:, None] * np.array(stored.affine, np.float64)[:3], b""
    if isinstance(stored.header, nibabel.Nifti1Header):
        affine *= _MM_PER_UNIT.get(stored.header.get_xyzt_units()[0], 1.0)
        note = stored.header["descrip"].item()
    volume = Volume(name, np.asarray(stored.dataobj).reshape((*shape, 1)[:3]), affine[:, :3], affine[:, 3])
    for position in LPS_SIGNS:
        if note == _note(position):
            return replace(volume, position=position, axes=Axes.SCANNERS)
    return replace(volume, doubt=_FROM_STIR) if _has_stirs_origin(volume) else volume


def _has_stirs_origin(volume: Volume) -> bool:
    """STIR centres an image on the axis and starts it at z = 0, and its projectors then centre it along z too."""
    steps_mm, middle_mm = np.abs(volume.steps_mm), np.abs(volume.middle_mm)
    half_length_mm = steps_mm[2] @ (np.array(volume.values.shape) - 1) / 2
    is_on_axis = (middle_mm <= steps_mm.max(axis=1))[:2].all()
    return bool(is_on_axis and half_length_mm > 0 and abs(middle_mm[2] - half_length_mm) < 1e-3)


def _note(position: str) -> bytes:
    """By which we know our own files."""
    return f"multitof {position}".encode()


def write_nifti(
    path: PathLike, values: np.ndarray, grid: ImageGrid, frames_s: Sequence[tuple[float, float]] = ()
) -> None:
    """`values` are (z, y, x), or (frame, z, y, x) with each frame's start and end in `frames_s`."""
    import nibabel

    affine = np.diag([*grid.voxel_size[::-1], 1.0])
    affine[:3, 3] = grid.first_voxel_mm
    affine[:3] *= (LPS_TO_RAS * lps_signs(grid.patient_position))[:, None]
    stored = nibabel.Nifti1Image(values.T, affine)
    stored.set_qform(affine, code="scanner")
    stored.set_sform(affine, code="scanner")
    stored.header["descrip"] = _note(grid.patient_position)
    stored.header.set_xyzt_units("mm", "sec" if frames_s else None)
    if frames_s:
        stored.header["toffset"] = frames_s[0][0]
        stored.header["pixdim"][4] = _time_step_s(frames_s)
    with atomic_path(path) as scratch:
        nibabel.save(stored, scratch)


def _time_step_s(frames_s: Sequence[tuple[float, float]]) -> float:
    """NIfTI has room for one step. Uneven frames get 0, since any other would give some of them false times."""
    steps_s = np.diff(frames_s, axis=0 if frames_s[1:] else 1)
    return float(steps_s.mean()) if np.allclose(steps_s, steps_s.mean(), rtol=1e-6) else 0.0
