from dataclasses import replace

import h5py
import numpy as np
import pytest

import multitof as mt
from multitof.io.scan_file import read_scan
from multitof.model.events import COLUMNS
from multitof.simulation import simulate
from multitof.support.arrays import finite_array
from multitof.support.digest import digest
from tests import scenes


@pytest.fixture
def path(tmp_path):
    mt.save(path := tmp_path / "scan.h5", scenes.scan(2000))
    return path


def test_everything_survives_a_round_trip(tmp_path):
    classes = [
        *mt.load_classes("bgo")[0][:3],
        mt.TimingClass(mt.HistogramKernel([-9, 0, 80], [1, 2]), 0.36, 'é"\n=1', tof_bin_mm=2),
    ]
    scan = simulate(
        scenes.phantom(), scenes.scanner(), classes, events=500, randoms_fraction=0.2, confusion=np.eye(4)[::-1]
    )
    coordinates = mt.Events(scan.events.start, scan.events.end, scan.events.tof_mm, counts=scan.events.label)
    for original in (
        scan,
        replace(scan, events=coordinates, attenuation_per_mm=None),
        replace(scan, events=scan.events[:0]),
    ):
        mt.save(tmp_path / "scan.h5", original)
        assert digest(mt.load(tmp_path / "scan.h5")) == digest(original)


def test_other_kernels_leave_the_rest_of_the_classes_alone(path):
    kernels = [mt.LaplaceKernel(90), mt.GaussianKernel(300)]
    classes = mt.load(path, classes=[mt.TimingClass(kernel) for kernel in kernels]).classes
    assert list(classes) == [replace(item, kernel=k) for item, k in zip(scenes.classes(), kernels, strict=True)]


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(mt.InputError, match=r"scan\.h5: is truncated"):
        mt.load(path)


def test_a_flipped_bit_in_the_events_is_noticed(path):
    with h5py.File(path) as file:
        offset = file["events/tof_mm"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[offset] ^= 1
    path.write_bytes(content)
    with pytest.raises(mt.InputError, match="damaged"):
        mt.load(path)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.attrs.update(version=5), "version 5"),
        (lambda file: file.attrs.pop("format"), "not a multitof scan"),
        (lambda file: file.pop("events/tof_mm"), "/events/tof_mm is missing"),
        (lambda file: file["events/tof_mm"].resize((10**12,)), "limit"),
        (lambda file: file["events/tof_mm"].resize((10**9,)), "does not hold"),
        (lambda file: file["events/crystals"].__setitem__(3, 768), r"crystals\[3, 0\] is 768"),
        (lambda file: file["events/label"].__setitem__(3, 9), "label 9 is unknown"),
        (lambda file: file["events/tof_mm"].__setitem__(3, np.nan), r"tof_mm\[3\] is nan"),
    ],
)
def test_bad_content_names_the_file_and_the_field(path, damage, cause):
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(mt.InputError, match=f"scan.h5: .*{cause}"):
        mt.load(path)


def test_chunks_of_a_file_join_into_the_whole_scan(tmp_path):
    scan = simulate(
        scenes.phantom(), scenes.scanner(), scenes.classes(), events=1000, randoms_fraction=0.3, delayeds=True
    )
    mt.save(tmp_path / "scan.h5", scan)
    parts = [read_scan(tmp_path / "scan.h5", slice(first, first + 333)) for first in range(0, len(scan.events), 333)]
    assert len(parts[1].events) == 333
    for name in ("events", "delayeds"):
        joined = np.concatenate([getattr(part, name).tof_mm for part in parts])
        np.testing.assert_array_equal(joined, getattr(scan, name).tof_mm)


def test_a_column_that_joins_the_schema_is_selected_stored_and_hashed(tmp_path, monkeypatch):
    plain = scenes.scan(2000)
    before = digest(plain.events)
    monkeypatch.setitem(COLUMNS, "time_s", finite_array)
    events = mt.Events.from_crystals(
        plain.scanner.positions_mm, plain.events.crystals, plain.events.tof_mm, plain.events.label
    )
    timed = events.replace(time_s=np.arange(2000))
    mt.save(tmp_path / "scan.h5", replace(plain, events=timed))
    assert mt.load(tmp_path / "scan.h5").events[5:8].time_s.tolist() == [5, 6, 7]
    assert digest(events) == before != digest(timed)
