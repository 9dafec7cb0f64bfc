"""The Monte Carlo and the reconstruction share no code, so their agreement checks both."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.evaluation import psnr
from multitof.geometry.resample import gaussian_filter
from multitof.simulation import Phantom, brain_phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes, sinogram_scenes
from tests.support import relative_error

THREE = ("mix-mlem", "decomp-mlem", "admm")
BRAIN_GRID = mt.ImageGrid((17, 40, 36), (5, 5, 5))


def psnr_curve(scan, phantom, algorithm, iterations, **options):
    curve = []

    def score(_, image):
        curve.append(psnr(image, phantom.activity.values, phantom.regions["inside"]))

    mt.reconstruct(scan, algorithm, iterations, callback=score, **options)
    return np.array(curve)


@cache
def cylinder_scan():
    grid, scanner = mt.ImageGrid((17, 30, 30), (5, 5, 5)), mt.load_scanner("small")
    scanner = replace(scanner, efficiencies=np.random.default_rng(0).uniform(0.6, 1.3, scanner.crystals))
    body = ball_share(grid, (5, 0, None), 60)
    cylinder = Phantom(mt.Image(7 * body, grid), mt.Image(0.0096 * body, grid))
    return simulate(cylinder, scanner, scenes.classes(), events=1_500_000)


@cache
def scan_with_randoms(share):
    classes = [
        replace(c, background_share=s) for c, s in zip(scenes.classes(tof_window_mm=(-70, 70)), (0.4, 0.6), strict=True)
    ]
    return simulate(scenes.phantom(), scenes.scanner(), classes, events=150_000, randoms_fraction=share)


@pytest.fixture(scope="module")
def brain():
    phantom = brain_phantom(BRAIN_GRID)
    return simulate(phantom, mt.load_scanner("small"), scenes.classes(), events=600_000), phantom


@pytest.fixture(scope="module")
def brain_curves(brain):
    return {algorithm: psnr_curve(*brain, algorithm, 22) for algorithm in THREE}


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 30},
        {"algorithm": "decomp-mlem", "iterations": 8},
        {"algorithm": "mix-mlem", "iterations": 8, "attenuation_weighting": True},
    ],
    ids=["admm", "decomp", "mix-weighted"],
)
@pytest.mark.slow
def test_a_cylinder_is_flat_at_its_true_activity_across_the_gaps(options):
    grid, image = cylinder_scan().grid, mt.reconstruct(cylinder_scan(), **options).image
    discs = [ball_share(grid, (5, 0, None), radius)[0] > 0.5 for radius in (0, 15, 30, 42, 52)]
    planes = image[:, discs[-1]].mean(axis=1)
    np.testing.assert_allclose(planes[1:-1], 7, rtol=0.03)
    np.testing.assert_allclose(planes[[0, -1]], 7, rtol=0.05)  # They have few counts, and so 1.5 % of noise.
    np.testing.assert_allclose([image[:, discs[i + 1] & ~discs[i]].mean() for i in range(4)], 7, rtol=0.03)


@pytest.mark.slow
def test_best_psnr_ranks_admm_over_decomp_over_mix(brain_curves):
    assert brain_curves["admm"].max() > brain_curves["decomp-mlem"].max() > brain_curves["mix-mlem"].max()


@pytest.mark.parametrize("algorithm", THREE)
@pytest.mark.slow
def test_automatic_stopping_loses_little_and_uses_all_events(brain, brain_curves, algorithm):
    result, curve = mt.reconstruct(brain[0], algorithm, "least-error"), brain_curves[algorithm]
    assert curve[result.iterations - 1] > curve.max() - (0.2 if algorithm == "admm" else 0.15) > curve[-1]
    np.testing.assert_array_equal(result.image, mt.reconstruct(brain[0], algorithm, result.iterations).image)


def test_automatic_stopping_works_on_sinograms(sinogram_case):
    scan, truth = sinogram_scenes.load_case(sinogram_case), 4 * sinogram_scenes.truth()
    phantom = Phantom(mt.Image(truth, sinogram_scenes.GRID), regions={"inside": truth > 2})
    curve = psnr_curve(scan, phantom, "admm", 30, grid=sinogram_scenes.GRID)
    stops = [
        mt.reconstruct(scan, "admm", "least-error", grid=sinogram_scenes.GRID, seed=seed, check=False).iterations
        for seed in range(5)
    ]
    # With only 600 voxels in the object, a rise of the error becomes clear an iteration or two late.
    assert set(np.subtract(stops, 1) - curve.argmax()) <= {0, 1, 2}
    stopped_db = curve[np.subtract(stops, 1)]
    assert np.median(stopped_db) > curve.max() - 0.3
    assert stopped_db.min() > psnr_curve(scan, phantom, "decomp-mlem", 10, grid=sinogram_scenes.GRID).max() > curve[-1]


@pytest.mark.parametrize("algorithm", THREE)
@pytest.mark.slow
def test_a_pass_through_four_subsets_does_the_work_of_four_iterations(brain, brain_curves, algorithm):
    curve = brain_curves[algorithm]
    apart_db = abs(psnr_curve(*brain, algorithm, 1, subsets=4)[0] - curve[3])
    assert apart_db < min(0.3, (curve[3] - curve[0]) / 3)  # ADMM starts so near that it has little to gain.


def test_a_point_lands_in_place_under_a_shifted_kernel_but_not_when_the_shift_is_ignored():
    shifted = [mt.TimingClass(mt.GaussianKernel(100, shift_ps=80), 1.0)]
    scan = simulate(scenes.point(), scenes.scanner(), shifted, events=20_000)
    errors_mm = [
        np.linalg.norm(scenes.centre_of_mass_mm(mt.reconstruct(s, iterations=20).image, scan.grid) - scenes.POINT_MM)
        for s in (scan, replace(scan, classes=[mt.TimingClass(mt.GaussianKernel(100))]))
    ]
    assert errors_mm[0] < 0.5 < errors_mm[1]


def test_the_bgo_classes_reconstruct_at_the_true_activity():
    phantom = scenes.phantom()
    image = mt.reconstruct(
        simulate(phantom, scenes.scanner(), mt.load_classes("bgo")[0], events=200_000), iterations=20
    ).image
    assert image[phantom.regions["warm"]].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.statistical
def test_a_confusion_matrix_recovers_what_mislabelling_costs(brain):
    phantom = brain[1]
    scan = simulate(phantom, brain[0].scanner, scenes.classes(), events=600_000, confusion=[[0.8, 0.2], [0.2, 0.8]])
    assert (scan.events.label == 0).mean() == pytest.approx(0.35, abs=0.005)
    ignorant = replace(scan, confusion=None, classes=[replace(item, fraction=None) for item in scan.classes])
    assert psnr_curve(scan, phantom, "admm", 14).max() > psnr_curve(ignorant, phantom, "admm", 14).max() + 0.5


@pytest.mark.parametrize("algorithm", THREE)
@pytest.mark.slow
def test_region_means_hold_at_30_percent_randoms_only_with_the_background(algorithm):
    phantom, clean, noisy = scenes.phantom(), scan_with_randoms(0), scan_with_randoms(0.3)
    uncorrected = replace(noisy, events=noisy.events.replace(background=None))
    means = []
    for scan in (clean, noisy, uncorrected):
        image = mt.reconstruct(scan, algorithm, 15).image
        means.append([image[phantom.regions[name]].mean() for name in ("hot", "warm")])
    np.testing.assert_allclose(means[1], means[0], rtol=0.03)
    assert means[2][1] > 1.05 * means[0][1]


def test_binned_values_in_a_tight_window_reconstruct_at_the_true_activity():
    phantom, classes = scenes.phantom(), scenes.classes(tof_bin_mm=14, tof_window_mm=(-49, 49))
    scan = simulate(phantom, scenes.scanner(), classes, events=150_000)
    assert len(scan.events) < 140_000 and len(np.unique(scan.events.tof_mm)) == 7
    for algorithm in THREE:
        assert mt.reconstruct(scan, algorithm, 12).image[phantom.regions["warm"]].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.statistical
def test_a_psf_model_undoes_the_blur_and_a_post_filter_adds_one():
    sharp, blur = scenes.phantom(), gaussian_filter(scenes.GRID, 12.0)
    blurred = replace(sharp, activity=mt.Image(blur(sharp.activity.values), scenes.GRID))
    scan = simulate(blurred, scenes.scanner(), scenes.classes(), events=150_000)
    plain, modelled = (mt.reconstruct(scan, iterations=20, psf_fwhm_mm=mm).image for mm in (0, 12))
    assert abs(modelled[sharp.regions["hot"]].mean() - 4) < abs(plain[sharp.regions["hot"]].mean() - 4) - 0.3
    assert relative_error(mt.reconstruct(scan, iterations=20, post_filter_fwhm_mm=12).image, blur(plain)) < 1e-6


def test_a_prior_lowers_the_noise_of_a_long_run():
    warm = scenes.phantom().regions["warm"]
    plain, penalised = (mt.reconstruct(scenes.scan(), iterations=30, rdp_strength=s).image[warm] for s in (0, 1))
    assert penalised.std() < plain.std() / 2
    assert penalised.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_25_classes_reach_the_joint_optimum_in_the_memory_of_2():
    grid, peaks = mt.ImageGrid((3, 8, 8), (16, 14, 14)), []
    for count in (2, 25):
        classes = [mt.TimingClass(mt.GaussianKernel(w), 1 / count) for w in np.linspace(70, 400, count)]
        scan = simulate(scenes.phantom(), scenes.scanner(), classes, events=200_000)
        tracemalloc.start()
        mt.reconstruct(scan, iterations=1, grid=grid)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
    scan = replace(scan, events=scan.events[:50_000])
    assert (
        relative_error(*(mt.reconstruct(scan, name, 200, grid=grid).image for name in ("admm", "decomp-mlem"))) < 0.01
    )
