"""MetaImage (.mhd, .mha), which SimpleITK reads. It takes faulty headers and data in silence, so those are refused."""

import math
import re
import tempfile
import zlib
from pathlib import Path, PureWindowsPath

import numpy as np

from multitof.errors import InputError, blaming, import_extra
from multitof.geometry.affine import Volume
from multitof.geometry.axes import GATE_WORLD
from multitof.io.text import read_start, read_text
from multitof.support.limits import MAX_VOXELS, check_limit

METAIMAGE_SUFFIXES = (".mhd", ".mha")
_NUMBER = r"([-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(\s+|$))"
# Keys, the only values that ITK reads rightly, and an example.
_FORMS = (
    ("NDims", "3", "3"),
    ("ElementNumberOfChannels", "1", "1"),
    ("DimSize", r"([1-9]\d{0,8}(\.0*)?(\s+|$)){3}", "128 128 64"),
    ("ElementSpacing|ElementSize|Offset|Origin|Position", _NUMBER + "{3}", "2.5 2.5 4"),
    ("TransformMatrix|Orientation|Rotation", _NUMBER + "{9}", "1 0 0 0 1 0 0 0 1"),
    ("HeaderSize", r"-1|\d{1,9}", "0"),
    ("BinaryData", r"[Tt1]\w*", "True"),
    ("CompressedData|BinaryDataByteOrderMSB|ElementByteOrderMSB", r"[TtFf01]\w*", "False"),
)
_NO_OFFSET = "has no Offset, so its place is unknown; add the first voxel's, or give a map --attenuation-centre"


def read_metaimage(path: Path) -> Volume:
    itk = import_extra("SimpleITK", "Reading MetaImage", "gate")
    start = read_start(path, 2**16).decode("latin-1")
    inline = re.search(r"(?m)^[ \t]*ElementDataFile *= *(LOCAL|Local|local)[ \r]*\n", start)
    header = start[: inline.end()] if inline else read_text(path)
    _check_header(header)
    data = path if inline else _data_file(path, _value(header, "ElementDataFile"))
    with tempfile.TemporaryDirectory() as folder, blaming("cannot be read as MetaImage", RuntimeError, OSError):
        reader = itk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(_plainly_named(header, data, bool(inline), Path(folder))))
        reader.ReadImageInformation()
        check_limit("voxels", voxels := math.prod(reader.GetSize()), MAX_VOXELS)
        voxel_bytes = itk.Image([1, 1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
        _check_data(header, data, len(header) if inline else 0, voxels * voxel_bytes)
        image = reader.Execute()
    steps_mm = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    doubt = "" if _value(header, "Offset|Origin|Position") else _NO_OFFSET
    values = itk.GetArrayFromImage(image).T
    return Volume(str(path), values, steps_mm, np.array(image.GetOrigin()), GATE_WORLD, doubt=doubt)


def _value(header: str, keys: str) -> str:
    found = re.search(rf"(?m)^[ \t]*(?:{keys})[ \t]*[=:](.*)", header)
    return found[1].strip() if found else ""


def _check_header(header: str) -> None:
    for keys, form, example in _FORMS:
        for line in re.finditer(rf"(?im)^[^\w#\n]*({keys})\b.*", header):
            if not re.fullmatch(rf"\s*({keys})\s*[=:]\s*({form})\s*", line[0], re.ASCII):
                key = next(key for key in keys.split("|") if key.lower() == line[1].lower())
                raise InputError(f"the line {line[0].strip()[:80]!a} must have the form '{key} = {example}'")
    for keys in ("NDims", "DimSize", "ElementSpacing|ElementSize", "ElementType", "ElementDataFile"):
        if not _value(header, keys):
            raise InputError(f"the key {keys.split('|')[0]} is missing")


def _data_file(header: Path, name: str) -> Path:
    for data in (header.parent / name, header.parent / PureWindowsPath(name.strip('"')).name):  # It may have moved.
        if data.is_file():
            return data
    raise InputError(f"ElementDataFile: {name[:200]} is missing; it must be one file, beside the header")


def _plainly_named(header: str, data: Path, is_inline: bool, folder: Path) -> Path:
    """ITK takes a name with % or LIST for a file for each slice, and SimpleITK aborts on one that is not UTF-8."""
    (link := folder / "data.mha").symlink_to(data.resolve())
    if is_inline:
        return link
    # ITK reads a title or a comment as the start of the next key.
    lines = re.findall(r"(?m)^[ \t]*(?!ElementDataFile)\w+[ \t]*[=:].*\S", header)
    (copy := folder / "header.mhd").write_text("\n".join([*lines, f"ElementDataFile = {link.name}\n"]), "utf-8")
    return copy


def _check_data(header: str, data: Path, start: int, needed: int) -> None:
    skipped = int(_value(header, "HeaderSize") or 0)
    start = skipped if skipped > 0 else start
    present = data.stat().st_size - start
    if _value(header, "CompressedData").startswith(("T", "t", "1")):
        if _value(header, "CompressedDataSize") not in ("", str(present)):
            raise InputError(f"{data.name} is truncated or damaged: its {present:,} bytes are not CompressedDataSize")
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # Both zlib's and gzip's, as in ITK.
        with blaming(f"{data.name} is damaged", zlib.error):
            present = len(unpacker.decompress(np.memmap(data, mode="r", offset=start).data, needed + 1))
        if present > needed or not unpacker.eof:
            raise InputError(
                f"{data.name} is damaged: its compressed data do not end where DimSize says; copy it again"
            )
    elif skipped < 0:  # The data are the file's last bytes.
        present = min(present, needed)
    if present != needed:
        fault = "truncated" if present < needed else "too long"
        raise InputError(f"{data.name} is {fault}: DimSize and ElementType need {needed:,} bytes, not {present:,}")
