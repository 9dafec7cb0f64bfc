"""Open files, gzipped or not, as bytes or as UTF-8 text."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from multitof.errors import InputError, blaming
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_TEXT_BYTES, check_expansion, check_limit

NOT_TEXT = "is not UTF-8 text; if it is UTF-16 or Unicode text, save it as UTF-8"
UNDECODED = "\ufffd"
_GZIP_MAGIC = b"\x1f\x8b"


def unreadable(error: OSError | ValueError) -> InputError:
    return InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}")


def read_start(path: PathLike, size: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(size)
    except (OSError, ValueError) as error:
        raise unreadable(error) from error


class _BoundedGzip(gzip.GzipFile):
    """Events hardly compress, so a file that expands far holds none, and would only cost time."""

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._checked(super().read1(size))

    def _checked(self, data: bytes) -> bytes:
        check_expansion(self.tell(), cast(BinaryIO, self.fileobj).tell())
        return data


def open_binary(path: PathLike, *, is_bounded: bool = True) -> BinaryIO:
    """A gzipped file reads as its content. Unless it `is_bounded`, the reader must set its own limits."""
    if read_start(path, 2) != _GZIP_MAGIC:
        return Path(path).open("rb")
    return cast(BinaryIO, (_BoundedGzip if is_bounded else gzip.GzipFile)(path))


def unzipping() -> AbstractContextManager[None]:
    """Name the cause if a gzipped file fails part of the way."""
    return blaming("its gzip data are truncated or damaged", EOFError, zlib.error, gzip.BadGzipFile)


def read_content_start(path: PathLike, size: int) -> bytes:
    with unzipping(), open_binary(path) as file:
        return file.read(size)


def plain_suffix(path: PathLike) -> str:
    """The suffix in lower case, before any `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


@contextmanager
def open_text(path: PathLike, *, is_bounded: bool = True) -> Iterator[TextIO]:
    """Any line ending reads as a newline. Bytes that are not UTF-8, which do no harm in a comment, are `UNDECODED`."""
    with unzipping(), io.TextIOWrapper(open_binary(path, is_bounded=is_bounded), "utf-8-sig", "replace") as file:
        yield file


def read_text(path: PathLike) -> str:
    """The whole of a header or settings file."""
    with open_text(path) as file:
        check_limit("bytes in a header or settings file", Path(path).stat().st_size, MAX_TEXT_BYTES)
        text = file.read(MAX_TEXT_BYTES + 1)
    check_limit("characters in a header or settings file", len(text), MAX_TEXT_BYTES)
    # Joined files repeat the byte-order mark, and DOS editors end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(NOT_TEXT)
    return text
