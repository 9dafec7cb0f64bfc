"""Schedules of a run: Bq/ml follows the time that was really scanned, or the input is refused."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.model.frames import Frame, calibration_in, frames_of
from multitof.model.timeline import live_intervals, timeline_of
from multitof.simulation import Phantom, simulate
from tests import prototype_scenes as prototype

pytestmark = pytest.mark.filterwarnings("ignore:.*counts as scanned")
CLASSES = [mt.TimingClass(mt.GaussianKernel(300), 1)]
SCANNER = replace(prototype.scanner(), absolute_scale=1.0)
BODY = prototype.cylinder().activity
AIR = mt.Image(0 * BODY.values, BODY.grid)


@cache
def source():
    return simulate(Phantom(BODY), SCANNER, CLASSES, events=60_000, seed=1)


def table(path, time_s, first_row=0):
    events = source().events[first_row : first_row + len(time_s)]
    np.savez(path, crystal1=events.crystals[:, 0], crystal2=events.crystals[:, 1], dt=events.tof_mm, time_s=time_s)
    return path


def converted(folder, *times_s, **options):
    first_rows = np.cumsum([0, *map(len, times_s)])
    paths = [table(folder / f"{part}.npz", each, first_rows[part]) for part, each in enumerate(times_s)]
    options |= {"time_unit": "mm", "time_sign": "t1-t2", "grid": BODY.grid, "attenuation_per_mm": AIR, "check": False}
    mt.convert(paths, folder / "raw.h5", SCANNER, CLASSES, **options)
    return mt.load(folder / "raw.h5")


def even(start_s, end_s, count=5000, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(start_s, end_s, count))


def decayed_share(half_life_s, start_s, end_s):
    return 0.5 ** (start_s / half_life_s) - 0.5 ** (end_s / half_life_s)


@pytest.mark.parametrize("seed", range(20))
def test_any_schedule_gives_the_closed_forms_bq_per_ml(tmp_path, seed):
    """All the decays of `source` are spread over the parts. A part or a frame then has a share of them."""
    rng = np.random.default_rng(seed)
    parts, half_life_s = rng.integers(1, 5), rng.uniform(600, 6000)
    lengths_s = rng.uniform(100, 300, (parts, 2)) * np.column_stack([rng.integers(2, size=parts), np.ones(parts)])
    live_s = np.cumsum(lengths_s).reshape(parts, 2)
    shares = decayed_share(half_life_s, *live_s.T)
    origin_s, times_s = rng.choice([0, -5e3, 36e3, 1.7e9]), []
    for (start_s, end_s), count in zip(
        live_s, rng.multinomial(len(source().events), shares / shares.sum()), strict=True
    ):
        own_s = -half_life_s * np.log2(rng.uniform(0.5 ** (end_s / half_life_s), 0.5 ** (start_s / half_life_s), count))
        times_s.append(origin_s + (own_s, np.sort(own_s), np.sort(own_s)[::-1])[rng.integers(3)])
    shuffled = [times_s[part] for part in rng.permutation(parts)]
    scan = converted(tmp_path, *shuffled, start_s=origin_s, isotope=mt.Isotope(half_life_s))

    assert len(scan.events) == len(source().events)
    true_bq_per_ml = 1000 * source().calibration / (shares.sum() * half_life_s / np.log(2))
    assert source().calibration / calibration_in(scan, "Bq/ml") == pytest.approx(true_bq_per_ml, rel=0.002)
    middle_s = rng.uniform(live_s[0, 0] + 30, live_s[0, 1] - 30)
    frames = [(0, middle_s), (middle_s, live_s[-1, 1])]
    for frame in frames_of(scan, frames):
        share = decayed_share(half_life_s, *live_s.clip(*frame).T).sum() / shares.sum()
        found = share * source().calibration / calibration_in(scan, "Bq/ml", frame)
        assert found == pytest.approx(true_bq_per_ml, rel=0.005)
    if seed < 3:
        result = mt.reconstruct(scan, "decomp-mlem", 4, units="Bq/ml", frames=frames, check=False)
        totals = result.image.sum(axis=(1, 2, 3)) / BODY.values.sum()
        assert totals == pytest.approx(true_bq_per_ml, rel=0.05)
        assert (
            result.sidecar["ScanStart"] == result.sidecar["FrameTimesStart"][0] == pytest.approx(live_s[0, 0], abs=0.2)
        )


@pytest.mark.parametrize("seed", range(30))
def test_chance_and_decay_make_no_pause(seed):
    rng = np.random.default_rng(seed)
    count, half_lives = round(10 ** rng.uniform(1.5, 5)), rng.uniform(0.01, 8)
    times_s = -np.log2(rng.uniform(0.5**half_lives, 1, count))
    assert live_intervals(times_s, 0, half_lives) == [(0, half_lives)]


def test_a_clock_of_whole_seconds_has_pauses_only_where_seconds_are_missing():
    assert live_intervals(np.floor(np.append(even(0, 200), even(300, 500))), 0, 500) == [(0, 200), (300, 500)]


def test_parts_come_out_in_the_order_of_their_stamps(tmp_path):
    scan = converted(tmp_path, even(200, 300), even(0, 100), even(100, 200))
    assert (np.diff(scan.events.time_s) >= 0).all() and timeline_of(scan).intervals == [(0, scan.duration_s)]


def test_a_pause_is_named_and_a_frame_in_it_is_refused_unless_the_user_knows_better(tmp_path):
    with pytest.warns(mt.MultitofWarning, match=r"only from 0 to (99|100)\.\d+ s, 200\.\d+ to"):
        scan = converted(tmp_path, even(0, 100), even(200, 300))
    with pytest.raises(mt.InputError, match=r"frame 2, from 120 to 180 s, was not scanned"):
        frames_of(scan, "120,60")
    told = converted(tmp_path, even(0, 100), even(200, 300), intervals_s=[(0, 300)])
    assert calibration_in(told, None, Frame(120, 180)) == pytest.approx(0.2) and told.duration_s == 300


@pytest.mark.parametrize("stray_s", [-1e6, 0, 6000, 1e13])
def test_a_stray_stamp_is_left_out(tmp_path, stray_s):
    time_s = even(4000, 4600)
    time_s[2500] = stray_s
    scan = converted(tmp_path, time_s + 1.7e9)
    assert len(scan.events) == 4999 and scan.duration_s == pytest.approx(600, abs=1)


def test_many_stray_stamps_are_refused(tmp_path):
    time_s = even(1.7e9, 1.7e9 + 600)
    time_s[::20] = 0
    with pytest.raises(mt.InputError, match=r"0\.npz: 250 of 5,000 time stamps lie far"):
        converted(tmp_path, time_s)


@pytest.mark.parametrize("in_one_file", [False, True])
def test_a_clock_that_goes_back_needs_the_duration(tmp_path, in_one_file):
    runs_s = even(0, 400), even(0, 200, 2500)
    parts = [np.concatenate(runs_s)] if in_one_file else runs_s
    for options in ({}, {"duration_s": 900}):
        with pytest.raises(mt.InputError, match=r"goes back .* --duration 400\.\d+\. .* --duration 600\.\d+\. "):
            converted(tmp_path, *parts, **options)
    assert converted(tmp_path, *parts, duration_s=400).events.time_s == pytest.approx(np.concatenate(runs_s))
    in_turn_s = converted(tmp_path, *parts, duration_s=600).events.time_s
    assert in_turn_s == pytest.approx(np.append(runs_s[0], 400 + runs_s[1]), abs=0.5)


def test_signed_times_keep_their_spacing(tmp_path):
    time_s = even(-50, 50)[::-1]
    assert converted(tmp_path, time_s).events.time_s == pytest.approx(time_s - time_s.min(), abs=1e-4)


@pytest.mark.parametrize(("first_s", "options"), [(36_000, {}), (300, {"duration_s": 600})])
def test_an_unclear_time_zero_is_refused(tmp_path, first_s, options):
    with pytest.raises(mt.InputError, match=f"time 0 is unclear; give --start {first_s}"):
        converted(tmp_path, even(first_s, first_s + 600), **options)
    assert len(converted(tmp_path, even(first_s, first_s + 600), start_s=first_s, **options).events) == 5000


@pytest.mark.parametrize("intervals_s", [[], [5], [(0, 50), (40, 90)], [(9, 9)], [(-1, 90)], [(0, 50)], [(0, np.nan)]])
def test_intervals_that_cannot_be_are_refused(intervals_s):
    events = source().events[:100].replace(time_s=even(0, 80, 100))
    with pytest.raises(mt.InputError, match="interval"):
        replace(source(), events=events, intervals_s=intervals_s)


def test_the_command_adds_intervals_to_a_scan_without_times(cli):
    mt.save("scan.h5", replace(source(), isotope=mt.Isotope(100)))
    cli("convert", "scan.h5", "--intervals", "100-200,300-400", "--out", "timed.h5")
    expected = 1e-3 * (1 / 4 + 1 / 16) * 100 / np.log(2)
    assert calibration_in(mt.load("timed.h5"), "Bq/ml") == pytest.approx(expected)
    assert "recorded 100 to 200 s, 300 to 400 s" in cli("info", "timed.h5")


def test_the_users_keys_in_a_sidecar_survive_and_our_stale_ones_do_not(tmp_path):
    scan = converted(tmp_path, even(0, 60), isotope="F-18")
    framed = mt.reconstruct(scan, iterations=1, units="Bq/ml", frames="2x30", check=False)
    image, sidecar = tmp_path / "pet.nii", tmp_path / "pet.json"
    framed.save(image)
    own = {"TracerName": "FDG", "ManufacturersModelName": "ours"}
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | own), encoding="utf-8-sig")
    framed.save(image)
    keys = json.loads(sidecar.read_text())
    assert own.items() <= keys.items() and (keys["TracerRadionuclide"], keys["Units"]) == ("F18", "Bq/mL")
    plain = mt.reconstruct(scan, iterations=1, check=False)
    plain.save(image)
    assert json.loads(sidecar.read_text()) == own

    sidecar.write_text('{"TracerName": "FDG",}')
    before = image.read_bytes()
    with pytest.raises(mt.InputError, match=r"pet\.json: is not JSON"):
        framed.save(image)
    assert image.read_bytes() == before


def test_only_the_image_and_its_sidecar_show_in_a_bids_folder(cli, tmp_path):
    converted(tmp_path, even(0, 60))
    cli("reconstruct", "raw.h5", "--frames", "2x30", "--iterations", "1", "--no-check", "--out", "pet/sub-1_pet.nii.gz")
    names = sorted(path.name for path in Path("pet").iterdir())
    assert names == [".sub-1_pet.nii.gz.json", "sub-1_pet.json", "sub-1_pet.nii.gz"]
