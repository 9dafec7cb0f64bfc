import json
from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.algorithms.estimates import uniform_image
from multitof.algorithms.mlem import MLEM
from multitof.evaluation import psnr
from multitof.forward.build import forward_model
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes, sinogram_scenes
from tests.support import relative_error


@pytest.fixture(scope="module")
def scan():
    return scenes.scan(200_000)


def test_it_beats_every_unfiltered_iterate_without_the_truth(scan):
    truth, scores_db = scenes.phantom().activity.values, []
    mt.reconstruct(scan, "decomp-mlem", 15, callback=lambda _, image: scores_db.append(psnr(image, truth, truth > 0)))
    image = mt.reconstruct(scan, self_tune=True).image
    assert psnr(image, truth, truth > 0) > max(scores_db) and image.min() >= 0


def test_it_scales_with_the_units_and_respects_the_support(scan):
    support = np.ones(scan.grid.shape)
    support[:, :5] = 0
    image = mt.reconstruct(scan, self_tune=True, support=support, check=False).image
    rescaled = mt.reconstruct(replace(scan, calibration=1e4 * scan.calibration), self_tune=True, support=support)
    assert relative_error(1e4 * rescaled.image, image) < 0.01 and not image[:, :5].any()


def test_sinograms_and_the_record_of_the_choice(cli, sinogram_case, tmp_path):
    scan = sinogram_scenes.load_case(sinogram_case)
    image = mt.reconstruct(scan, self_tune=True, grid=sinogram_scenes.GRID).image
    assert image.sum() == pytest.approx(4 * sinogram_scenes.truth().sum(), rel=0.05)
    mt.save("scan.h5", scenes.scan())
    cli("reconstruct", "scan.h5", "--self-tune", "--out", "x.nii")
    choice = json.loads((tmp_path / "x.nii.json").read_text())["settings"]["self_tuning"]
    assert np.shape(choice["weights"])[1:] == (len(choice["updates"]), len(choice["filter_fwhm_mm"]))


@pytest.mark.parametrize("option", [{"iterations": 3}, {"subsets": 2}, {"post_filter_fwhm_mm": 4}, {"rdp_strength": 1}])
def test_it_refuses_what_it_would_ignore(scan, option):
    with pytest.raises(mt.InputError, match=next(iter(option))):
        mt.reconstruct(scan, self_tune=True, **option)


def test_a_hot_region_keeps_its_activity_and_the_end_planes_their_level(scan):
    phantom, image = scenes.phantom(), mt.reconstruct(scan, self_tune=True).image
    assert image[phantom.regions["hot"]].mean() == pytest.approx(4, rel=0.05)
    warm = phantom.regions["warm"]
    ends = np.flatnonzero(warm.any(axis=(1, 2)))[[0, -1]]
    assert [image[plane][warm[plane]].mean() for plane in ends] == pytest.approx([1, 1], abs=0.1)


def test_pure_noise_grows_no_lesion():
    grid = mt.ImageGrid((16, 48, 48), (3, 3, 3))
    cylinder = Phantom(mt.Image(ball_share(grid, (0, 0, None), 60), grid))
    scan = simulate(cylinder, mt.load_scanner("small"), scenes.classes(), events=300_000, seed=1)
    core = ball_share(grid, (0, 0, None), 48)[3:-3] > 0.99
    assert mt.reconstruct(scan, self_tune=True, check=False).image[3:-3][core].max() < 1.4


def test_the_subsets_noise_cancels_in_the_mean_of_an_iteration():
    terms = forward_model(scenes.small_source(0)[1]).problem(scenes.GRID).terms
    settled, averaged, plain = (MLEM(terms, uniform_image(terms), subsets) for subsets in (1, 16, 16))
    optimum = settled.image_after(160)
    assert relative_error(averaged.mean_after(160), optimum) < 0.5 * relative_error(plain.image_after(160), optimum)
    np.testing.assert_array_equal(averaged.image_after(176), plain.image_after(176))


@pytest.mark.parametrize("seed", range(3))
def test_a_point_is_as_good_as_settled_mlem(seed):
    truth, scan = scenes.small_source(seed)
    tuned, settled = (
        psnr(mt.reconstruct(scan, "decomp-mlem", check=False, **options).image, truth, truth >= 0)
        for options in ({"self_tune": True}, {"iterations": 160})
    )
    assert tuned > settled - 0.2


def test_a_sound_guide_of_a_point_is_not_blamed():
    truth, scan = scenes.small_source(0)
    with pytest.warns(mt.MultitofWarning, match="cannot be tested on a point source. It is left out$"):
        guided = mt.reconstruct(scan, self_tune=True, guide=mt.Image(truth, scenes.GRID), check=False)
    np.testing.assert_array_equal(guided.image, mt.reconstruct(scan, self_tune=True, check=False).image)
