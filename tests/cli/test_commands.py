import json
import shutil
from dataclasses import replace
from pathlib import Path
from shlex import split

import numpy as np
import pytest

import multitof as mt
from multitof.geometry.resample import gaussian_filter, resample
from multitof.io.interfile.sinogram import open_sinogram
from multitof.simulation import Phantom, simulate
from tests import scenes, sinogram_scenes
from tests.support import relative_error

SMALL = ["--scanner", "small", "--shape", "14,32,32", "--voxel-size", "6,7,7"]
PNG = b"\x89PNG"


@pytest.fixture
def scan_file(cli):
    mt.save("scan.h5", scenes.scan())
    return "scan.h5"


@pytest.mark.parametrize("command", ["demo", "simulate", "reconstruct", "info", "convert", "project", "study"])
def test_every_command_has_help(cli, command):
    assert command in cli("--help") and f"multitof {command}" in cli(command, "--help")


@pytest.mark.slow
def test_the_demo_leaves_images_a_figure_and_a_table(cli):
    assert "TOF-decomp ADMM" in cli("demo", "--out", "démo 1", "--events", "20k", "--scanner", "small")
    folder = Path("démo 1")
    assert (folder / "comparison.png").read_bytes().startswith(PNG)
    assert len((folder / "results.md").read_text().splitlines()) == 8
    for name in ("truth", "mix-mlem", "decomp-mlem", "admm", "self-tuned"):
        assert mt.load_image(folder / f"{name}.nii.gz").grid.shape == (70, 128, 128)


