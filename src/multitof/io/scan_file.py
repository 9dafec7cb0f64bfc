"""The HDF5 scan file. docs/formats.md describes it."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

import h5py
import numpy as np

from multitof.errors import InputError
from multitof.geometry.axes import HEAD_FIRST_SUPINE
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.scanner import Scanner
from multitof.io.classes_file import classes_from_dict, classes_to_dict
from multitof.io.hdf5 import creating, get, get_optional, opening, put, text
from multitof.io.scanner_group import read_scanner, write_scanner
from multitof.io.stored_columns import CAN_STAY_IN_FILE, FileColumns, events_from
from multitof.model.events import Coincidences, Events, chunks_of, columns_of, count_of
from multitof.model.scan import Corrections, Scan, duration_up_to
from multitof.model.stored_events import StoredEvents
from multitof.model.timing_rule import labelled_by_features, timed_by_features
from multitof.physics.isotopes import Isotope
from multitof.support import limits
from multitof.support.atomic import PathLike
from multitof.support.progress import progress_bar

_KIND, VERSION = "multitof scan", 4
_MAX_VALUES = 3 * limits.MAX_STORED_EVENTS


def write_scan(path: PathLike, scan: Scan, more: Iterable[Coincidences] = (), *, may_go_on: bool = False) -> None:
    """`more` are streamed in behind the scan's own, and have the same columns. If it `may_go_on`, they extend it."""
    scan.check_background()
    with creating(path, _KIND, VERSION) as file:
        file.attrs.update(calibration=scan.calibration, description=scan.description)
        file.attrs["is_scatter_free"] = scan.is_scatter_free
        file["classes"] = json.dumps(classes_to_dict(scan.classes, scan.confusion))
        file.create_group("grid").attrs.update(asdict(scan.grid))
        if scan.corrections is not None:
            file.attrs["corrections"] = json.dumps(asdict(scan.corrections))
        write_scanner(file.create_group("scanner"), scan.scanner)
        if scan.isotope is not None:
            file.attrs["isotope"] = json.dumps(asdict(scan.isotope))
        put(file, "intervals_s", None if scan.intervals_s is None else np.array(scan.intervals_s))
        put(file, "alive_fractions", scan.alive_fractions)
        last_s = 0.0
        for part in chain([Coincidences(scan.events, scan.delayeds)], more):
            if may_go_on and part.prompts.time_s is not None:
                last_s = max(last_s, float(part.prompts.time_s.max(initial=0)))
            for name, events in zip(("events", "delayeds"), part, strict=True):
                if events is not None:
                    for _, chunk in chunks_of(events) if len(events) else [(None, events)]:
                        _append_events(file.require_group(name), chunk)
        duration_s = scan.duration_s
        if may_go_on:
            duration_s = duration_up_to(last_s, len(file["events/time_s"])) if "time_s" in file["events"] else None
        if duration_s is not None:
            file.attrs["duration_s"] = duration_s
        if scan.attenuation_per_mm is not None:
            put(file, "attenuation_per_mm", scan.attenuation_per_mm.values)
            file["attenuation_per_mm"].attrs.update(asdict(scan.attenuation_per_mm.grid))


def _append_events(group: h5py.Group, events: Events) -> None:
    lines = {"start": events.start, "end": events.end} if events.crystals is None else {"crystals": events.crystals}
    columns = lines | columns_of(events)
    if len(group) and not len(events):
        return
    if len(group) and group.keys() != columns.keys():
        raise InputError("the tables differ in their columns, so they cannot be joined")
    for name, column in columns.items():
        if name not in group:
            put(group, name, column, growing=True)
        else:
            dataset = group[name]
            dataset.resize(len(dataset) + len(events), axis=0)
            dataset[-len(events) :] = column


