"""Write files so that a failed or killed run leaves any earlier file whole."""

import csv
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import TypeAlias

from multitof.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike, shown_as: PathLike | None = None) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once the block succeeds."""
    target = Path(path)
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name[-50:]}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{shown_as or target}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def check_suffix(path: PathLike, what: str, *suffixes: str) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name of {what} must end in {', '.join(suffixes)}")


def check_folder(path: PathLike, own_names: str) -> None:
    """A folder may be replaced only if all its files are an earlier run's, whose names match this pattern."""
    if os.path.lexists(path) and not Path(path).is_dir():
        raise InputError(f"{path}: is in the way of a folder of that name; choose another name for the output")
    for file in sorted(Path(path).glob("*")):
        if not (file.is_file() and re.fullmatch(own_names, file.name)):
            raise InputError(f"{path}: holds {file.name!r}, which would be lost; move it, or choose another name")


@contextmanager
def atomic_folder(path: PathLike, own_names: str) -> Iterator[Path]:
    """Yield an empty scratch folder, which replaces `path` and all that it holds once the block succeeds."""
    check_folder(path, own_names)
    target = Path(path).resolve()
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name[-50:]}")
    earlier = scratch.with_name(f"{scratch.name}-earlier")
    try:
        scratch.mkdir(parents=True)
        yield scratch
        for written in scratch.iterdir():
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        check_folder(path, own_names)
        if target.exists():
            target.rename(earlier)
        scratch.rename(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        for leftover in (scratch, earlier):
            shutil.rmtree(leftover, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_csv(path: PathLike, names: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(chain([names], rows))
