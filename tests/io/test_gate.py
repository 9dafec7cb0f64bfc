import gzip
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.model.kernels import MM_PER_PS
from tests.io.as_saved import AS_SAVED
from tests.io.gate_files import DEEP, NAMES, SOURCE_MM, ascii_text, branches, write_root

uproot = pytest.importorskip("uproot")

OPTIONS = ["--scanner", "deep.toml", "--ctr", "100", "--out", "raw.h5"]


@pytest.fixture(autouse=True)
def deep_scanner(cli):
    Path("deep.toml").write_text(DEEP)


def most_likely_points(events):
    along = events.end - events.start
    return (events.start + events.end) / 2 + along * (events.tof_mm / np.linalg.norm(along, axis=1))[:, None]


def assert_at_the_source(scan):
    points = most_likely_points(scan.events)
    assert points.mean(axis=0) == pytest.approx(SOURCE_MM, abs=0.3) and points.std(axis=0).max() < 2


@pytest.mark.parametrize("style", NAMES)
@pytest.mark.slow
def test_each_version_gives_the_source_and_its_delayeds(cli, style):
    write_root("a:1.root", mine=branches(style), late=branches(style, 500, delay_ns=500))
    assert "500 delayeds in the tree late" in cli("info", "a:1.root")
    assert "4,000 events and 500 delayeds" in cli("convert", "a:1.root", *OPTIONS)
    assert_at_the_source(scan := mt.load("raw.h5"))
    assert (scan.events.crystals[:, 0] < scan.events.crystals[:, 1]).all()
    assert np.abs(scan.delayeds.tof_mm).max() / MM_PER_PS == pytest.approx(3000, rel=0.02)
    assert scan.scanner.energy_resolution == pytest.approx(0.12, abs=0.01)
    assert (
        scan.events.time_s == pytest.approx(branches("gate9")["time1"], abs=1e-6) and scan.delayeds.time_s is not None
    )
    assert "multitof correct" in cli(
        "reconstruct", "raw.h5", "--iterations", 1, "--voxel-size", "20,20,20", "--out", "x.nii"
    )


def test_several_files_are_joined_and_an_rntuple_reads_like_a_tree(cli):
    write_root("a.root", tree=branches())
    write_root("delay.root", tree=branches(count=50, delay_ns=100))
    with uproot.recreate("b.root") as file:
        file["Coincidences"] = branches(seed=1)
    assert "8,000 events and 50 delayeds" in cli("convert", "delay.root", "a.root", "b.root", *OPTIONS)
    assert "only delayeds" in cli("convert", "delay.root", *OPTIONS, status=1)
    assert "twice" in cli("convert", "a.root", "a.root", *OPTIONS, status=1)


@pytest.mark.parametrize("name", ["plain", "gzip", "five IDs", *AS_SAVED])
def test_ascii_as_people_save_it(cli, name):
    text = ascii_text(400, 5 if name == "five IDs" else 6)
    content = AS_SAVED[name](text, "#") if name in AS_SAVED else text.encode()
    Path(path := "c.dat.gz" if name == "gzip" else "c.dat").write_bytes(
        gzip.compress(content) if name == "gzip" else content
    )
    assert "400 events" in cli("convert", path, *OPTIONS)
    assert_at_the_source(mt.load("raw.h5"))


@pytest.mark.slow
def test_impossible_detections_the_window_and_the_truth_select_events(cli):
    columns = branches() | {f"comptonPhantom{n}": np.zeros(4000, np.int32) for n in (1, 2)}
    for axis in "XYZ":
        columns[f"globalPos{axis}2"][:7] = 0
    columns["comptonPhantom1"][100:150], columns["eventID2"][200:230] = 1, -1
    write_root("a.root", Coincidences=columns)
    said = cli("convert", "a.root", *OPTIONS, "--trues-only")
    assert "7 coincidences have a detection outside" in said and "3,913 events" in said
    cli("convert", "a.root", *OPTIONS, "--energy-window", "480,550")
    inside = np.all([(columns[name] >= 0.48) & (columns[name] <= 0.55) for name in ("energy1", "energy2")], axis=0)
    assert len((scan := mt.load("raw.h5")).events) == inside[7:].sum() and scan.scanner.energy_window_kev == (480, 550)


@pytest.mark.slow
def test_drawn_timing_follows_each_class_and_the_seed(cli):
    write_root("a.root", Coincidences=branches(count=20_000))
    cli("convert", "a.root", *OPTIONS)
    options = ["a.root", "--scanner", "deep.toml", "--classes", "bgo", "--out"]
    assert "--draw-timing" in cli("convert", *options, "x.h5", status=1)
    for name, seed in (("x.h5", 1), ("y.h5", 1), ("z.h5", 2)):
        cli("convert", *options, name, "--draw-timing", "--seed", seed)
    exact, (drawn, same, other) = mt.load("raw.h5").events, (mt.load(f"{name}.h5") for name in "xyz")
    assert (drawn.events.tof_mm == same.events.tof_mm).all() and (drawn.events.label != other.events.label).any()
    for label, item in enumerate(drawn.classes):
        errors_mm = np.sort((drawn.events.tof_mm - exact.tof_mm)[drawn.events.label == label])
        assert len(errors_mm) / 20_000 == pytest.approx(item.fraction, abs=0.01)
        assert np.abs(item.kernel.cdf(errors_mm) - np.linspace(0, 1, len(errors_mm))).max() < 0.03


def test_a_branch_of_each_detection_gives_the_classes_in_the_stored_order(cli):
    columns = branches()
    write_root(
        "a.root", Coincidences=columns | {f"layerID{n}": np.int32(columns[f"globalPosY{n}"] < 0) for n in (1, 2)}
    )
    cli("convert", "a.root", *OPTIONS, "--ctr", "1,2,3,4", "--threshold-column", "layerID", "--thresholds", "0")
    events = mt.load("raw.h5").events
    assert (events.label == 2 * (events.start[:, 1] < 0) + (events.end[:, 1] < 0)).all()


