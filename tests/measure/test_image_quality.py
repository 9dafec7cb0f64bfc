"""NU 2's and NU 4's image quality, on drawn phantoms and on a real scan."""

import nibabel
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial.transform import Rotation

import multitof as mt
from multitof.measure import iq, iq_regions
from multitof.simulation import iq_phantom, nema_phantom
from tests.measure.drawn import DIAMETERS_MM, body, finished, rods

GRID = mt.ImageGrid((46, 96, 100), (3.3, 3.6, 3.4))
SMALL_GRID = mt.ImageGrid((84, 60, 60), (0.8, 0.7, 0.7))
ASKEW = {"hand": -1, "turn_deg": (137, 5, -3), "shift_mm": (8, -11, 6)}


def blurred_contrast_percent(diameter_mm, fwhm_mm):
    """The mean, over its equator, of a sphere under a Gaussian."""
    radius = diameter_mm / 2 / (fwhm_mm / 2.355)
    return 100 * integrate.quad(lambda r: stats.ncx2.cdf(radius**2, 3, r**2) * 2 * r / radius**2, 0, radius)[0]


def test_blurred_spheres_have_the_contrast_of_the_closed_form():
    grid = mt.ImageGrid((45, 150, 150), (2, 2, 2))
    found = iq(finished(body(grid, (8, 8, 8, 8, 0, 0), lung=0.15, turn_deg=(20, 0, 0)), grid, blur_mm=8), ratio=8)
    assert found["is_cold"] == [False] * 4 + [True] * 2
    assert found["contrast_percent"] == pytest.approx([blurred_contrast_percent(d, 8) for d in DIAMETERS_MM], abs=2)
    assert found["lung_residual_percent"] == pytest.approx(15, abs=0.2)


@pytest.mark.parametrize("flip_deg", [0, 180])
def test_a_phantom_that_is_turned_tilted_mirrored_and_off_centre_is_found(flip_deg):
    pose = ASKEW | {"turn_deg": (137, 5 + flip_deg, -3)}
    found = iq(finished(body(GRID, **pose), GRID, blur_mm=7, noise=0.03), ratio=4)
    # The voxels add 3 mm to the blur.
    assert found["contrast_percent"] == pytest.approx([blurred_contrast_percent(d, 7.6) for d in DIAMETERS_MM], abs=3)
    middle_mm = [np.mean(found[key]) for key in ("x_mm", "y_mm", "z_mm")]
    assert middle_mm == pytest.approx(ASKEW["shift_mm"], abs=0.5)


def test_a_phantom_along_another_axis_gives_the_same_figures():
    image = finished(body(GRID, **ASKEW), GRID, blur_mm=7, noise=0.1)
    lying = mt.Image(image.values.transpose(1, 0, 2), mt.ImageGrid((96, 46, 100), (3.6, 3.3, 3.4)))
    found, expected = iq(lying, 4), iq(image, 4)
    assert found["contrast_percent"] == pytest.approx(expected["contrast_percent"], abs=0.5)
    assert found["y_mm"] + found["z_mm"] == pytest.approx(expected["z_mm"] + expected["y_mm"], abs=0.2)


def test_an_oblique_header_does_not_blur_the_image(tmp_path):
    image, affine = finished(body(GRID), GRID, blur_mm=5), np.eye(4)
    affine[:3, :3] = Rotation.from_euler("zx", (115, 3), degrees=True).as_matrix() * GRID.voxel_size[::-1]
    nibabel.save(nibabel.Nifti1Image(image.values.T, affine), tmp_path / "oblique.nii")
    assert iq(tmp_path / "oblique.nii", 4)["contrast_percent"] == pytest.approx(
        iq(image, 4)["contrast_percent"], abs=0.2
    )


def test_variability_is_the_deviation_over_five_slices():
    grid = mt.ImageGrid((21, 96, 100), (5, 3.6, 3.4))
    expected = 100 * np.std(np.repeat([-20, -10, 0, 10, 20], 12) * 0.004, ddof=1)
    found = iq(finished(body(grid, slope_per_mm=0.004), grid), 4)
    assert found["variability_percent"] == pytest.approx([expected] * 6, rel=0.001)


def test_regions_from_a_clear_image_measure_one_that_shows_no_spheres():
    regions = iq_regions(finished(body(GRID, **ASKEW), GRID))
    flat = finished(body(GRID, (1,) * 6, **ASKEW), GRID, noise=0.3)
    found = regions.measure(flat, 4)
    assert found["contrast_percent"][-1] == pytest.approx(0, abs=3)
    pixels = np.pi * 18.5**2 / (3.6 * 3.4)
    assert found["variability_percent"][-1] == pytest.approx(30 / np.sqrt(pixels), rel=0.3)
    with pytest.raises(mt.InputError, match="another grid"):
        regions.measure(mt.Image(flat.values, mt.ImageGrid(GRID.shape, (3, 3, 3))), 4)


