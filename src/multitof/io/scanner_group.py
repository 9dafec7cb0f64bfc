"""A scanner as a group of an HDF5 file."""

import json
from dataclasses import asdict, fields
from typing import Any

import h5py
import numpy as np

from multitof.geometry.boxes import CrystalBoxes
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.scanner import Scanner
from multitof.io.hdf5 import get, get_optional, put, text
from multitof.support.limits import MAX_CRYSTALS, MAX_PAIR_TABLE_VALUES

_ARRAYS = ("positions_mm", "efficiencies", "module", "module_pairs")
_OPTIONAL_ARRAYS = (
    "pair_tables",
    "faces_mm2",
    "module_type",
    "channel_ids",
    "radial_factors",
    "oblique_factors",
    "class_factors",
)
_SETTINGS = (
    "max_ring_difference",
    "energy_window_kev",
    "energy_resolution",
    "absolute_scale",
    "dead_time_s",
    "scale_rates_per_s",
)


def write_scanner(group: h5py.Group, scanner: Scanner) -> None:
    group.attrs["name"] = scanner.name
    if scanner.layout is not None:
        group.attrs["layout"] = json.dumps(asdict(scanner.layout), default=lambda number: number.item())
    group.attrs.update({name: value for name in _SETTINGS if (value := getattr(scanner, name)) is not None})
    for name in _ARRAYS + _OPTIONAL_ARRAYS:
        put(group, name, getattr(scanner, name))
    if scanner.boxes is not None:
        for name, array in vars(scanner.boxes).items():
            put(group.require_group("boxes"), name, array)


def read_scanner(group: h5py.Group) -> Scanner:
    arrays: dict[str, Any] = {name: get(group, name, MAX_PAIR_TABLE_VALUES) for name in _ARRAYS}
    arrays |= {name: get_optional(group, name, MAX_PAIR_TABLE_VALUES) for name in _OPTIONAL_ARRAYS}
    layout = ModuleLayout(**json.loads(group.attrs["layout"])) if "layout" in group.attrs else None
    if "boxes" in group:
        arrays["boxes"] = CrystalBoxes(*(get(group["boxes"], f.name, 3 * MAX_CRYSTALS) for f in fields(CrystalBoxes)))
    settings = {name: np.asarray(group.attrs[name]).tolist() for name in _SETTINGS if name in group.attrs}
    return Scanner(name=text(group.attrs.get("name", "")), layout=layout, **arrays, **settings)
