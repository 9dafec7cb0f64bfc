"""A series of CT, MR or PET slices in DICOM, through pydicom. The section numbers are those of its part 3."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import InputError, blaming, import_extra, naming
from multitof.geometry.affine import Axes, Volume
from multitof.geometry.axes import HEAD_FIRST_SUPINE, LPS_SIGNS
from multitof.io.text import read_start
from multitof.support.limits import MAX_VOXELS, check_limit

_SHARED_TAGS = {"Rows": 1, "Columns": 1, "PixelSpacing": 2, "ImageOrientationPatient": 6}
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
# Some scanners round positions to a tenth of a millimetre.
_ROUNDING_MM = 0.11
_AIR_HU = -1000.0


class _Slice(NamedTuple):
    """`groups` hold its tags. An enhanced file's frame has its own, then those of all frames, then the file's."""

    file: Path
    frame: int | None
    groups: list[Any]

    def __str__(self) -> str:
        return self.file.name if self.frame is None else f"{self.file.name}, number {self.frame + 1} of its frames"

    def get(self, name: str) -> Any:
        return next((value for group in self.groups if (value := group.get(name)) not in (None, "")), None)

    def numbers(self, name: str, count: int = 1) -> np.ndarray:
        with naming(self), blaming(f"the tag {name} does not hold numbers", ValueError, TypeError):
            if self.get(name) is None:
                raise InputError(f"the tag {name} is missing")
            if len(values := np.array(self.get(name), float, ndmin=1)) != count or not np.isfinite(values).all():
                raise InputError(f"the tag {name} needs {count} finite numbers, not {values.tolist()}")
            return values


def is_dicom(path: Path) -> bool:
    """A folder, or one file."""
    return path.is_dir() or read_start(path, 132)[128:] == b"DICM"


def read_dicom(path: Path, modalities: tuple[str, ...], patient_position: str | None = None) -> Volume:
    """The one series of these modalities. Given a `patient_position`, its own may be one that we cannot place."""
    first = (slices := _series(path, modalities))[0]
    own = first.get("PatientPosition")
    if own and own not in LPS_SIGNS and patient_position is None:
        raise InputError(
            f"{first}: PatientPosition is {own}, and only {', '.join(LPS_SIGNS)} can be placed; "
            "give --patient-position if the patient lay in one of those for the PET scan"
        )
    kvp = None if first.get("KVP") is None else float(first.numbers("KVP")[0])
    axes = Axes.PATIENTS if own else Axes.GUESSED
    return Volume(str(path), *_stack(slices), str(own or HEAD_FIRST_SUPINE), axes, kvp=kvp or None)


def _stack(slices: list[_Slice]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, their steps and the first voxel's centre."""
    rows, columns, spacing_mm, orientation = shared = [slices[0].numbers(*tag) for tag in _SHARED_TAGS.items()]
    check_limit("voxels", int(rows[0] * columns[0]) * len(slices), MAX_VOXELS)
    for each in slices:
        for tag, values in zip(_SHARED_TAGS.items(), shared, strict=True):
            if not np.allclose(each.numbers(*tag), values, atol=1e-3):
                raise InputError(f"{each}: {tag[0]} differs from that of {slices[0]}; keep one stack in the folder")
    normal, pixels = np.cross(orientation[:3], orientation[3:]), lru_cache(1)(_pixels)
    slices = sorted(slices, key=lambda each: _corner_mm(each) @ normal)
    slices = [slices[0], *(each for last, each in pairwise(slices) if not _is_copy(last, each, pixels))]
    step_mm = _step_mm(slices) if slices[1:] else normal * slices[0].numbers("SliceThickness")
    steps_mm = np.column_stack([orientation[:3] * spacing_mm[1], orientation[3:] * spacing_mm[0], step_mm])
    return np.stack([_values(each, pixels) for each in slices]).T, steps_mm, _corner_mm(slices[0])


def _corner_mm(each: _Slice) -> np.ndarray:
    return each.numbers("ImagePositionPatient", 3)


def _is_copy(last: _Slice, each: _Slice, pixels: Any) -> bool:
    if np.abs(_corner_mm(each) - _corner_mm(last)).max() > 1e-3:
        return False
    if not np.array_equal(_values(last, pixels), _values(each, pixels)):
        raise InputError(
            f"{last} and {each} are different slices at one ImagePositionPatient, as in a gated or repeated scan; "
            "keep one phase in the folder"
        )
    return True