def test_a_sphere_that_cannot_be_seen_gets_its_place_on_the_ring():
    found = iq(finished(body(GRID, (1, 4, 4, 4, 4, 4)), GRID, blur_mm=6, noise=0.1), 4)
    assert (found["x_mm"][0], found["y_mm"][0], found["z_mm"][0]) == pytest.approx((57.2, 0, 0), abs=1)


def test_the_simulators_phantoms_are_found():
    found = iq(nema_phantom("nu2-iq").activity, 4)
    assert found["background_margin_mm"] == 15 and found["lung_residual_percent"] == 0
    assert iq(nema_phantom("nu4-iq").activity)["recovery"][1:] == pytest.approx([1] * 4)
    with pytest.warns(mt.MultitofWarning, match="narrower than NU 2's"):
        found = iq(iq_phantom(mt.ImageGrid((14, 40, 40), (6, 6, 6))).activity, 4)
    assert found["lung_residual_percent"] is None and found["background"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("values", "ratio", "message"),
    [
        (lambda: body(GRID, (1,) * 6), 4, "shows no image-quality phantom"),
        (lambda: np.zeros(GRID.shape), 4, "shows no image-quality phantom"),
        (lambda: body(GRID, diameters_mm=(25,) * 6), 4, "do not grow"),
        (lambda: body(GRID, diameters_mm=(13, 10, 17, 22, 28, 37)), 4, "do not grow"),
        (lambda: body(GRID, shift_mm=(0, 0, 58)), 4, "ends within 20 mm"),
        (lambda: body(GRID), None, "needs the ratio"),
        (lambda: body(GRID), 0.25, "above 1, not 0.25"),
    ],
)
def test_what_is_not_nu_2s_phantom_is_refused(values, ratio, message):
    with pytest.raises(mt.InputError, match=message):
        iq(finished(values(), GRID, blur_mm=6, noise=0.05), ratio)


def test_a_real_scan_has_the_contrast_that_chameleoniq_finds(shared):
    """Its version 3.0.1 uses whole pixels, so it was given each pixel as 3 × 3."""
    image = mt.load_image(shared / "samples/nema/nema.nii.gz")
    found = iq(image, 10)
    assert found["contrast_percent"] == pytest.approx([46.04, 53.45, 64.16, 77.07, 80.43, 84.66], abs=3)
    assert found["variability_percent"] == pytest.approx([6.01, 4.57, 3.59, 2.89, 2.28, 1.92], abs=1)
    with pytest.warns(mt.MultitofWarning, match="was the ratio really 4"):
        iq(image, 4)


@pytest.mark.parametrize("pose", [{}, {"hand": -1, "turn_deg": (50, 184, 3), "shift_mm": (2, -3, 14)}])
def test_nu_4s_figures_are_those_that_were_drawn(pose):
    levels = (0.3, 0.5, 0.7, 0.9, 1.1)
    values = rods(SMALL_GRID, levels, inserts=(0.2, 0.05), wider_mm=1, **pose)
    found = iq(finished(values, SMALL_GRID, noise=0.04))
    assert found["recovery"] == pytest.approx(levels, abs=0.04)
    assert found["spill_over"] == pytest.approx([0.05, 0.2], abs=0.005)
    assert found["uniformity_percent"] == pytest.approx(4, rel=0.03)
    assert found["uniform_mean"] == pytest.approx(700, rel=0.003)
    assert found["spill_over_deviation_percent"][1] == pytest.approx(np.hypot(4, 4 * np.sqrt(0.21) / 0.2), rel=0.15)


@pytest.mark.parametrize("lack", [{"levels": (0,) * 5}, {"inserts": (1, 1)}])
def test_a_small_cylinder_without_rods_or_inserts_is_refused(lack):
    with pytest.raises(mt.InputError, match="shows no image-quality phantom"):
        iq(finished(rods(SMALL_GRID, **lack), SMALL_GRID, blur_mm=1.5, noise=0.1))


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(30))
def test_spheres_are_found_in_any_pose_and_on_any_grid(seed):
    rng = np.random.default_rng(seed)
    voxel_mm = np.repeat(rng.uniform(2.5, 5, 2), (1, 2))
    grid = mt.ImageGrid(tuple(np.ceil((160, 350, 350) / voxel_mm).astype(int)), tuple(voxel_mm))
    turn_deg = (rng.uniform(0, 360), rng.uniform(-6, 6) + rng.choice([0, 180]), rng.uniform(-6, 6))
    shift_mm, ratio = rng.uniform(-18, 18, 3), rng.choice([4, 8])
    levels = (ratio,) * 4 + (rng.choice([0, ratio]),) * 2
    values = body(grid, levels, hand=rng.choice([-1, 1]), turn_deg=turn_deg, shift_mm=shift_mm)
    found = iq(finished(values, grid, rng.uniform(4, 10), rng.uniform(0, 0.5), seed), ratio)
    assert [np.mean(found[key]) for key in ("x_mm", "y_mm", "z_mm")] == pytest.approx(shift_mm, abs=1)
    assert found["is_cold"] == [level == 0 for level in levels]
