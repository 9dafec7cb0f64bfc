"""Scans to export, and small files in CASToR's formats, packed field by field."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

import multitof as mt
from multitof.simulation import simulate
from tests import scenes
from tests.support import made_once

GEOM = """\
modality : PET
scanner name : RING  # Two layers, each of 8 rings.
description: A small one.
number of elements: 1024
number of layers: 2
scanner radius: 90,98
number of rsectors: 8,8
rsectors first angle: 10,10
number of rsectors axial: 2,2
rsector gap axial: 3,3
number of modules transaxial: 2,2
module gap transaxial: 2,2
number of submodules axial: 2,2
submodule gap axial: 1,1
number of crystals transaxial: 4,4
number of crystals axial: 2,2
crystal gap transaxial: 0.5,0.5
crystals size depth: 8,12
crystals size transaxial: 8,8
crystals size axial: 5,5
mean depth of interaction: 3,-1
min angle difference: 90.
rsectors nbZShift: 2
rsectors ZShift: 0,1.5
voxels number transaxial: 16
voxels number axial: 6
field of view transaxial: 112
field of view axial: 42
"""
HEADER = """\
Data filename: run.Cdf
Number of events: 3
Data mode: list-mode
Data type: PET
Start time (s): 10
Duration (s): 20
Scanner name: RING
Calibration factor: 4
Isotope: unknown
TOF information flag: 1
TOF resolution (ps): 300.5
List TOF measurement range (ps): 4000
Coincidence kind flag: 1
Scatter correction flag: 1
Random correction flag: 1
"""
# The time in ms, kind, scatter, randoms, TOF in ps, and two crystals.
ROWS = [(10_000, 1, 0.5, 0, 100, 0, 32), (15_500, 2, 0, 300, -200, 40, 7), (29_999, 4, 0.25, 600, 0, 513, 33)]


def write_run(folder, header=HEADER, geom=GEOM, rows=ROWS, layout="<IBfffII"):
    Path(folder, "RING.geom").write_text(geom)
    Path(folder, "run.Cdf").write_bytes(b"".join(struct.pack(layout, *row) for row in rows))
    Path(folder, "run.Cdh").write_text(header)
    return Path(folder, "run.Cdh")


def with_randoms(classes, events=20_000, **options):
    """Each event has its exact randoms, and an efficiency and attenuation of its own."""
    scanner = replace(scenes.scanner(), energy_window_kev=(350, 650), energy_resolution=0.15)
    return simulate(scenes.phantom(), scanner, classes, events=events, randoms_fraction=0.3, **options)


@made_once
def two_classes():
    """With times, and with shifts and offsets, which CASToR lacks."""
    offsets_ps = np.random.default_rng(0).normal(0, 100, 768)
    common = {"tof_window_mm": (-150, 150), "crystal_offsets_ps": offsets_ps}
    fast = mt.TimingClass(mt.GaussianKernel(150, 80), 0.4, "fäst: #1\nDuration (s): 5", **common)
    slow = mt.TimingClass(mt.GaussianKernel(400), 0.6, "slow", tof_bin_mm=0.5, **common)
    return with_randoms([fast, slow], duration_s=600.3, isotope="C-11")


def only(scan, label):
    """One class of a scan, as a scan of the same activity."""
    events, item = scan.events[scan.events.label == label], scan.classes[label]
    events = events.replace(label=None, background=events.background * item.fraction)
    classes = [replace(item, fraction=None)]
    return replace(scan, events=events, classes=classes, calibration=scan.calibration * item.fraction)


def mlem(scan, algorithm="decomp-mlem", iterations=8):
    start = np.ones(scan.grid.shape)
    return mt.reconstruct(scan, algorithm, iterations, initial=start, check=False).image