def test_features_are_kept_in_the_stored_order_and_the_times_without_a_kernel(cli):
    write_root("a.root", Coincidences=branches(), delay=branches(count=200, seed=1, delay_ns=500))
    cli("convert", "a.root", "--scanner", "deep.toml", "--features", "globalPosY", "--out", "raw.h5")
    assert_at_the_source(scan := mt.load("raw.h5"))
    for events in (scan.events, scan.delayeds):
        assert events.features["globalPosY"] == pytest.approx(np.c_[events.start[:, 1], events.end[:, 1]], abs=12)


def test_drawn_timing_draws_the_features_too(cli):
    write_root("a.root", Coincidences=branches())
    cli("convert", "a.root", *OPTIONS)
    cli("convert", "a.root", "--scanner", "deep.toml", "--classes", "rise_time", "--draw-timing", "--out", "drawn.h5")
    drawn = mt.load("drawn.h5").events
    errors_ps = (drawn.tof_mm - mt.load("raw.h5").events.tof_mm) / 0.149896
    assert np.polyfit(drawn.shift_ps, errors_ps, 1)[0] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: {"Coincidences": {k: v for k, v in c.items() if k != "globalPosZ2"}}, "no branch globalPosZ2"),
        (lambda c: {"Coincidences": c | {"rotationAngle": np.linspace(0, 90, 4000)}}, "the gantry rotates"),
        (lambda c: {"Coincidences": c | {"time1": np.float32(c["time1"])}}, "too large for float32"),
        (lambda c: {"Coincidences": c | {"globalPosX1": 3 * c["globalPosX1"]}}, "does --scanner describe"),
        (lambda c: {"Singles": {"time": c["time1"]}}, "only the trees Singles"),
        (lambda c: {"one": c, "other": c}, "choose one with --tree"),
        (lambda c: {}, "holds no events"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(cli, change, cause):
    write_root("a.root", **change(branches()))
    said = cli("convert", "a.root", *OPTIONS, status=1)
    assert cause in said and "a.root" in said and not Path("raw.h5").exists()


@pytest.mark.parametrize("kept", [0.001, 0.5, 0.99])
def test_a_truncated_file_is_called_that(cli, kept):
    write_root("a.root", Coincidences=branches())
    content = Path("a.root").read_bytes()
    Path("a.root").write_bytes(content[: int(kept * len(content))])
    assert "a.root: is truncated" in cli("convert", "a.root", *OPTIONS, status=1)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("run.l", bytes(range(200)), "Siemens list mode"),
        ("run.l.hdr", b"!INTERFILE:=\n%SMS-MI header name space:=PETLINK bin address\n", "Siemens list mode"),
        ("run.clm", b"SAFIR CListModeData\0" + bytes(99), "SAFIR list mode"),
        ("run.hroot", b"ROOT header :=\n", "STIR's header for a GATE file"),
        ("run.root", b"root\0" + bytes(99), "multitof convert"),
    ],
)
def test_a_known_format_is_not_called_damaged(cli, name, content, kind):
    Path(name).write_bytes(content)
    said = cli("reconstruct", name, status=1)
    assert kind in said and "damaged" not in said


@pytest.mark.parametrize(
    ("files", "scanner", "sources_mm"),
    [
        ("gate10/vereos_points.root", "vereos", [(60, -20, 10), (-10, 45, -20)]),
        ("gate10/vereos_offline_sorter.root", "vereos", [(60, -20, 10), (-10, 45, -20)]),
        ("gate9_clearpet/*.root", "clearpet", [(0, 20), (0, -20)]),
    ],
)
@pytest.mark.statistical
def test_gates_own_sources_land_in_place(cli, shared, files, scanner, sources_mm):
    cli("convert", *(shared / "samples").glob(files), "--scanner", scanner, "--ctr", 310, "--out", "raw.h5")
    cli("correct", "raw.h5", "--no-scatter", "--out", "scan.h5") if "offline" not in files else Path("raw.h5").rename(
        "scan.h5"
    )
    grid = ["--shape", "16,36,36", "--voxel-size", "4,4,4"] if scanner == "vereos" else []
    cli("reconstruct", "scan.h5", "--algorithm", "decomp-mlem", "--iterations", 10, *grid, "--out", "x.nii")
    image = mt.load_image("x.nii")
    points = np.stack(np.meshgrid(*image.grid.axes_mm(), indexing="ij")[::-1], -1)[..., : len(sources_mm[0])]
    for source_mm in sources_mm:
        near = np.linalg.norm(points - source_mm, axis=-1) < 10
        assert np.linalg.norm(np.average(points[near], 0, image.values[near]) - source_mm) < 0.5


@pytest.mark.slow
def test_gates_other_samples_are_read_or_refused_with_their_cause(cli, shared):
    samples = shared / "samples"
    assert "the gantry rotates" in cli("convert", samples / "gate_classic/classic.root", *OPTIONS, status=1)
    assert "holds no events" in cli("convert", samples / "gate9_clearpet/empty.root", *OPTIONS, status=1)
    assert "6,601 coincidences" in cli("convert", samples / "gate10/small_bgo_cylinder.root", *OPTIONS)
    Path("deep.toml").write_text(
        "radius_mm = 422\nsides = 6\ncrystals_per_module = [40, 40]\ncrystal_pitch_mm = [4, 4]"
    )
    assert "3,797 events" in cli("convert", samples / "gate_classic/Coincidences.dat", *OPTIONS)
