"""The keys of CASToR's text files: the headers of data, and the descriptions of scanners."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, finite, whole_number
from multitof.io.text import read_text


def _standard(key: str) -> str:
    """CASToR looks only for a key's beginning, so its own files end some in two ways."""
    return " ".join(key.lower().split()).replace("layer(s)", "layer").replace("transaxial", "trans")


class Header:
    """Lines of `key: value`, and comments from `#` on. As in CASToR, the first line with a key counts."""

    def __init__(self, path: Path) -> None:
        self.path = path
        entries = (line.partition("#")[0].partition(":") for line in reversed(read_text(path).split("\n")))
        self._values = {_standard(key): value.strip() for key, colon, value in entries if colon}

    def __contains__(self, key: str) -> bool:
        return _standard(key) in self._values

    def text(self, key: str, default: str | None = None) -> str:
        if (value := self._values.get(_standard(key), default)) is None or (key in self and not value):
            raise InputError(f"the key '{key}' is missing or empty")
        return value

    def file(self, key: str) -> Path:
        return self.path.parent / self.text(key)

    def numbers(self, key: str, count: int, default: float | None = None) -> list[float]:
        if default is not None and key not in self:
            return [default] * count
        text = self.text(key)
        try:
            numbers = [finite(key, float(word.strip().removesuffix("."))) for word in text.split(",")]
        except ValueError:
            numbers = []
        if len(numbers) != count:
            wanted = "one number" if count == 1 else f"{count} numbers"
            raise InputError(f"'{key}' must be {wanted}, with a point for decimals, not {text[:60]!r}")
        return numbers

    def number(self, key: str, default: float | None = None) -> float:
        return self.numbers(key, 1, default)[0]

    def integers(self, key: str, count: int, default: int | None = None, minimum: int = 1) -> list[int]:
        numbers = self.numbers(key, count, default)
        return [whole_number(f"'{key}'", int(each) if each % 1 == 0 else each, minimum) for each in numbers]

    def integer(self, key: str, default: int | None = None, minimum: int = 1) -> int:
        return self.integers(key, 1, default, minimum)[0]

    def is_set(self, flag: str) -> bool:
        return self.integer(flag, default=0, minimum=0) > 0


def header_text(entries: Mapping[str, Any], comments: Iterable[str] = ()) -> str:
    lines = [f"{key}: {value}" for key, value in entries.items()]
    lines += [f"# {' '.join(comment.split())}" for comment in comments]
    return "".join(f"{line}\n" for line in lines)


def check_size(path: Path, record: np.dtype, count: int, key: str) -> None:
    """Of the binary file that goes with a header, whose `key` gave the `count`."""
    if not path.is_file():
        raise InputError(f"its data file {path} is missing")
    if (size_bytes := path.stat().st_size) != count * record.itemsize:
        raise InputError(
            f"'{key}' is {count:,}, of {record.itemsize} bytes each, but {path.name} has {size_bytes:,} bytes; "
            "it is cut, or is not what this header describes"
        )
