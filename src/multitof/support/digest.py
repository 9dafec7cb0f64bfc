"""Content hashes, for cache keys and for telling whether a checkpoint fits a run."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class ArrayInParts:
    """It has the hash of the whole array."""

    _hashed_as = "ndarray"
    dtype: np.dtype
    shape: tuple[int, ...]
    parts: Iterable[np.ndarray]


def added_field(default: Any, *, hashed: bool = True, repr: bool = True) -> Any:
    """A dataclass field that version 1 of the formats lacks. At its default it leaves hashes as they were.

    One that never changes an image is not `hashed` at all.
    """
    return dataclasses.field(default=default, repr=repr, metadata={"hashed": hashed})


def digest(*items: Any) -> str:
    """Hash arrays, plain values, containers and the public attributes of objects.

    An object that keeps its content elsewhere offers it through a `content()` method.
    """
    state = hashlib.sha256()
    _update(state, items)
    return state.hexdigest()


def _update(state: Any, item: Any) -> None:
    if isinstance(item, np.generic):
        item = item.item()
    state.update(getattr(item, "_hashed_as", type(item).__name__).encode())
    if isinstance(item, np.ndarray | ArrayInParts):
        state.update(f"{item.dtype}{item.shape}".encode())
        for part in item.parts if isinstance(item, ArrayInParts) else [item]:
            state.update(np.ascontiguousarray(part, item.dtype).reshape(-1).view(np.uint8))
    elif item is None or isinstance(item, str | bytes | int | float):
        state.update(repr(item).encode())
    elif isinstance(item, Mapping):
        _update(state, sorted(item.items()))
    elif isinstance(item, list | tuple | Iterator):
        for part in item:
            _update(state, part)
    elif hasattr(item, "content"):
        _update(state, item.content())
    else:
        _update(state, _attributes(item))
    state.update(b";")


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {name: value for name, value in getattr(item, "__dict__", {}).items() if not name.startswith("_")}
    for field in dataclasses.fields(item) if dataclasses.is_dataclass(item) else ():
        value = attributes.get(field.name)
        is_default = not isinstance(value, np.ndarray) and value == field.default
        if "hashed" in field.metadata and (is_default or not field.metadata["hashed"]):
            del attributes[field.name]
    return attributes
