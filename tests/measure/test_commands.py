"""`multitof measure`, and the phantoms that `multitof simulate` has for it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.simulation import nema_phantom

TEXT = r"$\nosuch{ 5%$"


def saved(name):
    assert Path(name).with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    return json.loads(Path(name).read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("name", "millilitres"),
    [
        ("nu2-iq", 180 * (np.pi * (147**2 + 77**2) / 2 + 140 * 77 - np.pi * 25**2) / 1000 + 3 * 47.84),
        ("nu4-iq", np.pi * (15**2 * 30 - 2 * 5**2 * 15 + 55 / 4 * 20) / 1000),
        ("nu2-scatter", np.pi * 1.6**2 * 0.7),
        ("nu4-mouse", np.pi * 1.6**2 * 0.06),
    ],
)
def test_the_phantoms_hold_their_volumes(name, millilitres):
    activity = nema_phantom(name).activity
    assert activity.values.sum() * np.prod(activity.grid.voxel_size) / 1000 == pytest.approx(
        millilitres, rel=0.04 if millilitres < 6 else 0.01
    )


@pytest.mark.parametrize(
    ("name", "options", "key"), [("nu2-iq", ["--ratio", 4], "contrast_percent"), ("nu4-iq", [], "recovery")]
)
def test_iq_prints_and_saves_its_table(cli, name, options, key):
    mt.save_image(f"{TEXT}.nii", nema_phantom(name).activity)
    assert key in cli("measure", "iq", f"{TEXT}.nii", *options, "--out", "found/iq.json")
    assert saved("found/iq.json")[key] == pytest.approx(mt.measure.iq(mt.load_image(f"{TEXT}.nii"), *options[1:])[key])


def test_an_image_of_our_own_is_labelled_as_iterative(cli):
    grid = ["--shape", "21,41,41", "--voxel-size", "1,1,1"]
    cli("simulate", "--scanner", "small", "--phantom", "nu2-points", *grid, "--events", "5000", "--out", "p.h5")
    cli(
        "reconstruct",
        "p.h5",
        "--algorithm",
        "decomp-mlem",
        "--iterations",
        2,
        "--post-filter",
        3,
        "--no-check",
        "--out",
        "p.nii",
    )
    assert "not NEMA's" in cli("measure", "resolution", "p.nii")
    assert saved("resolution.json")["y_mm"] == pytest.approx([10], abs=0.5)
    assert "is iterative" in cli("measure", "resolution", "p.nii", "--reconstruction", "fbp", status=1)
    assert "choose another name" in cli("measure", "resolution", "p.nii", "--out", "p.nii.json", status=1)
    assert "must end in .json" in cli("measure", "resolution", "p.nii", "--out", "r.txt", status=1)
    assert cli("measure", "iq", "p.nii", status=1).startswith("error: p.nii: shows no image-quality phantom")
    assert not Path("iq.json").exists()


def test_timing_and_rates_of_a_simulated_mouse(cli):
    options = ["--events", "2e4", "--randoms", 0.2, "--delayeds", "--duration", 60, "--isotope", "O-15"]
    cli("simulate", "--scanner", "small", "--phantom", "nu4-mouse", *options, "--out", "m.h5")
    cli("measure", "rates", "m.h5", "--phantom", "nu4-mouse", "--activity-mbq", 3, "--strip-mm", 8)
    assert np.mean(saved("rates.json")["trues_per_s"]) == pytest.approx(2e4 / 60, rel=0.01)
    scan = mt.load("m.h5")
    mt.save("named.h5", replace(scan, classes=[replace(scan.classes[0], name=f"{TEXT}\x1b"), scan.classes[1]]))
    assert TEXT + r"\x1b" in cli("measure", "timing", "named.h5")
    assert saved("timing.json")["class"][0] == f"{TEXT}\x1b"
    mt.save_classes("late.toml", [replace(item, crystal_offsets_ps=[0, 400] * 1536) for item in scan.classes])
    cli("measure", "timing", "m.h5", "--classes", "late.toml", "--out", "late.json")
    assert saved("late.json")["fwhm_ps"][1] > 1.2 * saved("timing.json")["fwhm_ps"][1]
    Path("cut.h5").write_bytes(Path("m.h5").read_bytes()[:9000])
    for command in (["timing", "cut.h5"], ["rates", "m.h5", "cut.h5"]):
        message = cli("measure", *command, status=1)
        assert message.count("\n") == 1 and message.startswith("error: cut.h5: ")
