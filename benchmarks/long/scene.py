"""A uniform body in the scanner `long`: 25 % of its events have 70 ps, and the rest 400 ps."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from common import two_class_scan

import multitof
from multitof.simulation import Phantom

EVENTS = 100_000_000
HALF_AXES_MM = (150, 100, 300)


def grid_of(voxel_mm):
    """The scanner's own extent."""
    return multitof.ImageGrid([round(mm / voxel_mm) for mm in (720, 608, 608)], (voxel_mm,) * 3)


def body_voxels(grid, margin_mm=0, centre_mm=(0, 0, 0)):
    """An elliptic cylinder."""
    z, y, x = (axis - mm for axis, mm in zip(np.ix_(*grid.axes_mm()), centre_mm[::-1], strict=True))
    wide, thick, long = np.subtract(HALF_AXES_MM, margin_mm)
    return (np.hypot(x / wide, y / thick) < 1) & (np.abs(z) < long)


def phantom():
    inside = body_voxels(grid := grid_of(4))
    return Phantom(multitof.Image(inside, grid), multitof.Image(0.0096 * inside, grid))


def _mirrored(scan):
    """The body and the scanner are symmetric, so each event stands for eight. They come one mirror after another."""
    events, scanner = scan.events, scan.scanner
    images = [scanner.nearest_crystals(scanner.positions_mm * signs) for signs in product((1, -1), repeat=3)]
    crystals = np.concatenate([image[events.crystals] for image in images])
    columns = (np.tile(column, 8) for column in (events.tof_mm, events.label))
    events = multitof.Events.from_crystals(scanner.positions_mm, crystals, *columns)
    return replace(scan, events=events, calibration=8 * scan.calibration)


def scan_file(folder, events=EVENTS):
    """It is simulated unless the folder holds it. Fewer events are the first of the whole scan's."""
    if not (path := Path(folder, f"long-{events}.h5")).exists():
        if events == EVENTS:
            scan = _mirrored(two_class_scan(phantom(), events / 8, scanner=multitof.load_scanner("long")))
        else:
            scan = multitof.load(scan_file(folder))
            scan = replace(scan, events=scan.events[:events], calibration=scan.calibration * events / EVENTS)
        multitof.save(path, scan)
    return path
