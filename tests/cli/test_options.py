"""Every option and template that the manual or a message names exists, and is run by some test."""

import json
import re
from dataclasses import replace
from pathlib import Path
from shlex import split

import numpy as np
import pytest
from typer.main import get_command

import multitof as mt
from multitof.cli.main import app
from multitof.io.interfile.sinogram import open_sinogram
from multitof.simulation import simulate
from tests import scenes
from tests.support import ROOT, relative_error

GROUP = get_command(app)
COMMANDS = GROUP, *GROUP.commands.values(), *GROUP.commands["measure"].commands.values()
OPTIONS = [each.opts + each.secondary_opts for command in COMMANDS for each in command.params]
FLAGS = {flag for flags in OPTIONS for flag in flags if flag.startswith("--")} | {"--help"}


def flags_in(paths, pattern="(?s).+"):
    texts = (part for path in paths for part in re.findall(pattern, path.read_text(encoding="utf-8")))
    return {flag for text in texts for flag in re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", text)}


def test_every_option_that_is_named_exists():
    named = flags_in([ROOT / "README.md", *(ROOT / "docs").rglob("*.md"), *Path(mt.__file__).parent.rglob("*.py")])
    of_petsys = {"--config", "--split", "--write"}
    assert named <= FLAGS | of_petsys | flags_in([ROOT / "benchmarks" / "wide_trial.py"])


def test_every_option_is_in_a_test_or_in_a_snippet_that_is_run():
    run = flags_in((ROOT / "tests").rglob("*.py")) | flags_in((ROOT / "docs").rglob("*.md"), r"(?s)```sh\n.*?```")
    assert [flags for flags in OPTIONS if flags[0] in FLAGS and run.isdisjoint(flags)] == []


def test_the_options_of_admm_reach_it(cli):
    mt.save("scan.h5", scan := scenes.scan(5000))
    mt.save_image("mask.nii", mask := mt.Image(scenes.phantom().regions["inside"], scenes.GRID))
    for line, options in (
        ("--step uniform --m2 2 --output z", {"step": "uniform", "m2": 2, "output": "z"}),
        (
            "--sub-iterations 2,3 --support mask.nii --backend numba --device cpu",
            {"sub_iterations": (2, 3), "support": mask},
        ),
    ):
        cli(*split(f"reconstruct scan.h5 --iterations 2 --no-check --quiet --out x.nii {line}"))
        assert (
            relative_error(
                mt.load_image("x.nii").values, mt.reconstruct(scan, iterations=2, check=False, **options).image
            )
            < 1e-6
        )


def test_the_options_of_a_simulation_reach_it(cli):
    mt.save_image(
        "ct.nii",
        mt.Image(np.pad(np.full((4, 4, 4), 1000), 1, constant_values=-1000), mt.ImageGrid((6, 6, 6), (9, 9, 9))),
    )
    line = "simulate --scanner small --voxel-size 12,12,12 --events 2000 --anatomy procedural --out scan.h5"
    line += " --attenuation ct.nii --attenuation-unit HU --kvp 80 --attenuation-centre 1,2,3"
    cli(*split(line + " --randoms 0.2 --delayeds --scatter --energy-window 425,650 --energy-resolution 0.1"))
    scan = mt.load("scan.h5")
    assert len(scan.delayeds) / len(scan.events) == pytest.approx(0.2, abs=0.03) and len(scan.events) > 2500
    assert scan.attenuation_per_mm.grid.centre_mm == (1, 2, 3)
    assert scan.attenuation_per_mm.values.max() == pytest.approx(0.01373, abs=1e-5)
    assert json.loads(Path("scan.h5.json").read_text())["options"]["anatomy"] == "procedural"


def test_start_sets_time_0_and_the_version_is_the_citations(cli):
    Path("events.csv").write_text("crystal1,crystal2,dt,time_s\n1500,1596,1,105\n1501,1596,1,107\n")
    cli(
        *split("convert events.csv --scanner small --ctr 400 --time-unit ps --time-sign t1-t2 --start 100 --out raw.h5")
    )
    assert mt.load("raw.h5").events.time_s.tolist() == [5, 7]
    assert f"\nversion: {cli('--version').split()[1]}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("template", ["fast", "slow", "non_tof"])
def test_each_sinogram_template_takes_a_scan(cli, template):
    scan = simulate(scenes.phantom(), mt.load_scanner("small"), scenes.classes(), events=2000)
    mt.save("scan.h5", replace(scan, attenuation_per_mm=None))
    cli("convert", "scan.h5", "--template", template, "--out", "binned.hs")
    sinograms = [open_sinogram(f"binned_{name}.hs") for name in ("fast", "slow")]
    assert sum(each.block(*at).sum() for each in sinograms for at in each.blocks()) > 1900
    assert (sinograms[0].layout.tof_bin_mm is None) == (template == "non_tof")


@pytest.mark.parametrize(
    ("name", "crystals"),
    [("small", 3072), ("brain", 28_672), ("long", 103_680), ("vereos", 23_040), ("clearpet", 10_240)],
)
def test_each_scanner_template_loads(name, crystals):
    assert mt.load_scanner(name).crystals == crystals


def test_a_helmets_default_grid_holds_a_head(tmp_path):
    z, turn = np.linspace(0.35, -0.999, 2000), np.arange(2000) * 2.39996
    unit = np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    np.savetxt(tmp_path / "crystals.csv", np.c_[130 * unit, unit], "%.4f", ",", header="x,y,z,nx,ny,nz", comments="")
    (tmp_path / "helmet.toml").write_text('crystals_file = "crystals.csv"\ncrystal_size_mm = [8, 8]\n')
    grid = mt.load_scanner(tmp_path / "helmet.toml").default_grid()
    assert grid.shape[2] * grid.voxel_size[2] == pytest.approx(0.8 * 260, rel=0.05)


@pytest.mark.slow
def test_the_readmes_lines_lead_from_gates_output_to_its_source(cli):
    itk, _ = pytest.importorskip("SimpleITK"), pytest.importorskip("uproot")
    from tests.io.gate_files import DEEP, SOURCE_MM, branches, write_root

    write_root("gate.root", Coincidences=branches(count=20_000), delay=branches(count=200, seed=1, delay_ns=500))
    Path("my_scanner.toml").write_text(DEEP)
    phantom = np.zeros((101, 101, 101), "f4")  # opengate centres it.
    phantom[tuple(slice(46 + int(mm), 55 + int(mm)) for mm in SOURCE_MM[::-1])] = 0.096
    water = itk.GetImageFromArray(phantom)
    itk.WriteImage(water, "mu.mhd")
    for line in re.findall(r"(?m)^multitof (.*)", (ROOT / "README.md").read_text(encoding="utf-8")):
        cli(*split(line, comments=True))
    image = mt.load_image("corrected_admm.nii.gz")
    assert scenes.centre_of_mass_mm(image.values, image.grid) == pytest.approx(SOURCE_MM, abs=2)
