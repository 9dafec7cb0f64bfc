"""What is measured of each hit, on its way through tables, scan files and classes files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.model.hit_timing import Grades
from multitof.support import limits
from tests import scenes
from tests.forward.test_own_kernels import rise_time_scan
from tests.support import relative_error

TABLE = """crystal1,crystal2,dt,delayed,rise_time1,rise_time2
1500,1596,100,0,1.0,2.0
1501,1596,-50,0,1.2,1.2
7,99,0,1,3,1
"""
CONVERT = ("convert", "a.csv", "--scanner", "small", "--time-unit", "ps", "--time-sign", "t1-t2", "--out", "raw.h5")


def test_a_table_keeps_its_features_and_its_times_without_a_kernel(cli):
    Path("a.csv").write_text(TABLE)
    cli(*CONVERT, "--features", "rise_time")
    scan = mt.load("raw.h5")
    assert scan.events.features["rise_time"] == pytest.approx(np.array([[1, 2], [1.2, 1.2]]))
    assert scan.delayeds.features["rise_time"].tolist() == [[3, 1]]
    assert scan.events.tof_mm == pytest.approx([14.99, -7.49], abs=0.01)
    assert "feature rise_time" in cli("info", "raw.h5") and "run multitof calibrate" in cli("reconstruct", "raw.h5")


def test_a_classes_file_times_a_later_table_or_scan(cli):
    Path("a.csv").write_text(TABLE)
    cli(*CONVERT, "--classes", "rise_time")
    converted = mt.load("raw.h5").events
    cli(*CONVERT, "--features", "rise_time")
    for events in (converted, mt.load("raw.h5", classes=mt.load_classes("rise_time")[0]).events):
        assert events.shift_ps == pytest.approx([35 - 195, 0], abs=0.01)
        assert events.fwhm_ps[1] / events.fwhm_ps[0] == pytest.approx(
            np.exp(-0.4) / np.mean(np.exp([-1.3, 0.5])) ** 0.5
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("1.2,1.2", "nan,1.2", "column 'rise_time1': 'nan' is not a finite"), ("rise_time2", "other", "'rise_time2'")],
)
def test_a_bad_feature_is_refused_by_name(cli, old, new, message):
    Path("a.csv").write_text(TABLE.replace(old, new))
    assert message in cli(*CONVERT, "--features", "rise_time", status=1) and not Path("raw.h5").exists()


def test_a_feature_that_is_missing_or_in_another_unit_is_refused_by_name():
    scan, classes = rise_time_scan(), mt.load_classes("rise_time")[0]
    rise_ns, bare = scan.events.features["rise_time"], replace(scan, classes=[mt.TimingClass(None)])
    for features, message in (
        ({"tot": rise_ns}, "needs the feature rise_time"),
        ({"rise_time": 1e3 * rise_ns}, "rise_time outside"),
    ):
        with pytest.raises(mt.InputError, match=message):
            replace(bare, events=bare.events.replace(features=features), classes=classes)
    with pytest.raises(mt.InputError, match="rise_time"):
        scan.events.replace(features={"rise_time": rise_ns * np.nan})


def test_grades_label_a_table_and_leave_the_hardwares_labels(cli):
    rule = Grades("rise_time", [1.5])
    mt.save_classes("grades.toml", [mt.TimingClass(mt.GaussianKernel(300), from_features=rule)] * 4)
    Path("a.csv").write_text(TABLE)
    cli(*CONVERT, "--classes", "grades.toml")
    assert mt.load("raw.h5").events.label.tolist() == [1, 0] and mt.load("raw.h5").delayeds.label.tolist() == [2]
    Path("a.csv").write_text("crystal1,crystal2,dt,label\n1500,1596,100,3\n")
    cli(*CONVERT, "--classes", "grades.toml")
    assert mt.load("raw.h5").events.label.tolist() == [3]


@pytest.mark.parametrize("stays_in_file", [False, True])
def test_a_scan_file_keeps_it_all(tmp_path, monkeypatch, stays_in_file):
    mt.save(path := tmp_path / "scan.h5", scan := rise_time_scan())
    monkeypatch.setattr(limits, "EVENTS_PER_BLOCK", 25_000 if stays_in_file else 10**6)
    for loaded in (mt.load(path), mt.load(path, classes=scan.classes)):
        assert loaded.classes == scan.classes
        for name in ("feature_table", "shift_ps", "fwhm_ps"):
            assert np.array_equal(getattr(loaded.events, name), getattr(scan.events, name))
    images = (mt.reconstruct(each, iterations=2, check=False).image for each in (scan, mt.load(path)))
    assert relative_error(*images) < 2e-3
    assert mt.load(path, classes=[mt.TimingClass(mt.GaussianKernel(300))]).events.fwhm_ps is None


def test_own_kernels_go_through_a_table_and_into_sinograms(cli):
    mt.save("scan.h5", scan := rise_time_scan())
    mt.save_scanner("tiny.toml", scenes.scanner())
    cli("convert", "scan.h5", "--out", "a.csv")
    cli(*CONVERT, "--scanner", "tiny.toml", "--ctr", "300", "--features", "rise_time", "--no-check")
    for name in ("feature_table", "shift_ps", "fwhm_ps"):
        assert np.array_equal(getattr(mt.load("raw.h5").events, name), getattr(scan.events, name))
    assert "give --ctr" in cli("convert", "scan.h5", "--out", "scan.cdh", status=1)
    cli("convert", "scan.h5", "--ctr", "260", "--out", "scan.cdh")
    unshifted_mm = scan.events.tof_mm - scan.events.shift_ps * 0.149896
    assert np.abs(mt.load("scan.cdh").events.tof_mm) == pytest.approx(np.abs(unshifted_mm), abs=0.01)
