"""Files in Yardl's binary and NDJSON forms, decoded by the schema that each carries.

The petsird package reads only files of its own version, and two versions cannot be installed together.
Records become namespaces with snake_case fields and a `kind`. A list of records that hold only whole numbers, such as
events, becomes one array with a row for each.
"""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, BinaryIO, TextIO

import numba
import numpy as np

from multitof.errors import InputError
from multitof.io.text import open_binary, open_text
from multitof.support.atomic import PathLike

MAGIC = b"yardl"
_RAW = {"bool": "?", "int8": "i1", "uint8": "u1", "float32": "<f4", "float64": "<f8"}
_UNSIGNED, _SIGNED = ("uint16", "uint32", "uint64", "size"), ("int16", "int32", "int64", "date", "time", "datetime")
_BLOCK_BYTES, _MAX_SCHEMA_BYTES = 2**22, 2**22
Type = Any
"""As the schema's JSON gives it."""


def is_yardl(start: bytes) -> bool:
    return start.startswith(MAGIC) or re.match(rb'\W*\{\s*"yardl"', start.replace(b"\0", b"")) is not None


@contextmanager
def open_yardl(path: PathLike) -> Iterator["_BinaryReader | _JsonReader"]:
    """Tables of equal efficiencies compress a thousandfold, so the sizes are checked one by one."""
    with open_binary(path, is_bounded=False) as file:
        if file.read(len(MAGIC)) == MAGIC:
            yield _BinaryReader(file)
            return
    with open_text(path, is_bounded=False) as text:
        yield _JsonReader(text)


class Schema:
    def __init__(self, description: dict[str, Any]) -> None:
        self.protocol = description["protocol"]["name"]
        self.steps = {step["name"]: step["type"] for step in description["protocol"]["sequence"]}
        self._types = {entry["name"]: entry for entry in description["types"] or ()}
        self._resolved: dict[str, Type] = {}

    def fields(self, record: str) -> dict[str, Type]:
        return {field["name"]: field["type"] for field in self._types.get(record, {}).get("fields", ())}

    def resolve(self, kind: Type) -> Type:
        """A primitive's name, a union's list, a container, a record or an enumeration, with its arguments put in."""
        is_generic = isinstance(kind, dict) and "typeArguments" in kind
        if not is_generic and not (isinstance(kind, str) and "." in kind):
            return kind
        if (key := json.dumps(kind) if is_generic else kind) not in self._resolved:
            entry = self._types[(kind["name"] if is_generic else kind).rpartition(".")[2]]
            arguments = dict(
                zip(entry.get("typeParameters", ()), kind["typeArguments"] if is_generic else (), strict=True)
            )
            entry = _substituted(entry, arguments)
            self._resolved[key] = self.resolve(entry["type"]) if "type" in entry else entry
        return self._resolved[key]

    def whole_numbers_in(self, kind: Type) -> int:
        """How many unsigned numbers make up a value, or 0 if it holds anything else."""
        if isinstance(kind := self.resolve(kind), str):
            return int(kind in _UNSIGNED)
        if "fields" in kind:
            counts = [self.whole_numbers_in(field["type"]) for field in kind["fields"]]
            return sum(counts) if all(counts) else 0
        if "vector" in kind:
            return kind["vector"].get("length", 0) * self.whole_numbers_in(kind["vector"]["items"])
        return 0

    def record(self, kind: dict[str, Any], values: list[Any]) -> SimpleNamespace:
        names = (re.sub(r"(?<=[a-z])(?=[A-Z0-9])", "_", field["name"]).lower() for field in kind["fields"])
        return SimpleNamespace(kind=kind["name"], **dict(zip(names, values, strict=True)))


def _substituted(node: Any, arguments: dict[str, Type], key: str = "") -> Any:
    if isinstance(node, dict):
        return {name: _substituted(value, arguments, name) for name, value in node.items()}
    if isinstance(node, list):
        return [_substituted(value, arguments, key) for value in node]
    return arguments.get(node, node) if isinstance(node, str) and key in ("type", "items", "typeArguments") else node


def _case_type(case: Type) -> Type:
    return case["type"] if isinstance(case, dict) and "type" in case else case


def _fixed_shape(array: dict[str, Any]) -> list[int] | None:
    dimensions = array.get("dimensions")
    is_fixed = isinstance(dimensions, list) and all("length" in dimension for dimension in dimensions)
    return [dimension["length"] for dimension in array["dimensions"]] if is_fixed else None


