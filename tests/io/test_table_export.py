"""Events out as a plain table."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.io.tables import write
from multitof.model.events import columns_of
from multitof.simulation import simulate
from tests import scenes


def test_the_columns_mean_what_they_say(tmp_path):
    events = mt.Events([[100, 0, 1.5]], [[-100, 0.1, 0]], [-14.9896229], [1], counts=[3])
    mt.save(tmp_path / "x.csv", replace(scenes.scan(), events=events))
    [row] = csv.DictReader((tmp_path / "x.csv").read_text().splitlines())
    assert float(row.pop("dt")) == pytest.approx(-100)  # Nearer to detection 1, which thus came first.
    ends = {"x1": "100.0", "y1": "0.0", "z1": "1.5", "x2": "-100.0", "y2": "0.1", "z2": "0.0"}
    assert row == ends | {"label": "1", "counts": "3.0"}


def test_convert_reads_back_every_event(cli, monkeypatch):
    monkeypatch.setattr(write, "ROWS_PER_CHUNK", 300)
    options = {"events": 700, "randoms_fraction": 0.3, "delayeds": True, "duration_s": 60}
    scan = simulate(scenes.phantom(), scenes.scanner(), scenes.classes(), **options)
    amounts = np.random.default_rng(0).random(len(scan.events))
    events = scan.events.replace(background=amounts, class_background=amounts / 2, class_randoms=amounts / 3)
    mt.save("scan.h5", scan := replace(scan, events=events))
    mt.save_scanner("scanner.toml", scan.scanner)
    cli("convert", "scan.h5", "--out", "events.csv")
    assert len(Path("events.csv").read_text().splitlines()) == 1 + len(scan.events) + len(scan.delayeds)
    options = "--scanner scanner.toml --ctr 70,400 --time-unit ps --time-sign t1-t2 --duration 60 --no-check"
    cli("convert", "events.csv", "--out", "back.h5", *options.split())
    back = mt.load("back.h5")
    for read, written in ((back.events, scan.events), (back.delayeds, scan.delayeds)):
        assert np.array_equal(read.crystals, written.crystals)
        for name, column in columns_of(written).items():
            np.testing.assert_allclose(getattr(read, name), column, rtol=1e-6)
