import gzip
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.io.petsys import binary
from multitof.io.petsys.files import petsys_form
from multitof.io.tables import root_table, text_rows
from tests import scenes
from tests.io import petsys_files as files
from tests.io.as_saved import AS_SAVED

NAMES = {
    "text": "run.txt",
    "compact text": "run.dat",
    "binary": "run.ldat",
    "compact binary": "run.ldat",
    "root": "run.root",
}
EVENTS = scenes.scan().events[:300]
MADE = files.coincidences(EVENTS)
OPTIONS = ("--scanner", "s.toml", "--ctr", "400", "--no-check", "--out", "raw.h5")


@pytest.fixture(autouse=True)
def _small_blocks_and_a_scanner(tmp_path, monkeypatch):
    """Coincidences then straddle the blocks."""
    monkeypatch.setattr(binary, "_BLOCK_BYTES", 36 * 7)
    monkeypatch.setattr(text_rows, "ROWS_PER_CHUNK", 11)
    monkeypatch.setattr(root_table, "_ENTRIES_PER_CHUNK", 101)
    files.write_scanner(tmp_path)


def assert_holds_the_events(path="raw.h5"):
    events = mt.load(path).events
    assert np.array_equal(events.crystals, EVENTS.crystals) and events.tof_mm == pytest.approx(EVENTS.tof_mm, abs=0.08)
    assert events.time_s == pytest.approx(np.arange(300) * 1e-3, abs=1e-6)


def test_features_need_no_kernel(cli):
    files.write(Path("run.ldat"), "binary", MADE)
    cli("convert", "run.ldat", "--scanner", "s.toml", "--features", "energy,hits", "--out", "raw.h5")
    assert_holds_the_events()
    features = mt.load("raw.h5").events.features
    assert features["hits"].tolist() == [list(map(len, pair)) for pair in MADE] and features["energy"].min() > 0


@pytest.mark.parametrize("form", NAMES)
@pytest.mark.slow
def test_each_form_gives_its_coincidences(cli, form):
    if form == "root":
        pytest.importorskip("uproot")
    files.write(path := Path(NAMES[form]), form, MADE)
    assert f"300 coincidences from PETsys, in its {form} form".lower() in cli("info", path).lower()
    assert "no energy window was applied" in cli("convert", path, *OPTIONS)
    assert_holds_the_events()
    # Only the sum over a photon's hits lies in this window.
    assert "wrote raw.h5: 300 events" in cli("convert", path, *OPTIONS, "--energy-window", "505,515")
    cli("convert", path, *OPTIONS, "--ctr", "200,400", "--threshold-column", "hits2", "--thresholds", "1")
    assert mt.load("raw.h5").events.label.tolist() == [len(second) > 1 for _, second in MADE]


@pytest.mark.parametrize("form", ["text", "compact text"])
@pytest.mark.parametrize("saved", [*AS_SAVED, "commas", "semicolons and decimal commas", "title", "gzip"])
@pytest.mark.slow
def test_text_reads_as_people_save_it(cli, form, saved):
    ways = AS_SAVED | {
        "commas": lambda text, _: text.replace("\t", ",").encode(),
        "semicolons and decimal commas": lambda text, _: text.replace("\t", ";").replace(".", ",").encode(),
        "title": lambda text, _: f"Run 7, 21 C\nmh_n1\tmh_j1\ttime1\n{text}".encode(),
        "gzip": lambda text, _: gzip.compress(text.encode()),
    }
    Path("run.txt").write_bytes(ways[saved]((files.text if form == "text" else files.compact_text)(MADE), "#"))
    Path("map_channel.tsv").write_bytes(ways[saved](files.channel_map(), "#"))
    cli("convert", "run.txt", *OPTIONS)
    assert_holds_the_events()


def test_the_map_gives_the_scanner_that_its_polygon_does(tmp_path):
    scanner = mt.load_scanner(tmp_path / "s.toml")
    assert np.array_equal(scanner.module, files.SCANNER.module) and np.array_equal(scanner.channel_ids, files.IDS)
    assert np.median((scanner.normals() * files.SCANNER.normals()).sum(axis=1)) > 0.9999


def test_the_parts_of_a_run_keep_their_clock_and_another_run_follows_on(cli):
    for name, made in (("a.ldat", MADE[:100]), ("b.ldat", MADE[100:]), ("c.ldat", MADE)):
        files.write(Path(name), "binary", made)
    cli("convert", "a.ldat", "b.ldat", *OPTIONS)
    assert_holds_the_events()
    assert "c.ldat: its clock goes back" in cli("convert", "a.ldat", "b.ldat", "c.ldat", *OPTIONS, status=1)
    cli("convert", "a.ldat", "b.ldat", "c.ldat", *OPTIONS, "--duration", 0.6)
    assert mt.load("raw.h5").events.time_s == pytest.approx(np.arange(600) * 1e-3, abs=0.0021)


