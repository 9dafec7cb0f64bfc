"""CASToR's files, in and out. `test_castor_programs.py` holds them against CASToR itself."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.io.castor import records
from multitof.model.kernels import MM_PER_PS
from multitof.model.stored_events import is_stored
from tests import scenes
from tests.io import castor_files as files
from tests.io.as_saved import AS_SAVED
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CASTOR_CONFIG", raising=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("saved", AS_SAVED.values(), ids=AS_SAVED)
def test_each_field_is_read_however_the_text_was_saved(saved, monkeypatch):
    monkeypatch.setattr(records, "_RECORDS_PER_CHUNK", 2)
    for path, text in ((files.write_run("."), files.HEADER), (Path("RING.geom"), files.GEOM)):
        path.write_bytes(saved(text, "#"))
    scan = mt.load("run.Cdh")
    assert scan.events.crystals.tolist() == [[0, 32], [40, 7], [513, 33]]
    np.testing.assert_allclose(scan.events.tof_mm, [14.9896, -29.9792, 0], rtol=1e-5)
    np.testing.assert_allclose(scan.events.time_s, [10, 15.5, 29.999])
    np.testing.assert_allclose(scan.events.background, [10, 10.0069, 5 + 20.0138], rtol=1e-5)
    assert (scan.classes[0].kernel.fwhm_ps, scan.calibration, scan.intervals_s) == (300.5, 5, ((10, 30),))
    assert scan.grid == mt.ImageGrid((6, 16, 16), (7, 7, 7))
    # 3 mm into the first crystal: its sector is 69 mm wide, 45 mm long, and turned by 10°.
    x, y, z = scan.scanner.positions_mm[0]
    assert (*np.round([np.hypot(x, y), np.degrees(np.arctan2(x, y))], 2), z) == pytest.approx((97.87, -8.16, -20))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("events: 3", "events: 4", "'Number of events' is 4, of 25 bytes each, but run.Cdf has 75 bytes"),
        ("events: 3", "events: 1e15", "more than the limit"),
        ("Coincidence kind flag: 1", "", "of 24 bytes each"),
        ("run.Cdf", "gone.Cdf", "gone.Cdf is missing"),
        ("list-mode", "histogram", "'Data mode' is 'histogram'"),
        ("type: PET", "type: SPECT", "only PET"),
        ("Duration (s): 20", "", "'Duration (s)' is missing"),
        ("Start time (s): 10", "Start time (s): 99", "all events lie outside"),
        ("300.5", "300,5", "'TOF resolution (ps)' must be one number"),
        ("unknown", "Xx-1", "'Isotope'"),
        ("unknown", "F-18\nPer event TOF resolution flag: 1", "'Per event TOF resolution flag' is set"),
        ("unknown", "F-18\nMaximum number of lines per event: 2", "one pair of crystals"),
        ("Scatter corr", "Normalization corr", "add the line 'multitof norm: FILE.cdh'"),
        ("Scatter corr", "Attenuation corr", "give --attenuation"),
        ("name: RING", "name: OTHER", "set CASTOR_CONFIG"),
        ("elements: 1024", "elements: 1025", "RING.geom: 'number of elements' is 1,025, but its layers have 1,024"),
        ("rsectors: 8,8", "rsectors: 8", "RING.geom: 'number of rsectors' must be 2 numbers"),
        ("crystals axial: 2,2", "crystals axial: 2,2e12", "more than the limit"),
    ],
)
def test_an_inconsistent_header_gets_one_line(cli, old, new, cause):
    files.write_run(".", files.HEADER.replace(old, new), files.GEOM.replace(old, new))
    [line] = cli("convert", "run.Cdh", "--out", "x.h5", status=1).splitlines()
    assert "run.Cdh: " in line and cause in line


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [(6, 1024, "a crystal is past"), (2, -1, "its scatter is negative"), (4, np.nan, "its tof_ps is not finite")],
)
def test_a_damaged_record_is_named(field, value, cause):
    row = [*files.ROWS[2][:field], value, *files.ROWS[2][field + 1 :]]
    with pytest.raises(mt.InputError, match=f"run.Cdf: record 3: {cause}"):
        mt.load(files.write_run(".", rows=[*files.ROWS[:2], row]))


def test_events_outside_the_duration_are_left_out_and_one_time_is_no_clock():
    with pytest.warns(mt.MultitofWarning, match="1 events lie outside"):
        assert len(mt.load(files.write_run(".", files.HEADER.replace("(s): 20", "(s): 15"))).events) == 2
    assert mt.load(files.write_run(".", rows=[(0, *row[1:]) for row in files.ROWS])).events.time_s is None


def test_several_classes_come_back_with_their_model(cli):
    mt.save("scan.h5", scan := files.two_classes())
    assert "--ctr" in cli("convert", "scan.h5", "--out", "scan.cdh")
    cli("convert", "scan.cdh", "--out", "back.h5")
    back, events = mt.load("back.h5"), scan.events[np.argsort(scan.events.label, kind="stable")]
    assert np.array_equal(back.events.crystals, events.crystals) and np.array_equal(back.events.label, events.label)
    np.testing.assert_allclose(back.events.tof_mm, events.tof_mm, atol=1e-4)
    np.testing.assert_allclose(back.events.time_s, events.time_s, atol=1.1e-3)
    assert [item.kernel for item in back.classes] == [item.kernel for item in scan.classes]
    assert (back.duration_s, back.isotope, back.classes[0].name) == (600.3, scan.isotope, scan.classes[0].name)
    assert relative_error(files.mlem(back), files.mlem(scan)) < 1e-4


def test_a_large_scan_goes_out_and_in_a_part_at_a_time(monkeypatch):
    mt.save("scan.h5", scan := files.two_classes())
    mt.save("whole.cdh", scan)
    monkeypatch.setattr("multitof.support.limits.EVENTS_PER_BLOCK", 9000)
    monkeypatch.setattr("multitof.model.events._EVENTS_PER_CHUNK", 7000)
    monkeypatch.setattr("multitof.io.scratch_scan._SHARE_OF_FREE_MEMORY", 0)
    mt.save("parts.cdh", stored := mt.load("scan.h5"))
    back = mt.load("parts.cdh")
    assert is_stored(stored.events) and is_stored(back.events) and len(back.events) == len(scan.events)
    assert Path("parts_castor/class1.cdf").read_bytes() == Path("whole_castor/class1.cdf").read_bytes()


def test_castors_own_files_say_as_much_as_the_model(cli):
    mt.save("scan.cdh", scan := files.two_classes())
    Path("scan_castor/model.h5").unlink()
    expected = files.mlem(files.only(scan, 0))
    assert relative_error(files.mlem(mt.load("scan_castor/class0.cdh")), expected) < 5e-3
    mt.save_image("mu.nii", mt.Image(10 * scan.attenuation_per_mm.values, scan.attenuation_per_mm.grid))
    cli("convert", "scan_castor/class0.cdh", "--attenuation", "mu.nii", "--out", "mapped.h5")
    assert relative_error(files.mlem(mapped := mt.load("mapped.h5")), expected) < 5e-3
    assert np.corrcoef(mapped.scanner.efficiencies.T, scan.scanner.efficiencies.T)[0, 1] > 0.9


def test_classes_of_one_width_share_a_file_and_leave_no_stale_one(cli):
    scan = files.with_randoms(scenes.classes(), 3000, delayeds=True)
    mt.save("scan.h5", scan)
    cli("convert", "scan.h5", "--out", "scan.cdh")
    assert "run multitof correct" in cli("convert", "scan.h5", "--ctr", "300,300", "--out", "scan.cdh")
    assert not list(Path("scan_castor").glob("class*"))
    back = mt.load("scan.cdh")
    assert np.array_equal(back.events.crystals, scan.events.crystals) and len(back.delayeds) == len(scan.delayeds)
    assert (len(back.classes), back.events.time_s, back.duration_s) == (1, None, None)


def test_records_are_in_the_order_of_time_with_one_for_each_count():
    scanner = scenes.scanner()
    pairs, columns = [[0, 48], [1, 49], [2, 3], [3, 50]], {"counts": [1, 2, 1, 0], "time_s": [2, 0.0015, 1, 1]}
    events = mt.Events.from_crystals(scanner.positions_mm, pairs, np.array([100, -50, 0, 0]) * MM_PER_PS, **columns)
    classes = [mt.TimingClass(mt.GaussianKernel(300))]
    with pytest.warns(mt.MultitofWarning, match="1 events lie on dead crystals, on pairs that are not in coinc"):
        mt.save("x.cdh", mt.Scan(events=events, classes=classes, scanner=scanner, grid=scenes.GRID, duration_s=2))
    rows = np.array(list(struct.iter_unpack("<IffII", Path("x_castor/events.cdf").read_bytes())))
    np.testing.assert_allclose(rows[:, [0, 2, 3, 4]], [[1, -50, 1, 49], [1, -50, 1, 49], [1999, 100, 0, 48]], 1e-6)


def with_class(scan, kernel, **more):
    return replace(scan, events=scan.events.replace(label=None), classes=[mt.TimingClass(kernel, **more)])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda scan: with_class(scan, mt.LaplaceKernel(300)), "only Gaussian kernels; .* give --ctr 585"),
        (lambda scan: with_class(scan, mt.GaussianKernel(300), tof_window_mm=(-50, 50)), "tof_window_mm cuts off"),
        (lambda scan: replace(scan, events=scenes.random_events(np.random.default_rng(0), 9)), "have coordinates"),
        (lambda scan: replace(scan, events=scan.events.replace(counts=np.full(99, 0.5))), "not whole numbers"),
        (lambda scan: replace(scan, duration_s=5e6), "the duration in ms"),
    ],
)
def test_what_the_format_cannot_hold_is_refused_and_the_earlier_files_stay(change, cause):
    mt.save("x.cdh", scan := replace(scenes.scan(), events=scenes.scan().events[:99]))
    before = contents()
    with pytest.raises(mt.InputError, match=f"x.cdh: .*{cause}"):
        mt.save("x.cdh", change(scan))
    assert contents() == before


def test_no_input_or_foreign_file_is_replaced(cli):
    mt.save("x.cdh", replace(scenes.scan(), events=scenes.scan().events[:99]))
    Path("y_castor").mkdir()
    Path("y_castor/image.hdr").write_text("CASToR's result")
    before = contents()
    for source, out, cause in (
        ("x_castor/class0.cdh", "x.cdh", "is also an input"),
        ("x.cdh", "x_castor/model.h5", "is also an input"),
        ("x.cdh", "y.cdh", "holds 'image.hdr'"),
        ("x.cdh", "run #2.cdh", "cannot read a name with #"),
    ):
        assert cause in cli("convert", source, "--out", out, status=1)
    assert contents() == before
