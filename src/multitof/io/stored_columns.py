"""The events of a scan file, read when they are asked for."""

import io
import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from multitof.errors import InputError, blaming, naming
from multitof.model.events import COLUMNS, Events
from multitof.support.atomic import PathLike

CAN_STAY_IN_FILE = hasattr(os, "preadv")
_ROWS_PER_READ = 2**19


def events_from(group: h5py.Group, positions_mm: np.ndarray, column: Callable[[str], np.ndarray]) -> Events:
    if "crystals" in group:
        events = Events.from_crystals(positions_mm, column("crystals"), column("tof_mm"))
    else:
        events = Events(column("start"), column("end"), column("tof_mm"))
    return events.replace(**{name: column(name) for name in COLUMNS if name in group and name != "tof_mm"})


class FileColumns:
    """A `Source`. It keeps the file open, so deleting or replacing that does no harm. A copy of it opens it anew."""

    def __init__(self, path: PathLike, group: str, positions_mm: np.ndarray, opening: Callable[..., Any]) -> None:
        self._path, self._group, self._positions_mm, self._opening = Path(path), group, positions_mm, opening
        self._place, self._descriptor = self._path.resolve(), -1
        self._version = self._version_now()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_descriptor": -1}

    def _version_now(self) -> tuple[int, int]:
        if self._descriptor < 0:
            with naming(self._path), blaming("cannot be opened by every process that needs its events", OSError):
                self._descriptor = os.open(self._place, os.O_RDONLY)
            weakref.finalize(self, os.close, self._descriptor)
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    @contextmanager
    def _opened(self) -> Iterator[h5py.Group]:
        if self._version_now() != self._version:
            raise InputError(f"{self._path}: has changed since it was loaded; load it again")
        opened: AbstractContextManager[h5py.File] = self._opening(self._path, stream=_Reader(self._descriptor))
        with opened as file:
            yield file[self._group]

    def events(self, rows: np.ndarray | slice) -> Events:
        with self._opened() as group:
            return events_from(group, self._positions_mm, lambda name: _rows_of(group[name], rows))

    def column(self, name: str, rows: slice) -> np.ndarray:
        with self._opened() as group:
            if name not in group:  # The labels may be left out.
                return getattr(self.events(rows), name)
            return COLUMNS.get(name, lambda _, values: values)(name, group[name][rows])


def _rows_of(dataset: h5py.Dataset, rows: np.ndarray | slice) -> np.ndarray:
    if isinstance(rows, slice):
        return dataset[rows]
    values, done = np.empty((len(rows), *dataset.shape[1:]), dataset.dtype), 0
    while done < len(rows):
        first = int(rows[done])
        near = rows[done : np.searchsorted(rows, first + _ROWS_PER_READ)]
        values[done : done + len(near)] = dataset[first : int(near[-1]) + 1].take(near - first, axis=0)
        done += len(near)
    return values


class _Reader(io.RawIOBase):
    """It has a position of its own, so threads and forked processes can share the descriptor."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._position = descriptor, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, os.fstat(self._descriptor).st_size if whence else 0)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._position += (count := os.preadv(self._descriptor, [buffer], self._position))
        return count
