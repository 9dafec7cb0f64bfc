"""Refuse an output before the long work, if it cannot be written or would replace an input."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from multitof.errors import InputError
from multitof.io.castor.read import is_castor
from multitof.io.castor.write import folder_of
from multitof.io.dicom_series import check_series_folder, is_series_name
from multitof.io.settings import settings_path
from multitof.support.limits import MAX_TEXT_BYTES

_OUTPUT_OPTIONS = ("out", "truth", "report")
_HEADERS = (".hv", ".hs", ".mhd", ".toml")
# What is written beside an output, by its ending.
_BESIDE = {".hv": ".v", ".hs": ".s", ".nii": ".json", ".nii.gz": ".json"}
_inputs: ContextVar[list[Path]] = ContextVar("inputs")


@contextmanager
def guarding_inputs(options: Mapping[str, Any]) -> Iterator[None]:
    """Any option of a command that names a file is an input, and so are the files that go with that."""
    given = [value for name, value in options.items() if name not in _OUTPUT_OPTIONS]
    texts = [str(item) for value in given for item in (value if isinstance(value, list | tuple) else [value])]
    names = {name for text in texts for name in (text, *text.split(","))}
    paths = [Path(name) for name in names if os.path.exists(name)]  # noqa: PTH110 (this takes any text)
    token = _inputs.set([file for path in paths for file in (path, *_beside(path), *_named_in(path))])
    try:
        yield
    finally:
        _inputs.reset(token)


def check_output(out: Path) -> None:
    for path in filter(Path.exists, (out, settings_path(out), *_beside(out))):
        if any(source.exists() and source.samefile(path) for source in _inputs.get()):
            raise InputError(f"{path}: is also an input; choose another name for the output")
    folder = next(parent for parent in out.resolve().parents if parent.exists())
    if is_series_name(out):
        check_series_folder(out)
    if (out.is_dir() and not is_series_name(out)) or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{out}: cannot be written: it is a folder, or {folder} is not a writable folder")


def _beside(path: Path) -> list[Path]:
    if is_series_name(path):
        return list(path.glob("*"))
    if is_castor(path):
        return list(folder_of(path).glob("*"))
    endings = [ending for ending in _BESIDE if path.name.lower().endswith(ending)]
    return [path.with_name(path.name[: -len(ending)] + _BESIDE[ending]) for ending in endings]


def _named_in(path: Path) -> list[Path]:
    """The data file of an Interfile or MetaImage header, and the side files of a scanner."""
    if path.suffix.lower() not in _HEADERS or not path.is_file():
        return []
    with path.open("rb") as file:
        text = os.fsdecode(file.read(MAX_TEXT_BYTES).replace(b"\0", b""))
    names = re.findall(r"""(?i)file[ \t]*:?=[ \t]*(?:["']([^"'\r\n]{1,255})|([^\r\n]{1,255}))""", text)
    return [path.parent / (quoted or bare.strip()) for quoted, bare in names]
