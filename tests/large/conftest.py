"""Blocks are made small, so that a small scan takes the ways of a large one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.likelihood import storage
from multitof.simulation import simulate
from multitof.support import limits
from tests import scenes


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(limits, "EVENTS_PER_BLOCK", 9000)


@pytest.fixture
def spill(monkeypatch):
    """Call it to leave no memory for the rays."""
    return lambda: monkeypatch.setattr(storage, "comfortable_bytes", lambda: 0)


@cache
def raw_scan():
    scanner = replace(scenes.scanner(), energy_window_kev=(425, 650), energy_resolution=0.12)
    options = {"events": 26_000, "scatter": True, "randoms_fraction": 0.3, "delayeds": True}
    scan = simulate(scenes.phantom(), scanner, scenes.classes(), **options)
    time_s = np.random.default_rng(0).uniform(0, 60, len(scan.events))
    return replace(scan, events=scan.events.replace(time_s=time_s))


@cache
def weighted_scan():
    """With a count and a background for each event."""
    scan = simulate(scenes.phantom(), scenes.scanner(), scenes.classes(), events=22_000, randoms_fraction=0.1)
    return replace(scan, events=scan.events.replace(counts=np.random.default_rng(0).integers(4, size=len(scan.events))))


@pytest.fixture
def stored(tmp_path):
    def through_a_file(scan, name="scan.h5"):
        mt.save(tmp_path / name, scan)
        return mt.load(tmp_path / name)

    return through_a_file