def test_the_table_of_time_offsets_is_subtracted(cli):
    files.write(Path("run.ldat"), "binary", MADE)
    offsets_ps = np.random.default_rng(0).integers(-900, 900, 768)
    np.savetxt("offsets.tsv", np.column_stack([files.ADDRESSES, offsets_ps])[:0:-1], "%d", "\t")
    assert f"no row for channel {files.IDS[0]}," in cli(
        "convert", "run.ldat", *OPTIONS, "--time-offsets", "offsets.tsv"
    )
    scan, offsets_ps[0] = mt.load("raw.h5"), 0
    late_mm = 0.1499 * np.subtract(*offsets_ps[EVENTS.crystals.T])
    assert scan.synchronised(scan.events).tof_mm == pytest.approx(EVENTS.tof_mm - late_mm, abs=0.1)


def _indexed(made):
    Path("run.lidx").write_text(f"0\t{len(made)}\t0.0e+00\t0.0e+00\n")
    return made[:-36]


@pytest.mark.parametrize(
    ("form", "damage", "cause"),
    [
        ("binary", lambda made: made[:-5], "is truncated: it ends 31 bytes into"),
        ("binary", _indexed, "run.lidx says"),
        ("binary", lambda made: made[:360] + bytes(36) + made[360:], "row 11 is not a coincidence"),
        ("binary", lambda _: np.arange(1, 400).tobytes(), "not a coincidence"),
        ("compact binary", lambda made: made[:-5], "is truncated"),
        ("text", lambda made: made[:-20], "fields, but the table starts with 10"),
        ("compact text", lambda made: made[: made.rindex(b"\n", 0, -1)], "its hits do not follow it"),
    ],
)
@pytest.mark.slow
def test_damage_is_named_and_leaves_the_earlier_output(cli, form, damage, cause):
    files.write(path := Path(NAMES[form]), form, MADE)
    cli("convert", path, *OPTIONS)
    path.write_bytes(damage(path.read_bytes()))
    for text in (cli("convert", path, *OPTIONS, status=1), cli("info", path, status=1)):
        assert f"{path}: " in text and cause in text
    assert_holds_the_events()


def test_a_channel_that_the_map_lacks_or_has_twice_is_named(cli):
    files.write(Path("run.ldat"), "binary", MADE)
    lines, crystal = files.channel_map().splitlines(keepends=True), EVENTS.crystals[0, 0]
    Path("map_channel.tsv").write_text("".join(lines[:crystal] + lines[crystal + 1 :]))
    wanted = (
        f"run.ldat: coincidence 1, column 'channel1': '{files.IDS[crystal]}' is a channel that the scanner's map lacks"
    )
    assert wanted in cli("convert", "run.ldat", *OPTIONS, status=1) and not Path("raw.h5").exists()
    Path("map_channel.tsv").write_text("".join(lines + lines[3:4]))
    assert "to both crystal 3 and 768" in cli("convert", "run.ldat", *OPTIONS, status=1)
    assert "has no map of channels" in cli("convert", "run.ldat", *OPTIONS, "--scanner", "small", status=1)
    assert "PETsys' output; turn it" in cli("reconstruct", "run.ldat", status=1)


@pytest.mark.slow
def test_the_measured_sample_is_read_as_saved(cli, shared):
    folder = shared / "samples" / "petsys"
    source = next(folder.glob("*.ldat"))
    assert "1,000 coincidences" in cli("info", source)
    Path("s.toml").write_text(f'crystals_file = "{folder / "twoSM_IMAS_map.csv"}"\ncrystal_size_mm = [3, 3]\n')
    assert "1,000 events" in cli("convert", source, *OPTIONS)


@pytest.mark.slow
def test_the_line_source_of_a_real_scanner_lands_in_its_place(cli, shared):
    folder = shared / "samples" / "tppt"
    Path("s.toml").write_text(
        f'crystals_file = "{folder / "TPPT_Scanner_map_vis.csv"}"\ncrystal_size_mm = [3, 3]\n'
        f'efficiencies_file = "{folder / "eff.txt"}"\n'
    )
    assert "76,925 events" in cli("convert", folder / "top.csv", *OPTIONS, "--ctr", "none")
    scan = mt.load("raw.h5")
    assert "too-few-events" not in [finding.kind for finding in mt.check(scan)]
    result = mt.reconstruct(scan, check=False)
    along_z = result.image.sum(axis=0, keepdims=True) * np.ones(result.grid.shape)
    found_mm = scenes.centre_of_mass_mm(along_z * (along_z > along_z.max() / 2), result.grid)[:2]
    assert np.hypot(*(found_mm - (12.5, -4.0))) < 3


