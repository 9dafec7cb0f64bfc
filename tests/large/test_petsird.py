import tempfile
from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.io import scratch_scan
from multitof.model.events import columns_of
from multitof.model.stored_events import is_stored
from multitof.simulation import simulate
from tests import scenes

pytest.importorskip("petsird")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    classes = [replace(item, tof_window_mm=(-300, 300)) for item in scenes.classes()]
    scan = simulate(scenes.phantom(), scenes.scanner(), classes, events=12_000, randoms_fraction=0.2, delayeds=True)
    rng = np.random.default_rng(0)
    prompts, delayeds = (each.replace(time_s=rng.uniform(0, 0.1, len(each))) for each in (scan.events, scan.delayeds))
    with pytest.warns(mt.MultitofWarning, match="does not keep"):
        mt.save(
            path := tmp_path_factory.mktemp("large") / "a.petsird", replace(scan, events=prompts, delayeds=delayeds)
        )
    return path


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_a_file_that_does_not_fit_gives_the_same_scan_and_leaves_nothing(path, scratch, monkeypatch):
    held = mt.load(path)
    monkeypatch.setattr(scratch_scan, "available_bytes", lambda: 1e5)
    stored = mt.load(path)
    assert is_stored(stored.events) and not is_stored(held.events) and not list(scratch.iterdir())
    assert stored.classes == held.classes and stored.duration_s == held.duration_s
    for one, other in ((stored.events[:], held.events), (stored.delayeds[:], held.delayeds)):
        np.testing.assert_array_equal(one.crystals, other.crystals)
        np.testing.assert_equal(columns_of(one), columns_of(other))


def test_a_cap_keeps_it_out_of_memory(cli, path, monkeypatch):
    saved = []
    monkeypatch.setattr("multitof.cli.convert.save", lambda _, scan: saved.append(is_stored(scan.events)))
    cli("convert", path, "--out", "a.h5", "--memory", "1GB")
    cli("convert", path, "--out", "a.h5")
    assert saved == [True, False]


def test_damage_behind_what_was_put_aside_is_named_and_leaves_nothing(path, scratch, monkeypatch, tmp_path):
    (cut := tmp_path / "cut.petsird").write_bytes(path.read_bytes()[:-2000])
    monkeypatch.setattr(scratch_scan, "available_bytes", lambda: 1e5)
    with pytest.raises(mt.InputError, match=r"cut\.petsird: is truncated"):
        mt.load(cut)
    assert not list(scratch.iterdir())