def write_streamed_scan(path: PathLike, parts: Iterable[Coincidences], progress: bool, **model: Any) -> tuple[int, int]:
    """Stream events into a scan file whose other fields are `model`. Returns the numbers of prompts and delayeds."""
    totals = [0, 0]

    def counted() -> Iterator[Coincidences]:
        for part in parts:
            totals[0] += math.ceil(count_of(part.prompts))
            totals[1] += math.ceil(count_of(part.delayeds)) if part.delayeds else 0
            bar.update(sum(totals) - bar.n)
            yield part
        if not totals[0]:
            raise InputError("no prompt coincidence is left to write")

    with progress_bar("writing", None, progress, "event") as bar:
        first = next(stream := counted())
        scan = Scan(events=first.prompts, delayeds=first.delayeds, **model)
        is_timed_here = scan.timed_by is not None and scan.events.features is not None
        more = (_timed_like(scan, part) for part in stream) if is_timed_here else stream
        write_scan(path, scan, more, may_go_on=model.get("duration_s") is None)
    return totals[0], totals[1]


def _timed_like(scan: Scan, part: Coincidences) -> Coincidences:
    delayeds = part.delayeds and labelled_by_features(scan.classes, part.delayeds)
    return Coincidences(timed_by_features(scan.classes, part.prompts) if part.prompts else part.prompts, delayeds)


def read_scan(path: PathLike, rows: slice = slice(None)) -> Scan:
    """The scan with these `rows` of its prompts, and the delayeds of the same stretch. No others are read."""
    with opening(path, _KIND, VERSION) as file:
        prompts = len(file["events"].get("tof_mm", ()))
        stretch = (rows.indices(prompts)[0] / prompts, rows.indices(prompts)[1] / prompts) if prompts else (0.0, 1.0)
        scanner = read_scanner(file["scanner"])
        classes, confusion = classes_from_dict(json.loads(file["classes"][()]))
        attenuation = get_optional(file, "attenuation_per_mm", limits.MAX_VOXELS)
        return Scan(
            events=_read_events(path, file["events"], scanner, stretch),
            classes=classes,
            scanner=scanner,
            grid=_read_grid(file["grid"]),
            attenuation_per_mm=None
            if attenuation is None
            else Image(attenuation, _read_grid(file["attenuation_per_mm"])),
            calibration=file.attrs.get("calibration", 1.0),
            confusion=confusion,
            description=text(file.attrs.get("description", "")),
            delayeds=_read_events(path, file["delayeds"], scanner, stretch) if "delayeds" in file else None,
            corrections=Corrections(**json.loads(file.attrs["corrections"])) if "corrections" in file.attrs else None,
            isotope=Isotope(**json.loads(file.attrs["isotope"])) if "isotope" in file.attrs else None,
            duration_s=file.attrs.get("duration_s"),
            intervals_s=get(file, "intervals_s", _MAX_VALUES).tolist() if "intervals_s" in file else None,
            timed_by=None if classes[0].from_features is None else classes,
            is_scatter_free=bool(file.attrs.get("is_scatter_free")),
            alive_fractions=get_optional(file, "alive_fractions", _MAX_VALUES),
        )


def _read_grid(node: h5py.HLObject) -> ImageGrid:
    position = text(node.attrs.get("patient_position", HEAD_FIRST_SUPINE))
    return ImageGrid(
        tuple(node.attrs["shape"]), tuple(node.attrs["voxel_size"]), tuple(node.attrs["centre_mm"]), position
    )


def _read_events(path: PathLike, group: h5py.Group, scanner: Scanner, stretch: tuple[float, float]) -> Events:
    """A large scan stays in its file."""
    size = len(group.get("tof_mm", ()))
    if stretch != (0, 1) or size <= limits.EVENTS_PER_BLOCK or not CAN_STAY_IN_FILE:
        return events_from(group, scanner.positions_mm, lambda name: get(group, name, _MAX_VALUES, stretch))

    def no_rows(name: str) -> np.ndarray:
        values = get(group, name, _MAX_VALUES, (0, 0))
        if len(group[name]) != size:
            raise InputError(f"{group[name].name} has {len(group[name]):,} rows, but tof_mm has {size:,}")
        return values

    get(group, "tof_mm", _MAX_VALUES, (0, 0))
    limits.check_limit("events", size, limits.MAX_STORED_EVENTS)
    events_from(group, scanner.positions_mm, no_rows)
    source = FileColumns(path, group.name, scanner.positions_mm, partial(opening, kind=_KIND, version=VERSION))
    return StoredEvents(source, size)
