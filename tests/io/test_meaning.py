"""What a file means must survive each route in and out."""

from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest

import multitof as mt
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes, sinogram_scenes
from tests.support import relative_error, statistical

GRID = mt.ImageGrid((9, 25, 25), (10.0, 10.0, 10.0))
POSITION = "patient orientation := {}\npatient rotation := {}\n!GENERAL IMAGE DATA"


def edited(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))
    return path


@pytest.mark.parametrize("seed", [statistical(0), 1, statistical(2), statistical(3)])
@pytest.mark.slow
def test_region_means_survive_each_conversion(cli, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-30, 30, 2)
    body, hot = ball_share(GRID, (0, 0, None), 85), ball_share(GRID, (x, y, rng.uniform(-10, 10)), 28)
    attenuation = mt.Image(0.0096 * body, GRID) if seed % 2 else None
    classes = scenes.classes(rng.uniform(0.2, 0.8), tof_bin_mm=rng.uniform(8, 26) if seed < 2 else None)
    phantom = Phantom(mt.Image(rng.uniform(0.5, 20) * (body + 2 * hot), GRID), attenuation)
    mt.save("scan.h5", scan := simulate(phantom, mt.load_scanner("small"), classes, events=100_000, seed=seed))
    regions = [
        hot > 0.9,
        (ball_share(GRID, (0, 0, None), 70) > 0.9) & (hot == 0),
        ball_share(GRID, (0, 0, 0), 20) > 0.5,
    ]

    def means(data):
        result = mt.reconstruct(data, "decomp-mlem", 8, grid=GRID, check=False)
        result.save("x.nii")
        mt.save_image("x.hv", mt.load_image("x.nii"))
        return np.array([mt.load_image("x.hv").values[2:-2][region[2:-2]].mean() for region in regions])

    expected = means(scan)
    assert means(mt.load("scan.h5")) == pytest.approx(expected, rel=1e-5)
    cli("convert", "scan.h5", "--out", "b.hs")
    sinograms = mt.load_sinograms(["b_fast.hs", "b_slow.hs"], mult_factors="b_mult_factors.hs")
    stir_unit = sinograms.grid.voxel_size[2] / GRID.voxel_size[2]
    assert means(sinograms) * stir_unit == pytest.approx(expected, rel=0.08)
    pytest.importorskip("petsird")
    cli("convert", "scan.h5", "--out", "scan.petsird")
    read = replace(mt.load("scan.petsird"), attenuation_per_mm=attenuation)
    assert means(read) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("orientation", "rotation", "ras_per_xyz"),
    [
        ("head_in", "supine", (-1, -1, -1)),
        ("feet_in", "supine", (1, -1, 1)),
        ("head_in", "prone", (1, 1, -1)),
        ("feet_in", "prone", (-1, 1, 1)),
    ],
)
def test_the_patient_position_turns_the_nifti_and_stays_in_the_header(tmp_path, orientation, rotation, ras_per_xyz):
    folder = sinogram_scenes.write_case(tmp_path)
    header = edited(folder / "slow.hs", "!GENERAL IMAGE DATA", POSITION.format(orientation, rotation))
    result = mt.reconstruct(mt.load_sinograms([header]), iterations=2, grid=sinogram_scenes.GRID, check=False)
    for name in ("x.hv", "x.nii"):
        result.save(tmp_path / name)
    assert orientation in (text := (tmp_path / "x.hv").read_text()) and rotation in text
    volume = nibabel.load(tmp_path / "x.nii")
    index = [np.average(axis, weights=volume.get_fdata()) for axis in np.indices(volume.shape)]
    expected_mm = scenes.centre_of_mass_mm(result.image, result.grid) * ras_per_xyz
    assert (volume.affine @ [*index, 1])[:3] == pytest.approx(expected_mm, abs=1e-3)
    again = mt.load_image(tmp_path / "x.nii", patient_position=result.grid.patient_position)
    assert relative_error(again.values, result.image) < 1e-6


def test_sinograms_of_two_bed_positions_are_not_combined(tmp_path):
    folder = sinogram_scenes.write_case(tmp_path)
    edited(folder / "fast.hs", "!GENERAL IMAGE DATA", "start horizontal bed position (mm) := 120\n!GENERAL IMAGE DATA")
    with pytest.raises(mt.InputError, match="bed"):
        sinogram_scenes.load_case(folder)


def test_empty_applied_corrections_mean_arc_corrected_as_in_stir(tmp_path):
    plain, empty, arc = (
        SinogramHeader.read(sinogram_scenes.template(tmp_path, changes={"applied corrections": value})).layout
        for value in ("{None}", "{}", "{arc correction}")
    )
    assert empty == arc != plain


def test_an_even_number_of_tof_bins_is_centred(cli, tmp_path):
    bins = {"!matrix size [5]": 10, "Maximum number of (unmashed) TOF time bins": 30}
    grid = mt.ImageGrid((5, 5, 5), (5, 7, 7))
    mt.save_image("x.hv", mt.Image(np.ones(grid.shape), grid))
    cli("project", "x.hv", "--template", sinogram_scenes.template(tmp_path, changes=bins), "--out", "y.hs")
    sums = np.fromfile("y.s", "<f4").reshape(10, -1).sum(axis=1)
    assert sums == pytest.approx(sums[::-1], rel=0.01) and sums.argmax() in (4, 5)


@pytest.mark.parametrize("grid", [((3, 161, 161), (5, 0.5, 0.5)), ((3, 19, 7), (5, 7, 7))], ids=["fine", "oblong"])
def test_no_cylinder_erases_activity_inside_the_grid(sinogram_case, grid):
    grid = mt.ImageGrid(*grid)
    image = mt.reconstruct(sinogram_scenes.load_case(sinogram_case), iterations=2, grid=grid, check=False).image
    y_mm = grid.axes_mm()[1]
    assert image[:, (y_mm < -38.1) & (y_mm > -43)].mean() > 0.2 * image[:, abs(y_mm) < 8].mean()


def test_negatives_of_rounding_size_pass_and_real_ones_do_not(tmp_path):
    folder, start = sinogram_scenes.write_case(tmp_path), np.ones(sinogram_scenes.GRID.shape, np.float32)
    additive = np.fromfile(folder / "slow_additive.s", "<f4")
    additive[5], start[0, 0, 0] = -1e-28, -3e-44
    additive.tofile(folder / "slow_additive.s")
    options = {"iterations": 1, "grid": sinogram_scenes.GRID, "initial": start, "check": False}
    assert mt.reconstruct(sinogram_scenes.load_case(folder), **options).image.min() >= 0
    start[0, 0, 0] = -0.1
    with pytest.raises(mt.InputError, match="negative"):
        mt.reconstruct(sinogram_scenes.load_case(folder), **options)


@pytest.mark.parametrize("name", [" lead.hv", "a\\b.hv", "a;b.hv", "run$1_$2.nii", "ä {0} %s.hv"])
def test_odd_output_names_can_be_read_back(cli, name):
    mt.save("scan.h5", scenes.scan())
    cli("reconstruct", "scan.h5", "--iterations", 1, "--no-check", "--preview", "--out", name)
    assert mt.load_image(name).values.max() > 0


def test_a_header_that_only_names_its_scanner_gets_the_way_out(tmp_path):
    path = sinogram_scenes.template(tmp_path)
    path.write_text("".join(line for line in path.read_text().splitlines(True) if "ring diameter" not in line))
    with pytest.raises(mt.InputError, match=r"(?i)ring diameter.*STIR"):
        mt.load_sinograms([path])
