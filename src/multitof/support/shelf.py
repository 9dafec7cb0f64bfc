"""A scratch file for objects with large arrays. It has no name, so nothing is left of it however the process ends."""

import mmap
import pickle
import tempfile
import weakref
from dataclasses import dataclass
from typing import Generic, TypeVar

from multitof.errors import InputError

T = TypeVar("T")
_ALIGNMENT = 64


class Shelf:
    def __init__(self) -> None:
        try:
            self.file = tempfile.TemporaryFile(buffering=0, prefix="multitof-")  # noqa: SIM115 (it lives as long as this)
        except OSError as error:
            raise _no_room(error) from error
        weakref.finalize(self, self.file.close)
        self._end = 0

    def put(self, item: T) -> "Shelved[T]":
        buffers: list[pickle.PickleBuffer] = []
        outline, spans, size = pickle.dumps(item, 5, buffer_callback=buffers.append), [], 0
        begin = self._end + -self._end % mmap.ALLOCATIONGRANULARITY
        try:
            for buffer in buffers:
                size += -size % _ALIGNMENT
                spans.append(slice(size, size + len(rest := buffer.raw())))
                self.file.seek(begin + size)
                size += len(rest)
                while len(rest):
                    rest = rest[self.file.write(rest) :]
            self.file.truncate(begin + size + 1)  # Nothing empty can be mapped.
        except OSError as error:
            raise _no_room(error) from error
        self._end = begin + size + 1
        return Shelved(self, outline, begin, size + 1, spans)


@dataclass(frozen=True, eq=False)
class Shelved(Generic[T]):
    shelf: Shelf
    outline: bytes
    begin: int
    size_bytes: int
    spans: list[slice]

    def get(self) -> T:
        """Its arrays are mapped from the file. They take memory as they are read, until the object is dropped."""
        mapped = mmap.mmap(self.shelf.file.fileno(), self.size_bytes, access=mmap.ACCESS_COPY, offset=self.begin)
        return pickle.loads(self.outline, buffers=[memoryview(mapped)[span] for span in self.spans])


def _no_room(error: OSError) -> InputError:
    return InputError(
        f"the events that do not fit in memory cannot be kept in {tempfile.tempdir or 'a scratch folder'}: "
        f"{error.strerror or error}; set TMPDIR to a folder on a disk with more room, or allow more memory"
    )
