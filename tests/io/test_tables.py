import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.model.kernels import MM_PER_PS
from tests import scenes
from tests.io.as_saved import AS_SAVED

TABLE = "crystal1,crystal2,dt,label\n0,100,12.5,0\n3071,1500,-300.25,1\n17,2000,0,1\n"
OPTIONS = ["--scanner", "small", "--ctr", "70,400", "--time-unit", "ps", "--time-sign", "t1-t2", "--out", "scan.h5"]
TYPED = {
    "upper case": TABLE.upper(),
    "title rows": "Run 7, detector dt tests\n\nexported;today\n" + TABLE,
    "semicolons and decimal commas": "sep=;\n" + TABLE.replace(",", ";").replace(".", ",") + ";;;\n",
    "quoted decimal commas": TABLE.replace("12.5", '"12,5"').replace("-300.25", '"\u2212300,25"'),
    "tabs": TABLE.replace(",", "\t"),
    "numpy.savetxt": "# " + TABLE.replace(",", "  ").replace("3071", "3.071e3"),
    "padding and a trailing delimiter": TABLE.replace(",", " , ").replace("\n", ",\n"),
    "class names": TABLE.replace(",0\n", ",Fast\n").replace(",1\n", ", slow\n"),
    "notes of several lines": TABLE[:26] + ",note\n" + TABLE[27:].replace("\n", ',"see #3,\nbelow"\n'),
    "a repeated header": TABLE.replace("17,", "crystal1,crystal2,dt,label\n17,"),
}


def assert_is_the_table():
    events = mt.load("scan.h5").events
    assert (events.crystals.tolist(), events.label.tolist()) == ([[0, 100], [3071, 1500], [17, 2000]], [0, 1, 1])
    np.testing.assert_allclose(events.tof_mm, np.array([12.5, -300.25, 0]) * MM_PER_PS, rtol=1e-6)


@pytest.mark.parametrize("name", [*AS_SAVED, *TYPED])
def test_csv_as_people_save_it(cli, name):
    Path("mes événements.CSV").write_bytes(AS_SAVED[name](TABLE, "#") if name in AS_SAVED else TYPED[name].encode())
    cli("convert", "mes événements.CSV", *OPTIONS)
    assert_is_the_table()


@pytest.mark.parametrize("suffix", ["npz", "parquet"])
def test_binary_tables_with_their_own_names_unit_and_sign(cli, suffix):
    columns = {
        "a": [0, 3071, 17],
        "b": [100, 1500, 2000],
        "delay": [-0.0125, 0.30025, 0],
        "label": ["fast", "slow", "slow"],
    }
    if suffix == "npz":
        np.savez_compressed("t.npz", **columns)
    else:
        pytest.importorskip("pyarrow.parquet").write_table(pytest.importorskip("pyarrow").table(columns), "t.parquet")
    names = ["--column", "crystal1=a", "--column", "crystal2=b", "--column", "dt=delay"]
    cli("convert", f"t.{suffix}", *OPTIONS, *names, "--time-unit", "ns", "--time-sign", "t2-t1")
    assert_is_the_table()
    Path(f"t.{suffix}").write_bytes(Path(f"t.{suffix}").read_bytes()[:-30])
    assert "truncated" in cli("convert", f"t.{suffix}", *OPTIONS, *names, status=1)


@pytest.mark.parametrize(("values", "fast_when"), [([40, 41, 90], "low"), ([40, 39, 2], "high")])
def test_a_threshold_assigns_the_classes(cli, values, fast_when):
    np.savez("t.npz", crystal1=[0, 3071, 17], crystal2=[100, 1500, 2000], dt=[12.5, -300.25, 0], q=values)
    cli("convert", "t.npz", *OPTIONS, "--threshold-column", "q", "--thresholds", "40", "--fast-when", fast_when)
    assert_is_the_table()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3071", "3072", "line 3, column 'crystal1': '3072.0' is not a crystal"),
        ("3071", "1.5", "line 3, column 'crystal1'"),
        ("12.5", "", "line 2, column 'dt': '' is not a finite number"),
        ("12.5", "nan", "line 2, column 'dt'"),
        ("12.5", "12,5", "line 2 has 5 fields"),
        ("12.5", '"1,250"', "digit grouping"),
        ("3071", '"3,000"', "grouped thousands"),
        ("12.5", "1.37174E+12", "line 2: 1.37174E+12 has lost its last digits"),
        ("12.5,0", '12.5,"0', "line 2 has a cell without an end"),
        ("12.5", "1\0", "line 2 is not UTF-8 text"),
        ("0,1\n", "0\n", "line 4 has 3 fields"),
        ("0,1\n", "0,2\n", "line 4, column 'label'"),
        ("0,1\n", "0,medium\n", "'medium' is not a class"),
        ("label", "lable", "no column 'label'; did you mean 'lable'"),
        ("crystal2", "crystal1", "2 columns named"),
        ("dt", "time", "a column 'dt'"),
        (TABLE[27:], "", "no rows"),
    ],
)
def test_a_bad_table_names_the_place_and_keeps_the_earlier_output(cli, old, new, cause):
    Path("t.csv").write_text(TABLE.replace(old, new))
    Path("scan.h5").write_text("earlier")
    assert cause in (message := cli("convert", "t.csv", *OPTIONS, status=1)) and "t.csv: " in message
    assert Path("scan.h5").read_text() == "earlier" and len(list(Path().iterdir())) == 2