class _BinaryReader:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._buffer, self._at = file, b"", 0
        self._take(4)  # The version of the encoding.
        self.schema = Schema(json.loads(self._take(min(self._unsigned(), _MAX_SCHEMA_BYTES))))

    def read(self, step: str) -> Any:
        return self._value(self.schema.steps[step])

    def stream(self, step: str) -> Iterator[Any]:
        while count := self._unsigned():
            yield from (self._value(self.schema.steps[step]["stream"]["items"]) for _ in range(count))

    def _refill(self, size: int) -> None:
        """A damaged length must not be allocated at once, so it reads on in blocks."""
        parts = [self._buffer[self._at :]]
        while sum(map(len, parts)) < size:
            if not (block := self._file.read(_BLOCK_BYTES)):
                raise EOFError("the file ends too early")
            parts.append(block)
        self._buffer, self._at = b"".join(parts), 0

    def _take(self, size: int) -> bytes:
        if self._at + size > len(self._buffer):
            self._refill(size)
        self._at += size
        return self._buffer[self._at - size : self._at]

    def _unsigned(self) -> int:
        value = shift = 0
        while (byte := self._take(1)[0]) >= 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift

    def _many_unsigned(self, count: int) -> np.ndarray:
        parts = [np.empty(0, np.int64)]
        while count:
            part = np.empty(min(count, _BLOCK_BYTES), np.int64)
            found, self._at = _decode_varints(np.frombuffer(self._buffer, np.uint8), self._at, part)
            if found < len(part):
                self._refill(len(self._buffer) - self._at + 1)
            parts.append(part[:found])
            count -= found
        return np.concatenate(parts)

    def _items(self, kind: Type, count: int) -> Any:
        if isinstance(kind := self.schema.resolve(kind), str) and kind in _RAW:
            return np.frombuffer(self._take(count * np.dtype(_RAW[kind]).itemsize), _RAW[kind])
        if kind in _SIGNED:
            return (zigzag := self._many_unsigned(count)) >> 1 ^ -(zigzag & 1)
        if width := self.schema.whole_numbers_in(kind):
            return self._many_unsigned(count * width).reshape((count,) if isinstance(kind, str) else (count, width))
        return [self._value(kind) for _ in range(count)]

    def _value(self, kind: Type) -> Any:
        if (kind := self.schema.resolve(kind)) is None:
            return None
        if kind == "string":
            return self._take(self._unsigned()).decode(errors="replace")
        if isinstance(kind, str):
            return self._items(kind, 1).item()
        if isinstance(kind, list):
            return self._value(_case_type(kind[self._unsigned()]))
        if "fields" in kind:
            return self.schema.record(kind, [self._value(field["type"]) for field in kind["fields"]])
        if "vector" in kind:
            return self._items(kind["vector"]["items"], kind["vector"].get("length") or self._unsigned())
        if "array" in kind:
            if (shape := _fixed_shape(array := kind["array"])) is None:
                dimensions = array.get("dimensions") or self._unsigned()
                shape = [
                    self._unsigned() for _ in range(dimensions if isinstance(dimensions, int) else len(dimensions))
                ]
            return _shaped(self._items(array["items"], math.prod(shape)), shape)
        if "values" in kind:
            return self._value(kind.get("base", "int32"))
        raise InputError(f"its schema has a type that multitof does not know: {str(kind)[:80]}")


def _shaped(items: Any, shape: list[int]) -> Any:
    return items.reshape(*shape, *items.shape[1:]) if isinstance(items, np.ndarray) else items


@numba.njit(cache=True, nogil=True)
def _decode_varints(data: np.ndarray, at: int, values: np.ndarray) -> tuple[int, int]:
    """Fill `values` with as many as `data` holds whole. Returns their number, and where the next starts."""
    found, value, shift = 0, np.int64(0), 0
    for index in range(at, len(data)):
        value |= np.int64(data[index] & 0x7F) << min(shift, 63)
        shift += 7
        if data[index] < 0x80:
            values[found], found, value, shift, at = value, found + 1, np.int64(0), 0, index + 1
            if found == len(values):
                break
    return found, at


class _JsonReader:
    def __init__(self, file: TextIO) -> None:
        self.schema = Schema(json.loads(file.readline(_MAX_SCHEMA_BYTES).lstrip("\ufeff"))["yardl"]["schema"])
        self._lines: Iterator[dict[str, Any]] = (json.loads(line) for line in file if line.strip())

    def read(self, step: str) -> Any:
        return self._value(self.schema.steps[step], next(self._lines)[step])

    def stream(self, step: str) -> Iterator[Any]:
        return (self._value(self.schema.steps[step]["stream"]["items"], line[step]) for line in self._lines)

    def _items(self, kind: Type, nodes: list[Any]) -> Any:
        if isinstance(kind := self.schema.resolve(kind), str):
            return np.array(nodes, _RAW.get(kind))
        if width := self.schema.whole_numbers_in(kind):
            return np.array([self._flat(kind, node) for node in nodes], np.int64).reshape(len(nodes), width)
        return [self._value(kind, node) for node in nodes]

    def _flat(self, kind: Type, node: Any) -> list[int]:
        if isinstance(kind := self.schema.resolve(kind), str):
            return [node]
        if "fields" in kind:
            return [number for field in kind["fields"] for number in self._flat(field["type"], node[field["name"]])]
        return [number for item in node for number in self._flat(kind["vector"]["items"], item)]

    def _value(self, kind: Type, node: Any) -> Any:
        if node is None or isinstance(kind := self.schema.resolve(kind), str):
            return node
        if isinstance(kind, list):
            cases = [case for case in kind if case is not None]
            if len(cases) == 1:
                return self._value(_case_type(cases[0]), node)
            tagged = [case for case in cases if isinstance(node, dict) and case["tag"] in node]
            return self._value(tagged[0]["type"], node[tagged[0]["tag"]]) if tagged else node
        if "fields" in kind:
            return self.schema.record(
                kind, [self._value(field["type"], node.get(field["name"])) for field in kind["fields"]]
            )
        if "vector" in kind:
            return self._items(kind["vector"]["items"], node)
        if "array" in kind:
            shape = _fixed_shape(kind["array"])
            return _shaped(self._items(kind["array"]["items"], node if shape else node["data"]), shape or node["shape"])
        return node
