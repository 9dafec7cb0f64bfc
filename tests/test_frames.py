import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest

import multitof as mt
from multitof.corrections.framing import Framing
from multitof.model.frames import Frame, frames_of
from multitof.projectors import all_lines
from multitof.simulation import Phantom
from multitof.simulation.phantom import ball_share
from tests import prototype_scenes as prototype
from tests import scenes

ORGAN = ball_share(prototype.GRID, (25, 0, None), 24)
MIDDLE = (np.abs(prototype.GRID.axes_mm()[0]) < 12)[:, None, None]
REGIONS = [(ball_share(prototype.GRID, (x, 0, None), mm) > 0.9) & MIDDLE for x, mm in ((25, 15), (-28, 22))]
SETTINGS = {"algorithm": "decomp-mlem", "iterations": 20, "check": False}


@cache
def halves():
    """An organ rises from 1 to 5, and the randoms fall from 45 to 5 %. With each half's Bq/ml of a value of 1."""
    body, made = prototype.cylinder(), []
    for half, (level, trues, randoms) in enumerate(((0, 150_000, 0.45), (4, 250_000, 0.05))):
        phantom = Phantom(mt.Image(body.activity.values * (1 + level * ORGAN), prototype.GRID), body.attenuation_per_mm)
        times_s = (600 * half, 600 * (half + 1))
        raw, bq = prototype.stretch(phantom, prototype.scanner(True), scenes.classes(), trues, times_s, half, randoms)
        made.append((replace(raw, scanner=replace(prototype.scanner(True), absolute_scale=1)), bq))
    return made


@cache
def uncorrected():
    return prototype.joined([raw for raw, _ in halves()])


@cache
def corrected():
    return mt.correct(uncorrected())


@pytest.mark.slow
def test_each_frame_is_in_bq_per_ml_at_time_zero():
    result = mt.reconstruct(corrected(), units="Bq/ml", frames="600,2x300", **SETTINGS)
    (_, first), (_, second) = halves()
    assert result.frames == ((0, 600), (600, 900), (900, 1200))
    found = np.array([result.image[:, region].mean(axis=1) for region in REGIONS])
    assert found == pytest.approx(np.array([[first, 5 * second, 5 * second], [first, second, second]]), rel=0.04)


@pytest.mark.parametrize("half", [0, 1])
@pytest.mark.statistical
def test_a_frames_randoms_and_scatter_are_those_of_correcting_it_alone(half):
    part = Framing(corrected(), None).scan_of(frame := Frame(600 * half, 600 * (half + 1)))
    alone = mt.correct(prototype.joined([halves()[half][0]])).events.class_background
    own, whole = (
        part.events.class_background,
        corrected().events.class_background[frame.rows_of(corrected().events.time_s)],
    )
    assert own.sum() == pytest.approx(alone.sum(), rel=0.04)
    assert np.abs(own - alone).sum() < 0.7 * np.abs(whole * (alone.sum() / whole.sum()) - alone).sum()


@pytest.mark.slow
def test_a_frame_of_the_whole_scan_keeps_each_events_background():
    own = Framing(corrected(), None).scan_of(Frame(0, 1200)).events.class_background
    whole = corrected().events.class_background
    # Two estimates that follow histories of their own differ by 7 %.
    assert np.abs(own - whole).sum() < 0.04 * whole.sum()


