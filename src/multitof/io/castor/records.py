"""The binary records of list mode and of a normalisation, and the header keys that lay them out."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, blaming, naming
from multitof.io.castor.header import Header, check_size
from multitof.model.scan import Scan
from multitof.physics.isotopes import Isotope, decays_per_bq
from multitof.support.limits import MAX_STORED_EVENTS, check_limit
from multitof.support.memory import require_memory

LIST_MODE, NORMALISATION = "list-mode", "normalization"
# Keys of our own, which CASToR passes over. It takes the normalisation from its command line.
NORM_KEY, MODEL_KEY, SPLIT_KEY = "multitof norm", "multitof model", "multitof file per class"
RESOLUTION, RANGE, BIN = "TOF resolution (ps)", "List TOF measurement range (ps)", "List TOF quantization bin size (ps)"
FLAGS = {
    "attenuation": "Attenuation correction flag",
    "kind": "Coincidence kind flag",
    "scatter": "Scatter correction flag",
    "randoms": "Random correction flag",
    "norm": "Normalization correction flag",
    "tof_ps": "TOF information flag",
}
_FIELDS = {
    LIST_MODE: ("time_ms", "attenuation", "kind", "scatter", "randoms", "norm", "tof_ps", "crystals"),
    NORMALISATION: ("attenuation", "norm", "crystals"),
}
_TYPES = {"time_ms": "<u4", "kind": "u1", "crystals": "(2,)<u4"}
_SPELLINGS = {LIST_MODE: ("list-mode", "listmode", "list", "0"), NORMALISATION: ("normalization", "norm", "2")}
_UNREAD_FLAGS = ("Per event TOF resolution flag", "POI correction flag")
_RECORDS_PER_CHUNK = 2**20


def _record_type(mode: str, fields: Iterable[str]) -> np.dtype:
    return np.dtype([(name, _TYPES.get(name, "<f4")) for name in _FIELDS[mode] if name in fields])


def duration_of(scan: Scan) -> float:
    """As a header of ours has it. CASToR cuts it to whole ms, which eighths of a second survive in any precision."""
    return math.ceil(8 * (scan.duration_s or 1)) / 8


def positrons_per_bq(isotope: Isotope | None, start_s: float, duration_s: float) -> float:
    """CASToR divides its image by this, and multiplies it by the header's calibration factor."""
    if isotope is None:
        return duration_s
    return isotope.positron_fraction * float(decays_per_bq(isotope, start_s, start_s + duration_s))


class Records:
    """The data file of a header, after checking that the two agree."""

    def __init__(self, header: Header, mode: str) -> None:
        if header.text("Data type").lower() not in ("pet", "0"):
            raise InputError(f"'Data type' is {header.text('Data type')!r}, and only PET is read")
        if header.text("Data mode").lower() not in _SPELLINGS[mode]:
            raise InputError(f"'Data mode' is {header.text('Data mode')!r}, where {mode} is needed")
        for flag in filter(header.is_set, _UNREAD_FLAGS):
            raise InputError(f"'{flag}' is set, and multitof does not read such records")
        if header.integer("Maximum number of lines per event", default=1) > 1:
            raise InputError("'Maximum number of lines per event' is above 1, and an event needs one pair of crystals")
        self.fields = [name for name in _FIELDS[mode] if name not in FLAGS or header.is_set(FLAGS[name])]
        self.count = header.integer("Number of events", minimum=0)
        self._path, self._type = header.file("Data filename"), _record_type(mode, self.fields)
        check_limit("'Number of events'", self.count, MAX_STORED_EVENTS)
        check_size(self._path, self._type, self.count, "Number of events")

    def chunks(self, crystals: int) -> Iterator[np.ndarray]:
        """For a scanner with so many crystals."""
        with naming(self._path.name), blaming("cannot be read", OSError), self._path.open("rb") as file:
            for first in range(0, self.count, _RECORDS_PER_CHUNK):
                rows = np.fromfile(file, self._type, _RECORDS_PER_CHUNK)
                _require(
                    first, rows["crystals"].max(axis=1) < crystals, f"a crystal is past the scanner's {crystals:,}"
                )
                for name in (name for name in self.fields if name not in _TYPES):
                    _require(first, np.isfinite(rows[name]), f"its {name} is not finite")
                    _require(first, (rows[name] >= 0) | (name == "tof_ps"), f"its {name} is negative")
                yield rows


def _require(first: int, is_sound: np.ndarray, cause: str) -> None:
    if not is_sound.all():
        raise InputError(f"record {first + int(is_sound.argmin()) + 1:,}: {cause}")


def write_records(path: Path, mode: str, parts: Iterable[Mapping[str, np.ndarray]]) -> dict[str, Any]:
    """There is at least one part, and all have the same fields. Returns the header's keys that describe the file."""
    count, last_ms, is_in_order = 0, 0, True
    with path.open("wb") as file:
        for part in parts:
            rows = np.empty(len(part["crystals"]), _record_type(mode, part))
            for name, values in part.items():
                rows[name] = values
            file.write(rows.data)
            count += len(rows)
            if mode == LIST_MODE and len(rows):
                is_in_order &= bool((np.diff(rows["time_ms"].astype(int), prepend=last_ms) >= 0).all())
                last_ms = int(rows["time_ms"][-1])
    if not is_in_order:
        _sort_by_time(path, rows.dtype)
    flags = {flag: 1 for name, flag in FLAGS.items() if name in part}
    return {"Number of events": count, "Data mode": mode, "Data type": "PET"} | flags


def _sort_by_time(path: Path, record: np.dtype) -> None:
    """CASToR never goes back to an earlier frame."""
    rows, ordered = np.memmap(path, record, "r"), path.with_suffix(".ordered")
    require_memory(16 * len(rows), "putting the events in the order of time")
    order = np.argsort(rows["time_ms"], kind="stable")
    with ordered.open("wb") as file:
        for first in range(0, len(rows), _RECORDS_PER_CHUNK):
            file.write(rows[order[first : first + _RECORDS_PER_CHUNK]].data)
    del rows
    ordered.replace(path)
