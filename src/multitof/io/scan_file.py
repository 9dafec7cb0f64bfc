"""The HDF5 scan file. docs/formats.md describes it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields
from itertools import chain
from typing import Any

import h5py
import numpy as np

from multitof.errors import InputError
from multitof.geometry.boxes import CrystalBoxes
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.patient import HEAD_FIRST_SUPINE
from multitof.geometry.scanner import Scanner
from multitof.io.classes_file import classes_from_dict, classes_to_dict
from multitof.io.hdf5 import creating, get, get_optional, opening, put, text
from multitof.model.events import COLUMNS, Coincidences, Events, columns_of
from multitof.model.scan import Corrections, Scan
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_CRYSTALS, MAX_EVENTS, MAX_PAIR_TABLE_VALUES, MAX_VOXELS
from multitof.support.progress import progress_bar

_KIND, VERSION = "multitof scan", 2
_SCANNER_ARRAYS = ("positions_mm", "efficiencies", "module", "module_pairs")
_OPTIONAL_SCANNER_ARRAYS = ("pair_tables", "faces_mm2", "module_type")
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
    lines = {"start": events.start, "end": events.end} if events.crystals is None else {"crystals": events.crystals}
    columns = lines | columns_of(events)
    if len(group) and group.keys() != columns.keys():
        raise InputError("the tables differ in their columns, so they cannot be joined")
    for name, column in columns.items():
        if name not in group:
            put(group, name, column, growing=True)
        elif len(events):
            dataset = group[name]
            dataset.resize(len(dataset) + len(events), axis=0)
            dataset[-len(events) :] = column


def write_streamed_scan(path: PathLike, parts: Iterable[Coincidences], progress: bool, **model: Any) -> tuple[int, int]:
    """Stream events into a scan file whose other fields are `model`. Returns the numbers of prompts and delayeds."""
    totals = [0, 0]

    def counted() -> Iterator[Coincidences]:
        for part in parts:
            totals[0] += len(part.prompts)
            totals[1] += len(part.delayeds or ())
            bar.update(sum(totals) - bar.n)
            yield part
        if not totals[0]:
            raise InputError("no prompt coincidence is left to write")

    with progress_bar("converting", None, progress, "event") as bar:
        first = next(stream := counted())
        write_scan(path, Scan(events=first.prompts, delayeds=first.delayeds, **model), stream)
    return totals[0], totals[1]


def read_scan(path: PathLike, rows: slice = slice(None)) -> Scan:
    """The scan with these `rows` of its prompts, and the delayeds of the same stretch. No others are read."""
    with opening(path, _KIND, VERSION) as file:
        prompts = len(file["events"].get("tof_mm", ()))
        stretch = (rows.indices(prompts)[0] / prompts, rows.indices(prompts)[1] / prompts) if prompts else (0.0, 1.0)
        scanner = _read_scanner(file["scanner"])
        classes, confusion = classes_from_dict(json.loads(file["classes"][()]))
        attenuation = get_optional(file, "attenuation_per_mm", MAX_VOXELS)
        return Scan(
            events=_read_events(file["events"], scanner, stretch),
            classes=classes,
            scanner=scanner,
            grid=_read_grid(file["grid"]),
            attenuation_per_mm=None
            if attenuation is None
            else Image(attenuation, _read_grid(file["attenuation_per_mm"])),
            calibration=file.attrs.get("calibration", 1.0),
            confusion=confusion,
            description=text(file.attrs.get("description", "")),
            delayeds=_read_events(file["delayeds"], scanner, stretch) if "delayeds" in file else None,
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


def _read_events(group: h5py.Group, scanner: Scanner, stretch: tuple[float, float]) -> Events:
    def column(name: str, width: int = 1) -> np.ndarray:
        return get(group, name, width * MAX_EVENTS, stretch)

    if "crystals" in group:
        events = Events.from_crystals(scanner.positions_mm, column("crystals", 2), column("tof_mm"))
    else:
        events = Events(column("start", 3), column("end", 3), column("tof_mm"))
    return events.replace(**{name: column(name) for name in COLUMNS if name in group and name != "tof_mm"})
