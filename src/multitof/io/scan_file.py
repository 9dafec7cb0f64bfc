"""The HDF5 scan file. docs/formats.md describes it."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import h5py

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.scanner import Scanner
from multitof.io.classes_file import classes_from_dict, classes_to_dict
from multitof.io.hdf5 import creating, get, get_optional, opening, put, text
from multitof.model.events import Events
from multitof.model.scan import Scan
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_EVENTS, MAX_PAIR_TABLE_VALUES, MAX_VOXELS

_KIND, VERSION = "multitof scan", 1
_SCANNER_ARRAYS = ("positions_mm", "efficiencies", "module", "module_pairs")
_OPTIONAL_SCANNER_ARRAYS = ("pair_tables", "faces_mm2", "module_type")
_OPTIONAL_EVENT_ARRAYS = ("label", "counts", "background")


def write_scan(path: PathLike, scan: Scan, more_events: Iterable[Events] = ()) -> None:
    """`more_events` are streamed in behind the scan's own, and have the same columns."""
    with creating(path, _KIND, VERSION) as file:
        file.attrs.update(calibration=scan.calibration, description=scan.description)
        file["classes"] = json.dumps(classes_to_dict(scan.classes, scan.confusion))
        file.create_group("grid").attrs.update(asdict(scan.grid))
        scanner = file.create_group("scanner")
        scanner.attrs["name"] = scan.scanner.name
        if scan.scanner.layout is not None:
            scanner.attrs["layout"] = json.dumps(asdict(scan.scanner.layout), default=lambda number: number.item())
        for name in _SCANNER_ARRAYS + _OPTIONAL_SCANNER_ARRAYS:
            put(scanner, name, getattr(scan.scanner, name))
        events = file.create_group("events")
        line_arrays = ("start", "end") if scan.events.crystals is None else ("crystals",)
        for name in (*line_arrays, "tof_mm", *_OPTIONAL_EVENT_ARRAYS):
            put(events, name, getattr(scan.events, name), growing=True)
        for chunk in more_events:
            for name, dataset in events.items():
                dataset.resize(len(dataset) + len(chunk), axis=0)
                dataset[len(dataset) - len(chunk) :] = getattr(chunk, name)
        if scan.attenuation_per_mm is not None:
            put(file, "attenuation_per_mm", scan.attenuation_per_mm.values)
            file["attenuation_per_mm"].attrs.update(asdict(scan.attenuation_per_mm.grid))


def read_scan(path: PathLike) -> Scan:
    with opening(path, _KIND, VERSION) as file:
        scanner = _read_scanner(file["scanner"])
        classes, confusion = classes_from_dict(json.loads(file["classes"][()]))
        attenuation = get_optional(file, "attenuation_per_mm", MAX_VOXELS)
        return Scan(
            events=_read_events(file["events"], scanner),
            classes=classes,
            scanner=scanner,
            grid=_read_grid(file["grid"]),
            attenuation_per_mm=None
            if attenuation is None
            else Image(attenuation, _read_grid(file["attenuation_per_mm"])),
            calibration=file.attrs.get("calibration", 1.0),
            confusion=confusion,
            description=text(file.attrs.get("description", "")),
        )


def _read_grid(node: h5py.HLObject) -> ImageGrid:
    return ImageGrid(*(tuple(node.attrs[name]) for name in ("shape", "voxel_size", "centre_mm")))


def _read_scanner(group: h5py.Group) -> Scanner:
    arrays: dict[str, Any] = {name: get(group, name, MAX_PAIR_TABLE_VALUES) for name in _SCANNER_ARRAYS}
    arrays |= {name: get_optional(group, name, MAX_PAIR_TABLE_VALUES) for name in _OPTIONAL_SCANNER_ARRAYS}
    layout = ModuleLayout(**json.loads(group.attrs["layout"])) if "layout" in group.attrs else None
    return Scanner(name=text(group.attrs.get("name", "")), layout=layout, **arrays)


def _read_events(group: h5py.Group, scanner: Scanner) -> Events:
    columns = {name: get_optional(group, name, MAX_EVENTS) for name in _OPTIONAL_EVENT_ARRAYS}
    tof_mm = get(group, "tof_mm", MAX_EVENTS)
    if "crystals" in group:
        return Events.from_crystals(scanner.positions_mm, get(group, "crystals", 2 * MAX_EVENTS), tof_mm, **columns)
    return Events(get(group, "start", 3 * MAX_EVENTS), get(group, "end", 3 * MAX_EVENTS), tof_mm, **columns)
