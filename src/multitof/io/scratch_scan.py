"""A scan from a stream that can be read only once and in order. If it is large, it waits in a scratch file."""

import math
import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from multitof.io.scan_file import read_scan, write_streamed_scan
from multitof.model.events import Coincidences, Events, columns_of
from multitof.model.scan import Scan
from multitof.model.stored_events import bytes_of
from multitof.support import limits
from multitof.support.memory import available_bytes, room_bytes

# Joining the parts takes as much again, and their rays and backgrounds need the rest.
_SHARE_OF_FREE_MEMORY = 1 / 8


def scan_of_stream(parts: Iterator[Coincidences], name: str, **model: Any) -> Scan:
    """`parts` have crystal indices and the same columns, and hold a prompt. `model` has the scan's other fields."""
    most_bytes = available_bytes() * _SHARE_OF_FREE_MEMORY if room_bytes() == math.inf else 0
    held, events, size_bytes = [], 0, 0
    for part in parts:
        held.append(part)
        events += sum(map(len, filter(None, part)))
        size_bytes += sum(map(bytes_of, filter(None, part)))
        if events > limits.EVENTS_PER_BLOCK and size_bytes > most_bytes:
            return _in_scratch_file(chain(held, parts), name, model)
    prompts, delayeds = (_joined([*filter(None, each)], model) for each in zip(*held, strict=True))
    assert prompts is not None
    return Scan(events=prompts, delayeds=delayeds, **model)


def _joined(parts: list[Events], model: dict[str, Any]) -> Events | None:
    if not parts:
        return None
    crystals, *columns = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("crystals", *columns_of(parts[0]))
    )
    named = dict(zip(columns_of(parts[0]), columns, strict=True))
    return Events.from_crystals(model["scanner"].positions_mm, crystals, named["tof_mm"]).replace(**named)


def _in_scratch_file(parts: Iterator[Coincidences], name: str, model: dict[str, Any]) -> Scan:
    """The scan keeps the file open, so it needs no name once it is written."""
    with tempfile.TemporaryDirectory(prefix="multitof-") as folder:
        write_streamed_scan(path := Path(folder, f"scratch copy of {name[-50:]}"), parts, False, **model)
        return read_scan(path)
