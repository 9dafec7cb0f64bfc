"""The HDF5 scan file. docs/formats.md describes it."""

import json
from collections.abc import Iterable
from dataclasses import asdict, fields
from itertools import chain
from typing import Any

import h5py
import numpy as np

from multitof.geometry.boxes import CrystalBoxes
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.patient import HEAD_FIRST_SUPINE
from multitof.geometry.scanner import Scanner
from multitof.io.classes_file import classes_from_dict, classes_to_dict
from multitof.io.hdf5 import creating, get, get_optional, opening, put, text
from multitof.model.events import Coincidences, Events
from multitof.model.scan import Corrections, Scan
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_CRYSTALS, MAX_EVENTS, MAX_PAIR_TABLE_VALUES, MAX_VOXELS

_KIND, VERSION = "multitof scan", 2
_SCANNER_ARRAYS = ("positions_mm", "efficiencies", "module", "module_pairs")
_OPTIONAL_SCANNER_ARRAYS = ("pair_tables", "faces_mm2", "module_type")
_OPTIONAL_EVENT_ARRAYS = ("label", "counts", "background", "class_background")
_SCANNER_SETTINGS = ("max_ring_difference", "energy_window_kev", "energy_resolution")


def write_scan(path: PathLike, scan: Scan, more: Iterable[Coincidences] = ()) -> None:
    """`more` are streamed in behind the scan's own, and have the same columns."""
    with creating(path, _KIND, VERSION) as file:
        file.attrs.update(calibration=scan.calibration, description=scan.description)
        file["classes"] = json.dumps(classes_to_dict(scan.classes, scan.confusion))
        file.create_group("grid").attrs.update(asdict(scan.grid))
        if scan.corrections is not None:
            file.attrs["corrections"] = json.dumps(asdict(scan.corrections))
        _write_scanner(file.create_group("scanner"), scan.scanner)
        for part in chain([Coincidences(scan.events, scan.delayeds)], more):
            for name, events in zip(("events", "delayeds"), part, strict=True):
                if events is not None:
                    _append_events(file.require_group(name), events)
        if scan.attenuation_per_mm is not None:
            put(file, "attenuation_per_mm", scan.attenuation_per_mm.values)
            file["attenuation_per_mm"].attrs.update(asdict(scan.attenuation_per_mm.grid))


def _write_scanner(group: h5py.Group, scanner: Scanner) -> None:
    group.attrs["name"] = scanner.name
    if scanner.layout is not None:
        group.attrs["layout"] = json.dumps(asdict(scanner.layout), default=lambda number: number.item())
    group.attrs.update({name: value for name in _SCANNER_SETTINGS if (value := getattr(scanner, name)) is not None})
    for name in _SCANNER_ARRAYS + _OPTIONAL_SCANNER_ARRAYS:
        put(group, name, getattr(scanner, name))
    if scanner.boxes is not None:
        for name, array in vars(scanner.boxes).items():
            put(group.require_group("boxes"), name, array)


def _append_events(group: h5py.Group, events: Events) -> None:
    for name in (*(("start", "end") if events.crystals is None else ("crystals",)), "tof_mm", *_OPTIONAL_EVENT_ARRAYS):
        if name not in group:
            put(group, name, getattr(events, name), growing=True)
        elif len(events):
            dataset = group[name]
            dataset.resize(len(dataset) + len(events), axis=0)
            dataset[-len(events) :] = getattr(events, name)


def read_scan(path: PathLike, most_events: int = MAX_EVENTS) -> Scan:
    """Of a longer scan, it reads the first `most_events`, and the same share of the delayeds."""
    with opening(path, _KIND, VERSION) as file:
        share = min(1.0, most_events / max(len(file["events"].get("tof_mm", ())), 1))
        scanner = _read_scanner(file["scanner"])
        classes, confusion = classes_from_dict(json.loads(file["classes"][()]))
        attenuation = get_optional(file, "attenuation_per_mm", MAX_VOXELS)
        return Scan(
            events=_read_events(file["events"], scanner, share),
            classes=classes,
            scanner=scanner,
            grid=_read_grid(file["grid"]),
            attenuation_per_mm=None
            if attenuation is None
            else Image(attenuation, _read_grid(file["attenuation_per_mm"])),
            calibration=file.attrs.get("calibration", 1.0),
            confusion=confusion,
            description=text(file.attrs.get("description", "")),
            delayeds=_read_events(file["delayeds"], scanner, share) if "delayeds" in file else None,
            corrections=Corrections(**json.loads(file.attrs["corrections"])) if "corrections" in file.attrs else None,
        )


def _read_grid(node: h5py.HLObject) -> ImageGrid:
    position = text(node.attrs.get("patient_position", HEAD_FIRST_SUPINE))
    return ImageGrid(
        tuple(node.attrs["shape"]), tuple(node.attrs["voxel_size"]), tuple(node.attrs["centre_mm"]), position
    )


def _read_scanner(group: h5py.Group) -> Scanner:
    arrays: dict[str, Any] = {name: get(group, name, MAX_PAIR_TABLE_VALUES) for name in _SCANNER_ARRAYS}
    arrays |= {name: get_optional(group, name, MAX_PAIR_TABLE_VALUES) for name in _OPTIONAL_SCANNER_ARRAYS}
    layout = ModuleLayout(**json.loads(group.attrs["layout"])) if "layout" in group.attrs else None
    if "boxes" in group:
        arrays["boxes"] = CrystalBoxes(*(get(group["boxes"], f.name, 3 * MAX_CRYSTALS) for f in fields(CrystalBoxes)))
    settings = {name: np.asarray(group.attrs[name]).tolist() for name in _SCANNER_SETTINGS if name in group.attrs}
    return Scanner(name=text(group.attrs.get("name", "")), layout=layout, **arrays, **settings)


def _read_events(group: h5py.Group, scanner: Scanner, share: float) -> Events:
    def column(name: str, width: int = 1) -> np.ndarray:
        return get(group, name, width * MAX_EVENTS, share)

    columns = {name: column(name) for name in _OPTIONAL_EVENT_ARRAYS if name in group}
    if "crystals" in group:
        return Events.from_crystals(scanner.positions_mm, column("crystals", 2), column("tof_mm"), **columns)
    return Events(column("start", 3), column("end", 3), column("tof_mm"), **columns)