@pytest.mark.slow
def test_the_command_writes_one_image_with_its_sidecar_and_names_an_empty_frame(cli, monkeypatch, tmp_path):
    scan, passes, chunks = corrected(), [], all_lines.pair_chunks
    events = scan.events[(scan.events.time_s < 100) | (scan.events.time_s >= 200)]
    mt.save("scan.h5", replace(scan, events=events, intervals_s=[(0, 1200)]))
    monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path / "scan.h5"))  # Nothing can be cached there.
    monkeypatch.setattr(all_lines, "pair_chunks", lambda *given: passes.append(1) or chunks(*given))
    text = cli(
        "reconstruct", "scan.h5", "--units", "bq/mL", "--frames", "3x100,600-1200", "--out", "x.nii.gz", "--preview"
    )
    assert "frame 2 (100 to 200 s), so it is 0" in text and len(passes) <= 2 and Path("x.png").exists()
    volume, keys = nibabel.load("x.nii.gz"), json.loads(Path("x.json").read_text())
    assert volume.header.get_zooms()[3] == 0  # These frames are uneven.
    assert volume.shape == (24, 24, 8, 4) and volume.get_fdata().any(axis=(0, 1, 2)).tolist() == [
        True,
        False,
        True,
        True,
    ]
    assert (keys["FrameTimesStart"], keys["FrameDuration"]) == ([0, 100, 200, 600], [100, 100, 100, 600])
    assert (keys["Units"], keys["TracerRadionuclide"], keys["ImageDecayCorrected"]) == ("Bq/mL", "C11", True)
    assert keys["DecayCorrectionFactor"][2] == pytest.approx(2 ** (250 / prototype.HALF_LIFE_S), rel=1e-3)
    assert "in 4 frames" in cli("info", "x.nii.gz")


@pytest.mark.slow
def test_one_frame_is_the_whole_scan_in_any_units():
    for units in (None, "Bq/ml"):
        whole, one = (
            mt.reconstruct(corrected(), units=units, frames=each, **SETTINGS).image for each in (None, [1200])
        )
        assert one[0][REGIONS[0]].mean() == pytest.approx(whole[REGIONS[0]].mean(), rel=0.005)


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "svrg", "iterations": 2}, {"algorithm": "mix-mlem", "subsets": 4, "iterations": 2}]
)
@pytest.mark.slow
def test_frames_of_a_few_events_give_images(options):
    time_s = corrected().events.time_s
    frames = [(0, float(time_s[1])), (float(time_s[1]), float(time_s[12])), (1, 3)]
    assert np.isfinite(mt.reconstruct(corrected(), frames=frames, check=False, **options).image).all()


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"frames": "3x500"}, "end at 1500 s, past the scan's end at 1200 s"),
        ({}, {"frames": "10,0-20"}, "must start after"),
        ({}, {"frames": "6y10"}, "cannot read '6y10'"),
        ({}, {"frames": "999999999x1"}, "limit"),
        ({}, {"frames": [0]}, "must be positive"),
        ({}, {"frames": "60", "record": True}, "no checkpoint and no record"),
        ({}, {"units": "SUV"}, "must be Bq/ml"),
        ({"scanner": prototype.scanner()}, {"units": "Bq/ml"}, "needs an absolute scale"),
        ({"isotope": None}, {"units": "Bq/ml"}, "give --isotope"),
        ({"isotope": mt.Isotope(2)}, {"units": "Bq/ml", "frames": "2x600"}, "nothing is left"),
        ({"events": None}, {"frames": "60"}, "need each event's time"),
    ],
)
def test_what_cannot_be_done_is_refused(change, options, cause):
    scan = uncorrected()
    change = {"events": scan.events.replace(time_s=None)} if "events" in change else change
    with pytest.raises(mt.InputError, match=cause):
        mt.reconstruct(replace(scan, **change), **options)


def test_frames_may_end_at_the_round_duration_that_the_last_event_falls_short_of():
    scan = replace(uncorrected(), events=uncorrected().events[:-50], duration_s=None)
    assert scan.duration_s < 1200 == frames_of(scan, "6 x 10, 2×5.7e2 s")[-1].end_s


@pytest.mark.slow
def test_frames_share_the_whole_scans_strength_and_name_a_guide_that_they_leave_out():
    options = {"frames": "2x600", "check": False}
    whole, framed = (
        mt.reconstruct(corrected(), iterations=3, prior="tv", **each) for each in ({"check": False}, options)
    )
    assert framed.settings["prior_strength"] == whole.settings["prior_strength"] and framed.image[1].any()
    noise = np.random.default_rng(0).random(prototype.GRID.shape)
    with pytest.warns(mt.MultitofWarning, match="the guide is left out in frame 1 .* no edges in common"):
        mt.reconstruct(corrected(), self_tune=True, guide=noise, **options)
