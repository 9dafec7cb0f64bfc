"""Tables with channel ids, energies and times, and the times of the other formats."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.io.crystal_values import read_crystal_values
from tests import scenes
from tests.io.as_saved import AS_SAVED
from tests.io.petsys_files import IDS

SCANNER, EVENTS = replace(scenes.scanner(), channel_ids=IDS), scenes.scan().events
CLASSES = [mt.TimingClass(mt.GaussianKernel(400))]


def converted(folder, table, scanner=SCANNER, **options):
    np.savez(folder / "events.npz", **table)
    options |= {"time_unit": "ps", "time_sign": "t1-t2", "check": False}
    mt.convert(folder / "events.npz", folder / "raw.h5", scanner, CLASSES, **options)
    return mt.load(folder / "raw.h5")


def plain(count=60_000, names=("crystal1", "crystal2"), ids=None):
    pairs = EVENTS.crystals[:count] if ids is None else ids[EVENTS.crystals[:count]]
    return dict(zip(names, pairs.T, strict=True)) | {"dt": EVENTS.tof_mm[:count] / 0.149896229}


@pytest.mark.parametrize(
    ("names", "ids"),
    [(("channel1", "channel2"), IDS), (("crystal1", "crystal2"), IDS), (("crystal1", "crystal2"), None)],
)
def test_a_table_may_use_the_ids_of_a_crystal_list(tmp_path, names, ids):
    rows = np.column_stack([IDS, SCANNER.positions_mm])
    np.savetxt(tmp_path / "list.csv", rows, "%.9g", ",", header="ID,x,y,z", comments="")
    (tmp_path / "s.toml").write_text('crystals_file = "list.csv"\ncrystal_size_mm = [5, 5]')
    scan = converted(tmp_path, plain(500, names, ids), mt.load_scanner(tmp_path / "s.toml"))
    assert np.array_equal(scan.events.crystals, EVENTS.crystals[:500]) and np.array_equal(scan.scanner.channel_ids, IDS)


def test_ids_that_could_be_rows_stay_rows_with_a_warning(tmp_path):
    with pytest.warns(mt.MultitofWarning, match="taken as rows"):
        scan = converted(tmp_path, plain(500), replace(SCANNER, channel_ids=np.arange(768)[::-1]))
    assert np.array_equal(scan.events.crystals, EVENTS.crystals[:500])


@pytest.mark.filterwarnings("ignore:.*are ignored")
def test_each_channels_photopeak_gives_the_cut_that_kev_do(tmp_path):
    rng, shape = np.random.default_rng(0), EVENTS.crystals.shape
    kev = np.where(rng.random(shape) < 0.5, 511, rng.uniform(30, 340, shape)) * rng.normal(1, 0.14 / 2.355, shape)
    charges = kev * rng.lognormal(-3, 0.4, 768)[EVENTS.crystals]
    columns = plain() | {"energy1": kev[:, 0], "energy2": kev[:, 1], "ChargeL": charges[:, 0], "ChargeR": charges[:, 1]}
    names, wanted = {"energy1": "ChargeL", "energy2": "ChargeR"}, ((kev >= 425) & (kev <= 650)).all(axis=1)
    in_kev = converted(tmp_path, columns, energy_window_kev=(425, 650))
    assert np.array_equal(in_kev.events.crystals, EVENTS.crystals[wanted])
    by_peak = converted(tmp_path, columns, columns=names, photopeak=True)
    assert len(set(by_peak.events.tof_mm) ^ set(in_kev.events.tof_mm)) < 0.01 * wanted.sum()
    assert by_peak.scanner.energy_window_kev == (425, 650)
    assert by_peak.scanner.energy_resolution == pytest.approx(0.14, abs=0.015)
    with pytest.raises(mt.InputError, match="give --photopeak"):
        converted(tmp_path, columns, columns=names, energy_window_kev=(425, 650))


def test_times_count_from_zero_unless_they_are_stamps_or_dates(tmp_path):
    time_s = np.linspace(10, 50, 500)
    scan = converted(tmp_path, plain(500) | {"time_s": time_s}, isotope="18f")
    assert scan.events.time_s == pytest.approx(time_s) and scan.duration_s == pytest.approx(50.1)
    assert scan.isotope == mt.Isotope(6584.04, 0.9686, "F-18")
    assert converted(tmp_path, plain(500) | {"time_s": time_s + 1.7e9}).events.time_s == pytest.approx(
        time_s - 10, abs=1e-4
    )
    table = plain(500)
    stamps = {"time2": (time_s * 1e12).astype(int), "time1": (time_s * 1e12 + table.pop("dt")).astype(int)}
    assert converted(tmp_path, table | stamps).events.time_s == pytest.approx(time_s - 10, abs=1e-4)
    assert (
        converted(tmp_path, table | {name: each - stamps["time2"] for name, each in stamps.items()}).duration_s is None
    )


def test_a_start_and_a_duration_cut_the_scan_and_a_gap_is_named(tmp_path):
    table = plain(500) | {"time_s": np.arange(500) / 10}
    with pytest.warns(mt.MultitofWarning, match="300 of them lie outside"):
        scan = converted(tmp_path, table, start_s=10, duration_s=20)
    assert (len(scan.events), scan.duration_s, scan.events.time_s[0]) == (200, 20, 0)
    with pytest.warns(mt.MultitofWarning, match="only from 0 to 50 s, so only that counts"):
        converted(tmp_path, table, duration_s=100)


def test_info_draws_the_count_rate_and_an_unknown_isotope_is_refused(cli, tmp_path):
    converted(tmp_path, plain(1000) | {"time_s": np.linspace(0, 41, 1000, endpoint=False)})
    cli("convert", "raw.h5", "--half-life", "30", "--duration", "82", "--out", "longer.h5")
    text = cli("info", "longer.h5")
    assert f"count rate 0 s |{'@' * 20}+{' ' * 20}| 82 s, up to 2" in text and "half-life of 30 s" in text
    assert "'F-19' is unknown; choose from C-11" in cli(
        "convert", "raw.h5", "--isotope", "F-19", "--out", "x.h5", status=1
    )
    assert "go on until" in cli("convert", "raw.h5", "--duration", "9", "--out", "x.h5", status=1)
    assert not Path("x.h5").exists()


@pytest.mark.filterwarnings("ignore:.*does not keep")
def test_petsird_keeps_true_times_and_invents_none(tmp_path):
    pytest.importorskip("petsird")
    scan, time_s = replace(scenes.scan(), events=EVENTS[:400]), np.linspace(0, 29.9, 400) ** 2 / 30
    mt.save(tmp_path / "a.petsird", scan)
    assert mt.load(tmp_path / "a.petsird").events.time_s is None
    mt.save(tmp_path / "a.petsird", replace(scan, events=scan.events.replace(time_s=time_s)))
    assert np.sort(mt.load(tmp_path / "a.petsird").events.time_s) == pytest.approx(time_s, abs=0.01)


@pytest.mark.parametrize("saved", AS_SAVED)
@pytest.mark.parametrize(
    "text", ["1.5 -2 3e2\n", "1,5\n-2\n300\n", "id,ps\n70,300\n9,1.5\n4,-2\n", "9;1,5\n4;-2\n70;300\n"]
)
def test_values_by_crystal_read_as_people_save_them(tmp_path, saved, text):
    scanner = mt.Scanner.from_layout(mt.ModuleLayout(50, 3, (1, 1), (4, 4), (4, 4)))
    (tmp_path / "values.txt").write_bytes(AS_SAVED[saved](text, "#"))
    assert read_crystal_values(tmp_path / "values.txt", replace(scanner, channel_ids=[9, 4, 70])).tolist() == [
        1.5,
        -2,
        300,
    ]
