"""What our HDF5 formats share: a name, a version, checksums and clear errors."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from multitof.errors import InputError, blaming, naming
from multitof.io.text import read_start
from multitof.support.atomic import PathLike, atomic_path
from multitof.support.limits import check_limit
from multitof.support.memory import require_memory
from multitof.support.signals import signals_kept_out_of

_MAX_COMPRESSION = 2000
_CHUNK_ROWS = 2**14
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)


class _ForgivingFile(io.FileIO):
    """HDF5 crashes when it closes a file that it could not write. So it is not told, and the error waits here."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while len(rest) and self.error is None:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextmanager
def creating(path: PathLike, kind: str, version: int) -> Iterator[h5py.File]:
    # To HDF5, an interrupt in one of these is a write that failed.
    shielded = signals_kept_out_of(_ForgivingFile.write, _ForgivingFile.truncate)
    with shielded, atomic_path(path) as scratch, _ForgivingFile(scratch, "w+") as stream:
        try:
            with h5py.File(stream, "w", libver=("v108", "v110")) as file:
                file.attrs.update(format=kind, version=version)
                yield file
        finally:
            if stream.error is not None:
                raise stream.error


@contextmanager
def opening(path: PathLike, kind: str, version: int, stream: io.RawIOBase | None = None) -> Iterator[h5py.File]:
    """A `stream` is that file, already open."""
    with naming(path), blaming(f"is truncated, damaged or not a {kind} file", *_DAMAGE):
        if stream is None:
            read_start(path, 1)
        with h5py.File(stream or path, "r") as file:
            if text(file.attrs.get("format", "")) != kind:
                raise InputError(f"is not a {kind} file: its format attribute does not say so")
            if not 1 <= (own := file.attrs["version"]) <= version:
                raise InputError(f"has version {own}, and this release reads up to {version}; upgrade multitof")
            yield file


def text(value: Any) -> str:
    """Other programs write strings as bytes."""
    return value.decode() if isinstance(value, bytes) else str(value)


def put(group: h5py.Group, name: str, array: np.ndarray | None, growing: bool = False) -> None:
    if array is not None and growing:
        row, rows = array.shape[1:], min(max(len(array), 4096), _CHUNK_ROWS)
        group.create_dataset(name, data=array, fletcher32=True, maxshape=(None, *row), chunks=(rows, *row))
    elif array is not None:
        group.create_dataset(name, data=array, fletcher32=array.size > 0)


def get(group: h5py.Group, name: str, max_size: float, stretch: tuple[float, float] = (0, 1)) -> np.ndarray:
    """Read a dataset, or the rows between two shares of it, if it is within the limit and the file holds it."""
    if name not in group:
        raise InputError(f"the dataset {group.name.rstrip('/')}/{name} is missing")
    dataset = group[name]
    check_limit(f"values in {dataset.name}", math.prod(dataset.shape), max_size)
    if dataset.nbytes > 2**20 + _MAX_COMPRESSION * dataset.id.get_storage_size():
        raise InputError(f"{dataset.name} claims the shape {dataset.shape}, but the file does not hold that")
    require_memory((stretch[1] - stretch[0]) * dataset.nbytes, f"reading {dataset.name}")
    return dataset[()] if stretch == (0, 1) else dataset[slice(*(round(share * len(dataset)) for share in stretch))]


def get_optional(group: h5py.Group, name: str, max_size: float) -> np.ndarray | None:
    return get(group, name, max_size) if name in group else None