@pytest.mark.parametrize("phantom", ["brain", "iq"])
@pytest.mark.slow
def test_a_simulation_reconstructs_in_the_units_of_its_truth(cli, phantom):
    cli(*split(f"simulate --phantom {phantom} --events 1e5 --fractions 0.3,0.7 --out scan.h5 --truth truth.hv"), *SMALL)
    report = cli(
        *split("reconstruct scan.h5 --algorithm decomp-mlem --iterations 6 --out $x$.nii.gz --preview --record")
    )
    assert "0 events were left out" in report
    image, truth = mt.load_image("$x$.nii.gz"), mt.load_image("truth.hv")
    assert image.grid.matches(truth.grid) and image.values.sum() == pytest.approx(truth.values.sum(), rel=0.03)
    record = json.loads(Path("$x$.nii.gz.json").read_text())
    assert (record["version"], record["iterations"], record["fractions"]) == (2, 6, [0.3, 0.7])
    assert np.shape(record["history"]["log_likelihood"]) == (6, 2)
    assert Path("$x$.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_the_sirf_brain_image_is_simulated_and_reconstructed(cli, shared):
    emission, attenuation = (shared / "samples" / "sirf_brain" / f"{name}.hv" for name in ("emission", "attenuation"))
    cli(
        "simulate",
        "--phantom",
        emission,
        "--attenuation",
        attenuation,
        "--scanner",
        "small",
        "--events",
        "4e5",
        "--out",
        "s.h5",
    )
    cli(
        "reconstruct", "s.h5", "--shape", "11,42,42", "--voxel-size", "6.75,5,5", "--iterations", 8, "--out", "image.hv"
    )
    image = mt.load_image("image.hv")
    assert relative_error(image.values[1:-1], resample(mt.load_image(emission), image.grid)[1:-1]) < 0.25


def test_the_options_reach_the_core(cli, scan_file):
    options = {"subsets": 2, "kappa": 2.0, "output": "mean", "rdp_strength": 0.1, "sub_iterations": [2, 3]}
    flags = [
        part for name, value in options.items() for part in (f"--{name.replace('_', '-')}", str(value).strip("[]"))
    ]
    cli("reconstruct", scan_file, "--iterations", 2, "--psf", 5, "--post-filter", 6, "--attenuation-weighting", *flags)
    expected = mt.reconstruct(
        scenes.scan(), iterations=2, psf_fwhm_mm=5, post_filter_fwhm_mm=6, attenuation_weighting=True, **options
    )
    np.testing.assert_array_equal(mt.load_image("scan_admm.nii.gz").values, expected.image)


def test_it_stops_automatically_by_default(cli, scan_file):
    assert f"{mt.reconstruct(scenes.scan()).iterations} iterations of ADMM" in cli("reconstruct", scan_file)
    least = mt.reconstruct(scenes.scan(), iterations="least-error").iterations
    assert f"{least} iterations of ADMM" in cli("reconstruct", scan_file, "--iterations", "Least-Error")


@pytest.mark.slow
def test_a_classes_file_gives_kernels_and_confusion_to_sinograms(cli, sinogram_case):
    Path("c.toml").write_text(
        "confusion = [[0.8, 0.2], [0.1, 0.9]]\n"
        "class = [{ kernel = { shape = 'laplace', fwhm_ps = 60 } }, { kernel = { fwhm_ps = 350 } }]"
    )
    shutil.copytree(sinogram_case, Path.cwd(), dirs_exist_ok=True)
    inputs = split("fast.hs slow.hs --mult-factors mult_factors.hs --additive fast_additive.hs,slow_additive.hs")
    cli("reconstruct", *inputs, *split("--classes c.toml --rho 0.5 --initial initial.hv --iterations 2 --out x.hv"))
    classes, confusion = mt.load_classes("c.toml")
    scan = replace(sinogram_scenes.load_case(sinogram_case), classes=classes, confusion=confusion)
    expected = mt.reconstruct(scan, iterations=2, rho=0.5, initial=mt.load_image(sinogram_case / "initial.hv"))
    np.testing.assert_array_equal(mt.load_image("x.hv").values, expected.image)


def test_project_matches_stir(cli, stir_reference):
    folder = stir_reference[0]
    cli("project", folder / "truth.hv", "--template", folder / "slow.hs", "--out", "y.hs")
    assert (
        relative_error(open_sinogram("y.hs").to_array(), open_sinogram(folder / "slow_projection.hs").to_array())
        < 0.005
    )


def test_a_projection_reconstructs_to_its_image(cli, tmp_path):
    truth = gaussian_filter(sinogram_scenes.GRID, 10)(sinogram_scenes.truth())
    mt.save_image("truth.nii", mt.Image(truth, sinogram_scenes.GRID))
    cli("project", "truth.nii", "--template", sinogram_scenes.template(tmp_path), "--ctr", 100, "--out", "y.hs")
    cli("reconstruct", "y.hs", "--iterations", 30, "--out", "x.nii")
    assert relative_error(mt.load_image("x.nii").values, truth) < 0.03


@pytest.mark.parametrize("classes", ["two", "bgo"])
def test_histograms_reconstruct_in_place_and_in_the_scans_units(cli, classes):
    timing = scenes.classes() if classes == "two" else mt.load_classes("bgo")[0]
    source = scenes.phantom().activity.values * scenes.phantom().regions["hot"]
    phantom = Phantom(mt.Image(source, scenes.GRID), scenes.phantom().attenuation_per_mm)
    mt.save("scan.h5", simulate(phantom, scenes.scanner(), timing, events=100_000))
    cli("convert", "scan.h5", "--out", "y.hs")
    options = split("--mult-factors y_mult_factors.hs --algorithm decomp-mlem --iterations 8 --out x.hv")
    options += ["--classes", "bgo"] if classes == "bgo" else []
    cli("reconstruct", *(f"y_{item.name}.hs" for item in timing), *options)
    image = mt.load_image("x.hv")
    assert scenes.centre_of_mass_mm(image.values, image.grid) == pytest.approx(
        scenes.centre_of_mass_mm(source, scenes.GRID), abs=0.7
    )
    assert image.values.sum() * 5**3 == pytest.approx(source.sum() * 6**3, rel=0.08)


def test_info_describes_each_kind_of_file_and_keeps_text_harmless(cli, sinogram_case):
    mt.save("scan.h5", replace(scan := scenes.scan(), description="\x1b[2J[bold]"))
    alone = shutil.copy(mt.template_path("slow.hs"), ".")
    text = cli("info", "scan.h5", sinogram_case / "fast.hs", sinogram_case / "initial.hv", alone)
    fast = (scan.events.label == 0).sum()
    assert f"{fast:,} counts, fraction {fast / 60_000:.4f}" in text and text.count("TOF histogram") == 3
    assert "\\x1b[2J[bold]" in text and "5 × 19 × 19 voxels" in text and "only as a template" in text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("reconstruct absent.h5", "absent.h5: cannot be read"),
        ("reconstruct scan.h5 --out x.png", "must end in .hv"),
        ("reconstruct scan.h5 --out scan.h5/x.hv", "cannot be written"),
        ("reconstruct scan.h5 --rho 0", "rho must be positive"),
        ("reconstruct scan.h5 --iterations 2.5", "--iterations"),
        ("reconstruct scan.h5 --fractions 0.5,0.6", "sum to 1"),
        ("reconstruct scan.h5 --fractions a,b", "--fractions"),
        ("reconstruct scan.h5 --ctr 70", "has 2 classes"),
        ("reconstruct scan.h5 --shape 9999,2,2", "limit"),
        ("reconstruct scan.h5 --attenuation mu.nii", "mu.nii, read with --attenuation-unit 1/cm"),
        ("reconstruct scan.h5 --initial mu.nii --out mu.nii", "also an input"),
        ("reconstruct scan.h5 scan.h5", "sinograms (.hs) only"),
        ("reconstruct {case}/fast.hs other.hs", "other.hs: the sinogram's geometry differs"),
        ("reconstruct {case}/mult_factors.hs --ctr 400", "no TOF bins"),
        ("reconstruct negative.hs", "negative.hs: TOF bin 0"),
        ("reconstruct other.hs", "other.hs: the sinograms hold no counts"),
        ("info odd.hs", "odd.hs: 'tof timing resolution (ps)' must hold numbers"),
        ("simulate --out s.h5 --events 0", "--events"),
        ("simulate --out s.h5 --events 1e30 --phantom mu.nii", "limit"),
        ("simulate --out s.h5 --phantom head", "must be brain, iq or an image"),
        ("simulate --out s.h5 --ctr 70,200,400 --phantom mu.nii", "needs a fraction"),
        ("simulate --out s.txt", "must end in .h5"),
        ("convert t.csv --out s.h5", "needs --scanner"),
        ("project mu.nii --template other.hs --out other.hs", "also an input"),
        ("study --out s", "either --preset"),
    ],
)
def test_mistakes_get_one_line_and_no_traceback(cli, scan_file, sinogram_case, tmp_path, line, cause):
    mt.save_image("mu.nii", scenes.phantom().attenuation_per_mm)
    sinogram_scenes.template(tmp_path, "odd", {"TOF timing resolution (ps)": "fast"})
    sinogram_scenes.template(tmp_path, "other", {"!matrix size [3]": 30})
    np.full(11 * 7 * 15 * 21, -1, "<f4").tofile(sinogram_scenes.template(tmp_path, "negative").with_suffix(".s"))
    message = cli(*(word.format(case=sinogram_case) for word in line.split()), status=1)
    assert message.startswith("error: ") and cause in message and message.count("\n") == 1