def test_a_table_of_long_numbers_that_ends_in_a_word_is_told_apart_at_once(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n" + "123456789012," * 40 + "fast\n")
    assert petsys_form(tmp_path / "table.csv") is None


@pytest.mark.parametrize("cell", ["nan", "n/a", "#N/A", "about 3"])
def test_a_damaged_first_row_does_not_pass_for_a_title(tmp_path, cell):
    (tmp_path / "map_channel.tsv").write_text(cell + files.channel_map()[1:])
    with pytest.raises(mt.InputError, match=r"map_channel\.tsv: line (1\b|2 .* starts with 11)"):
        mt.load_scanner(tmp_path / "s.toml")


def converted(paths, **options):
    classes = [mt.TimingClass(mt.GaussianKernel(400))]
    mt.convert(paths, "raw.h5", mt.load_scanner("s.toml"), classes, check=False, **options)
    return mt.load("raw.h5").events


@pytest.mark.parametrize("form", ["text", "compact text", "binary", "compact binary"])
def test_a_hit_whose_energy_is_nan_counts_for_nothing(cli, form):
    made = [[list(one), list(other)] for one, other in MADE[:20]]
    time_ps, _, channel = made[3][0][0]
    made[3][0] = [(time_ps, np.nan, channel)]
    # PETsys' sorting leaves such a hit where it was. Its time may be NaN too, which is written as the least int64.
    made[5][1].insert(0, (made[5][1][0][0] + 700, np.nan, 0))
    made[7][1].append((-(2**63), np.nan, 0))
    files.write(path := Path(NAMES[form]), form, made)
    events, kept = converted(path, energy_window_kev=(505, 515)), np.delete(np.arange(20), 3)
    assert np.array_equal(events.crystals, EVENTS.crystals[kept])
    assert events.tof_mm == pytest.approx(EVENTS.tof_mm[kept], abs=0.08)


def test_energies_that_lack_hits_are_not_cut(cli):
    Path("run.ldat").write_bytes(files.binary(MADE, most_hits=1))
    with pytest.raises(mt.InputError, match=r"run\.ldat: PETsys did not write all the hits .* --writeMultipleHits"):
        converted("run.ldat", energy_window_kev=(505, 515))
    assert f"{sum(len(photon) > 1 for pair in MADE for photon in pair)} photons lack some" in cli("info", "run.ldat")
    with pytest.warns(mt.MultitofWarning, match="no energy window"):
        assert len(converted("run.ldat")) == 300


def test_root_has_the_energy_of_the_hits_that_it_lacks(cli):
    pytest.importorskip("uproot")
    files.write_root(Path("run.root"), MADE, most_hits=1, total_kev=511)
    assert np.array_equal(converted("run.root", energy_window_kev=(505, 515)).crystals, EVENTS.crystals)


def test_text_with_times_before_the_clocks_zero_is_read(cli):
    files.write(Path("run.txt"), "text", files.coincidences(EVENTS[:30], first_ps=-(10**10)))
    assert "clock:            -0.01 to 0.019 s" in cli("info", "run.txt")


@pytest.mark.parametrize("count", [1, 2, 40])
@pytest.mark.parametrize("kind", ["singles", "groups", "compact groups"])
@pytest.mark.parametrize("suffix", [".ldat", ".txt"])
def test_singles_and_groups_are_refused_as_such(cli, suffix, kind, count):
    """The first photon is alone, and puts the pairs that follow, 20 µs apart, out of step."""
    photons = [photon for pair in files.coincidences(EVENTS[:count], gap_ps=2 * 10**7) for photon in pair][1:]
    Path(f"run{suffix}").write_bytes(files.of_photons(photons, kind, is_text=suffix == ".txt"))
    said = cli("convert", f"run{suffix}", *OPTIONS, status=1)
    assert "only the output of convert_raw_to_coincidence" in said and "is truncated:" not in said


def test_the_trigger_map_says_which_regions_are_in_coincidence(tmp_path):
    (tmp_path / "map_trigger.tsv").write_text("# Regions\n0\t0\tM\n0\t6\tC\n7\t1\tc\n2\t8\tC\n8\t2\tM\n3\t99\tC\n")
    assert np.argwhere(mt.load_scanner(tmp_path / "s.toml").module_pairs == 0).tolist() == [
        [0, 6],
        [1, 7],
        [6, 0],
        [7, 1],
    ]


@pytest.mark.parametrize("form", ["text", "binary", "root"])
def test_an_empty_part_is_passed_over(cli, form):
    if form == "root":
        pytest.importorskip("uproot")
    parts = [Path(f"run_{number:08}{Path(NAMES[form]).suffix}") for number in range(2)]
    files.write(parts[0], form, [])
    files.write(parts[1], form, MADE[:20])
    assert len(converted(parts, energy_window_kev=(505, 515))) == 20
    assert "holds no coincidences" in cli("convert", parts[0], *OPTIONS, status=1)


def test_the_greatest_hit_alone_can_be_cut(cli):
    Path("run.ldat").write_bytes(files.binary(MADE, most_hits=1))
    columns = {"energy1": "top_energy1", "energy2": "top_energy2"}
    events = converted("run.ldat", energy_window_kev=(505, 515), columns=columns)
    assert np.array_equal(events.crystals, EVENTS.crystals[[len(one + other) == 2 for one, other in MADE]])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf8_converts(cli):
    files.write(path := Path(os.fsdecode(b"caf\xe9.ldat")), "binary", MADE[:20])
    assert len(converted(path, energy_window_kev=(505, 515))) == 20