def _step_mm(slices: list[_Slice]) -> np.ndarray:
    corners_mm = np.array(list(map(_corner_mm, slices)))
    gaps_mm = np.linalg.norm(np.diff(corners_mm, axis=0), axis=1)
    off_mm = np.abs(corners_mm - np.linspace(corners_mm[0], corners_mm[-1], len(slices))).max()
    if off_mm > min(max(_ROUNDING_MM, 0.02 * gaps_mm.min()), 0.3 * gaps_mm.min()):
        widest = int(gaps_mm.argmax())
        raise InputError(
            f"ImagePositionPatient: the slices are not evenly spaced. {slices[widest]} and {slices[widest + 1]} are "
            f"{gaps_mm[widest]:.3g} mm apart, and others {gaps_mm.min():.3g} mm; add any that are missing, or export "
            "the series at one spacing"
        )
    return (corners_mm[-1] - corners_mm[0]) / len(gaps_mm)


def _series(path: Path, modalities: tuple[str, ...]) -> list[_Slice]:
    """The slices of these modalities. Other files, scouts and screenshots are passed over."""
    kinds, slices = " or ".join(modalities), list[_Slice]()
    pydicom = import_extra("pydicom", "Reading DICOM", "dicom")
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.is_file() and is_dicom(file):
            with naming(file.name), blaming("is truncated or damaged", Exception):  # pydicom's errors share no base.
                header = pydicom.dcmread(file, stop_before_pixels=True)
                if header.get("Modality") in modalities and _is_slice(header):
                    slices += _frames(file, header)
    if not slices:
        raise InputError(f"holds no DICOM slice whose Modality is {kinds}")
    if len(series := {each.get("SeriesInstanceUID") for each in slices}) > 1:
        raise InputError(f"holds {len(series)} {kinds} series; put the one you need in a folder of its own")
    return slices


def _is_slice(header: Any) -> bool:
    is_picture = str(header.get("SOPClassUID")).startswith(_SECONDARY_CAPTURE) and "ImagePositionPatient" not in header
    return "Rows" in header and not is_picture and "LOCALIZER" not in header.get("ImageType", ())


def _frames(file: Path, header: Any) -> Iterator[_Slice]:
    """C.7.6.16: each functional group is a sequence of one item."""

    def items(groups: Any) -> list[Any]:
        return [element.value[0] for element in groups if element.VR == "SQ" and len(element.value)]

    count, own = int(header.get("NumberOfFrames") or 1), header.get("PerFrameFunctionalGroupsSequence") or ()
    if count > 1 and len(own) != count:
        raise InputError(f"holds {count} frames without a position for each; export one slice in each file")
    common = [item for groups in header.get("SharedFunctionalGroupsSequence") or () for item in items(groups)]
    for frame in range(count):
        yield _Slice(file, frame if count > 1 else None, [*(items(own[frame]) if own else ()), *common, header])


def _pixels(file: Path) -> np.ndarray:
    with blaming(f"{file.name}: its pixels cannot be read", Exception):  # The cause may be a missing decoder.
        return import_extra("pydicom", "Reading DICOM", "dicom").dcmread(file).pixel_array


def _values(each: _Slice, pixels: Any) -> np.ndarray:
    """In Hounsfield units for a CT. Other kinds need not be rescaled."""
    stored = pixels(each.file) if each.frame is None else pixels(each.file)[each.frame]
    if stored.ndim != 2:
        raise InputError(f"{each}: is in colour, so it is a picture and not a slice")
    if each.get("Modality") != "CT":
        return stored * np.float32(each.get("RescaleSlope") or 1) + np.float32(each.get("RescaleIntercept") or 0)
    # C.8.2.1. Many scanners call their Hounsfield units unspecified.
    if (unit := str(each.get("RescaleType") or "HU").strip().upper()) not in ("HU", "US"):
        raise InputError(f"{each}: its RescaleType is {unit}, not Hounsfield units; give the conventional CT series")
    values = stored * np.float32(each.numbers("RescaleSlope")[0]) + np.float32(each.numbers("RescaleIntercept")[0])
    # C.7.5.1.1.2. The tags' type should follow the pixels', but often does not.
    padding = [
        each.numbers(tag)[0] for tag in ("PixelPaddingValue", "PixelPaddingRangeLimit") if each.get(tag) is not None
    ]
    if len(limits := np.array(padding, np.int64).astype(stored.dtype)):
        values[(stored >= limits.min()) & (stored <= limits.max())] = _AIR_HU
    return values
