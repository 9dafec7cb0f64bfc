"""The binary file that an Interfile header points to."""

import os
import re
import shutil
import unicodedata
import uuid
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

import numpy as np

from multitof.errors import InputError
from multitof.io.interfile.header import Header
from multitof.io.text import UNDECODED, unreadable
from multitof.support.atomic import atomic_path, write_text
from multitof.support.digest import digest

_KINDS = {"float": "f", "short float": "f", "long float": "f", "signed integer": "i", "unsigned integer": "u"}
_BLOCK_BYTES = 2048


class DataFile:
    """Checks at once that the file holds `count` values, and reads any run of them as float32."""

    def __init__(self, header_path: Path, header: Header, count: int) -> None:
        self._dtype = _dtype(header)
        offset_keys = [key for key in ("data offset in bytes [1]", "data offset in bytes") if key in header]
        self._offset = _BLOCK_BYTES * header.integer("data starting block", 0, minimum=0)
        if offset_keys:
            self._offset = header.integer(offset_keys[0], minimum=0)
        if header.integer("number of time frames", 1, minimum=0) > 1:
            raise InputError("'number of time frames' is more than 1; write the frame you need to its own file")
        self.path = _find(header_path, header)
        needed, present = self._offset + count * self._dtype.itemsize, self.path.stat().st_size
        if present < needed:
            raise InputError(
                f"the data file {self.path.name} is truncated: it has {present:,} bytes, "
                f"and the header's matrix sizes need {needed:,}"
            )

    def read(self, first: int, count: int) -> np.ndarray:
        try:
            values = np.fromfile(self.path, self._dtype, count, offset=self._offset + first * self._dtype.itemsize)
        except OSError as error:
            raise unreadable(error) from error
        if len(values) < count:
            raise InputError(f"the data file {self.path.name} has shrunk since it was opened")
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(np.float32, copy=False)


def scale_factors(header: Header) -> np.ndarray:
    """One factor, or one per plane. As in STIR, 'quantification units' stands in for a missing one."""
    for key in ("image scaling factor [1]", "image scaling factor", "quantification units"):
        if key in header and not (key == "quantification units" and header.word(key)[:1].isalpha()):
            with np.errstate(over="ignore"):
                return np.array(header.numbers(key), np.float32)
    return np.ones(1, np.float32)


def _dtype(header: Header) -> np.dtype:
    name, size = header.word("number format"), header.integer("number of bytes per pixel")
    order = header.word("imagedata byte order", "bigendian").replace(" ", "")
    if order not in ("bigendian", "littleendian"):
        raise InputError(f"'imagedata byte order' must be LITTLEENDIAN or BIGENDIAN, not {order!r}")
    if name not in _KINDS or size not in ((4, 8) if _KINDS[name] == "f" else (1, 2, 4, 8)):
        raise InputError(f"'number format' {name!r} with {size} bytes per pixel is not supported")
    return np.dtype(f"{'<' if order == 'littleendian' else '>'}{_KINDS[name]}{size}")


def _find(header_path: Path, header: Header) -> Path:
    key, folder = "name of data file", header_path.parent
    written = header.raw(key)
    for name in (written, written.split(";")[0].strip().strip('"')):
        if os.path.isfile(path := folder / name.replace("\\", "/")):  # noqa: PTH113 (it never raises)
            return path
        # Headers come from other machines, whose folders, letter case and accents differ.
        wanted = _comparable(PureWindowsPath(name).name)
        matches = [path for path in folder.iterdir() if _comparable(path.name) == wanted and path.is_file()]
        if len(matches) == 1:
            return matches[0]
    advice = "; save the header as UTF-8" if UNDECODED in written else ""
    raise InputError(f"'{key}' is {written[:200]!r}, but there is no such file{advice}")


def _comparable(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def write_pair(
    header_path: Path, data_suffix: str, entries: list[tuple[str, str]], blocks: Iterable[np.ndarray]
) -> None:
    """Write float32 data and their header. At every moment, the header on disk fits the file that it names."""
    data_path = header_path.with_suffix(data_suffix)
    if "\n" in data_path.name or "\r" in data_path.name:
        raise InputError(f"{header_path}: an Interfile name cannot hold a line break")
    # A header's readers trim spaces and quotes, and take these other signs for folders, comments or variables.
    if (plain := re.sub(r'^[\s"]+|[\\;\ud800-\udfff]|:=|\$\{', "_", data_path.stem)) != data_path.stem:
        data_path = data_path.with_stem(f"{plain}-{digest(os.fsencode(data_path.name))[:6]}")
    staged = data_path.with_name(f".staged-{uuid.uuid4().hex[:8]}{data_suffix}")

    def point_header_at(path: Path) -> None:
        start = [("!INTERFILE", ""), ("!imaging modality", "PT"), ("name of data file", path.name)]
        write_text(header_path, str(Header([*start, *entries, ("!END OF INTERFILE", "")])))

    with atomic_path(staged, header_path) as scratch, scratch.open("wb") as file:
        for block in blocks:
            file.write(np.ascontiguousarray(block, "<f4").data)
    try:
        point_header_at(staged)
    except InputError:
        staged.unlink()
        raise
    with atomic_path(data_path) as scratch:
        try:
            scratch.hardlink_to(staged)
        except OSError:
            shutil.copyfile(staged, scratch)
    point_header_at(data_path)
    staged.unlink()


def format_entries(data_type: str) -> list[tuple[str, str]]:
    return [
        ("!version of keys", "STIR6.0"),
        ("!GENERAL DATA", ""),
        ("!GENERAL IMAGE DATA", ""),
        ("!type of data", "PET"),
        ("imagedata byte order", "LITTLEENDIAN"),
        ("!PET STUDY (General)", ""),
        ("!PET data type", data_type),
        ("!number format", "float"),
        ("!number of bytes per pixel", "4"),
    ]
