"""MetaImage (.mhd, .mha) as GATE's actors write it, through SimpleITK. Its coordinates are the scanner's."""

import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, blaming, import_extra
from multitof.geometry.axes import GATE_WORLD, ras_signs
from multitof.geometry.grid import Image
from multitof.io.nifti import from_nibabel
from multitof.io.text import read_start, read_text
from multitof.support.limits import MAX_VOXELS, check_limit

METAIMAGE_SUFFIXES = (".mhd", ".mha")
_DATA = "ElementDataFile"
_KEYS = {
    key.lower(): key
    for key in (
        *("ObjectType", "NDims", "DimSize", "ElementType", "ElementSpacing", "ElementSize", "ElementNumberOfChannels"),
        *("Offset", "Origin", "Position", "TransformMatrix", "Orientation", "Rotation", "HeaderSize", "BinaryData"),
        *("BinaryDataByteOrderMSB", "ElementByteOrderMSB", "CompressedData", "CompressedDataSize", _DATA),
    )
}


def read_metaimage(path: Path) -> Image:
    from nibabel.spatialimages import SpatialImage

    itk = import_extra("SimpleITK", "Reading MetaImage", "gate")
    with tempfile.TemporaryDirectory() as folder, blaming("cannot be read as MetaImage", RuntimeError, OSError):
        start = read_start(path, 2**16).decode("latin-1")
        is_local = re.search(rf"(?im)^\s*{_DATA}\s*=\s*LOCAL\s*$", start)
        keys = _keys(start[: is_local.end()] if is_local else read_text(path))
        data = path if is_local else _data_file(path, keys[_DATA])
        reader = itk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(_clean_copy(keys, data, is_local.end() if is_local else 0, Path(folder))))
        reader.ReadImageInformation()
        _check_size(itk, reader, keys, data)
        volume = reader.Execute()
    affine = np.eye(4)
    affine[:3] = np.column_stack([np.reshape(volume.GetDirection(), (3, 3)) * volume.GetSpacing(), volume.GetOrigin()])
    affine[:3] *= ras_signs(GATE_WORLD)[:, None]
    return from_nibabel(SpatialImage(itk.GetArrayFromImage(volume).T, affine), GATE_WORLD)


def _keys(text: str) -> dict[str, str]:
    lines = (line.partition("=") for line in text.split("\n"))
    entries = ((key.strip().lower(), value.strip().strip("\"'")) for key, _, value in lines)
    keys = {_KEYS[key]: value for key, value in entries if key in _KEYS}
    for key in ("NDims", "DimSize", "ElementType", _DATA):
        if not keys.get(key):
            raise InputError(f"the key {key} is missing")
    return keys


def _data_file(header: Path, name: str) -> Path:
    if name.upper().startswith("LIST") or "%" in name:
        raise InputError(f"{_DATA} lists a file for each slice; save the image again as one volume")
    for data in (header.parent / name, header.parent / re.split(r"[\\/]", name)[-1]):  # A pair may have been moved.
        if data.is_file():
            return data
    raise InputError(f"{_DATA}: {name} is missing; copy it beside the header")


def _clean_copy(keys: dict[str, str], data: Path, header_bytes: int, folder: Path) -> Path:
    """ITK reads only plain ASCII with its own letter case and blanks between numbers, and misreads the rest."""
    if header_bytes:
        return data
    (folder / "data").symlink_to(data.resolve())
    words = {key: re.sub(r"[,;\s]+", " ", _with_points(value)).upper() for key, value in keys.items() if key != _DATA}
    lines = ({"ObjectType": "", "NDims": ""} | words | {"ObjectType": "Image", _DATA: "data"}).items()
    (copy := folder / "image.mhd").write_text("".join(f"{key} = {value}\n" for key, value in lines), "ascii", "replace")
    return copy


def _with_points(value: str) -> str:
    """A comma is a decimal mark if anything else parts the numbers."""
    return re.sub(r"(?<=\d),(?=\d)", ".", value) if re.search(r"\d\s*[;\s]\s*[-+\d]", value) else value


def _check_size(itk: Any, reader: Any, keys: dict[str, str], data: Path) -> None:
    if reader.GetDimension() != 3 or reader.GetNumberOfComponents() != 1:
        raise InputError(f"NDims and DimSize: one volume of single values is needed, not {keys['DimSize']}")
    check_limit("voxels", voxels := math.prod(reader.GetSize()), MAX_VOXELS)
    needed = voxels * itk.Image([1, 1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
    is_raw = keys.get("CompressedData", "F")[:1] not in "Tt1" and keys.get("BinaryData", "T")[:1] in "Tt1"
    if is_raw and (size := data.stat().st_size) < needed:
        raise InputError(f"{data.name} is truncated: it has {size:,} bytes, and DimSize needs {needed:,}")