@pytest.mark.slow
def test_coordinates_and_arrival_times_reach_the_right_place_in_two_commands(cli):
    """The times follow from the speed of light, so this pins down the sign."""
    rng, positions = np.random.default_rng(0), np.float64(mt.load_scanner("small").positions_mm)
    first, second = positions[rng.integers(0, 3072, (2, 3_000_000))]
    paths_mm = [np.linalg.norm(end - scenes.POINT_MM, axis=1) for end in (first, second)]
    on_line = sum(paths_mm) - np.linalg.norm(first - second, axis=1) < 0.3
    dt_ps = ((paths_mm[0] - paths_mm[1]) / 0.299792458)[on_line] + rng.normal(0, 30, on_line.sum())
    rows = np.column_stack([first[on_line] / 10, second[on_line] / 10, dt_ps])
    np.savetxt("t.csv", rows, delimiter=",", header="x1,y1,z1,x2,y2,z2,dt")

    assert "length unit" in cli("convert", "t.csv", *OPTIONS, "--ctr", "70", status=1)
    options = [*OPTIONS, "--ctr", "70", "--length-unit", "cm"]
    assert "is their unit ns" in cli("convert", "t.csv", *options, "--time-unit", "ns", status=1)
    assert "sign reversed" in cli("convert", "t.csv", *options, "--time-sign", "t2-t1")
    assert "sign reversed" in cli("info", "scan.h5")
    assert "warning" not in cli("convert", "t.csv", *options) + cli(
        "reconstruct", "scan.h5", "--iterations", 10, "--out", "image.nii"
    )
    image = mt.load_image("image.nii")
    assert scenes.centre_of_mass_mm(image.values, image.grid) == pytest.approx(scenes.POINT_MM, abs=1.5)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(cli):
    peaks = []
    for rows in (200_000, 2_000_000):
        index = np.arange(rows)
        np.savez("t.npz", crystal1=index % 3072, crystal2=(index + 96) % 3072, dt=index % 400 - 200.0, label=index % 2)
        tracemalloc.start()
        assert f"{rows:,} events" in cli("convert", "t.npz", *OPTIONS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
    np.testing.assert_array_equal(mt.load("scan.h5").events.crystals[:, 0], index % 3072)


@pytest.mark.parametrize("start_ps", [0, 1_700_000_000_000_000_000])
def test_time_stamps_delayeds_and_gzip(cli, start_ps):
    rows = [(0, 100, 12, 0, 0, "0"), (3071, 1500, 0, 300, 1, "false"), (5, 1600, 0, 500_000, 1, "1")]
    text = "crystal1,crystal2,time1,time2,label,delayed,energy1\n"
    text += "".join(f"{a},{b},{start_ps + t},{start_ps + u},{k},{late},511\n" for a, b, t, u, k, late in rows)
    Path("t.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert "ignored: energy1" in cli("convert", "t.csv.gz", *OPTIONS[:6], "--out", "scan.h5")
    scan = mt.load("scan.h5")
    np.testing.assert_allclose(scan.events.tof_mm, np.array([12, -300]) * MM_PER_PS, rtol=1e-6)
    assert (scan.delayeds.crystals.tolist(), scan.delayeds.label.tolist()) == ([[5, 1600]], [1])
    Path("t.csv.gz").write_bytes(Path("t.csv.gz").read_bytes()[:-12])
    assert "truncated" in cli("convert", "t.csv.gz", *OPTIONS, status=1)


def test_unsigned_ticks_and_crystals_from_one(cli):
    np.savez(
        "t.npz",
        crystal1=[1, 3072],
        crystal2=[101, 1501],
        time1=np.uint64([5, 0]),
        time2=np.uint64([0, 20]),
        label=[0, 1],
    )
    assert "--first-crystal 1" in cli("convert", "t.npz", *OPTIONS, status=1)
    cli("convert", "t.npz", *OPTIONS, "--time-unit", "12.5ps", "--first-crystal", 1)
    events = mt.load("scan.h5").events
    assert events.crystals.tolist() == [[0, 100], [3071, 1500]]
    np.testing.assert_allclose(events.tof_mm, np.array([62.5, -250]) * MM_PER_PS, rtol=1e-6)


@pytest.mark.parametrize(
    ("classes", "column", "labels"),
    [(["--classes", "bgo"], "rise", [0, 1, 2, 3]), (["--ctr", "1,2,3"], "rise2,rise1", [0, 1, 1, 2])],
)
def test_a_quantity_per_detection_gives_the_pair_classes(cli, classes, column, labels):
    np.savez("t.npz", crystal1=[0] * 4, crystal2=[100] * 4, dt=[9] * 4, rise1=[1, 1, 9, 9], rise2=[1, 9, 1, 9])
    cli("convert", "t.npz", *OPTIONS[:2], *OPTIONS[4:], *classes, "--threshold-column", column, "--thresholds", 5)
    assert mt.load("scan.h5").events.label.tolist() == labels


def test_a_spreadsheet_error_in_the_first_column_is_no_comment(cli, tmp_path):
    (tmp_path / "e.csv").write_text("crystal1,crystal2,dt\n#DIV/0!,1596,3\n1530,1620,4\n")
    options = ["--scanner", "small", "--time-unit", "ps", "--time-sign", "t1-t2", "--ctr", 400, "--out", "e.h5"]
    assert "line 2" in cli("convert", "e.csv", *options, status=1)
