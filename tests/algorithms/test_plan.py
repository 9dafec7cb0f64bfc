"""The default goes on until lesions have their contrast, and says truly what it did."""

import inspect
import json
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

import multitof as mt
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes, sinogram_scenes
from tests.support import relative_error

run = partial(mt.reconstruct, check=False)
GRID = mt.ImageGrid((8, 24, 24), (6, 6, 6))
PLACES_MM = [(-30, -20, 3), (30, -20, -3), (0, 32, 0)]


def updates(result):
    return result.iterations * result.settings["subsets"]


@cache
def cylinder(fwhms_ps, radius_mm=66, events=100_000, seed=1, has_lesions=False):
    classes = [mt.TimingClass(width and mt.GaussianKernel(width), 1 / len(fwhms_ps)) for width in fwhms_ps]
    activity = ball_share(GRID, (0, 0, None), radius_mm) - has_lesions * sum(
        ball_share(GRID, mm, 9) for mm in PLACES_MM
    )
    return simulate(Phantom(mt.Image(activity, GRID)), scenes.scanner(), classes, events=events, seed=seed)


def test_the_updates_follow_the_kernels_and_the_objects_size():
    by_kernel = [updates(run(cylinder((width,)))) for width in (70, 400, None)]
    assert 2 * by_kernel[0] < by_kernel[1] < 0.9 * by_kernel[2]
    assert updates(run(cylinder((None,), radius_mm=40))) < 0.8 * by_kernel[2]


def test_they_do_not_follow_the_noise():
    few, many = (run(cylinder((200, 500), events=events), "decomp-mlem").iterations for events in (15_000, 300_000))
    assert few == pytest.approx(many, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("fwhms_ps", [(70, 400), (300, 900), (None,)])
def test_cold_lesions_keep_the_contrast_that_is_announced(fwhms_ps):
    scan = cylinder(fwhms_ps, events=600_000, has_lesions=True)
    ball, outer = (sum(ball_share(GRID, mm, radius_mm) for mm in PLACES_MM) for radius_mm in (9, 18))
    weights = ball / ball.sum() - (outer - ball) / (outer - ball).sum()
    result, converged = run(scan), run(scan, "decomp-mlem", 40, subsets=12)
    kept = np.vdot(result.image, weights) / np.vdot(converged.image, weights)
    assert kept > 0.75 and kept == pytest.approx(result.settings["lesion"]["cold_contrast"], abs=0.1)


def test_a_filter_lowers_the_announced_contrast_and_adds_no_update():
    plain, filtered = (run(scenes.scan(), post_filter_fwhm_mm=mm) for mm in (0, 12))
    assert updates(plain) == updates(filtered)
    assert filtered.settings["lesion"]["hot_contrast"] < 0.7 < plain.settings["lesion"]["hot_contrast"]


def test_the_end_planes_are_not_dimmed():
    """The activity rises threefold towards one end."""
    grid = mt.ImageGrid((9, 20, 20), (5.6, 6, 6))
    body = ball_share(grid, (0, 0, None), 48)
    activity = body * np.float32([1, 1, 1, 1, 1, 1.5, 2, 2.5, 3])[:, None, None]
    scan = simulate(Phantom(mt.Image(activity, grid)), scenes.scanner(), scenes.classes(), events=200_000)
    ratios = run(scan).image.sum(axis=(1, 2)) / activity.sum(axis=(1, 2))
    np.testing.assert_allclose(ratios, 1, atol=0.1)


def test_a_point_is_as_sharp_as_after_30_iterations_of_mlem():
    _, scan = scenes.small_source(0)
    result, mlem = run(scan), run(scan, "decomp-mlem", 30).image
    assert result.settings["lesion"] is None and result.image.max() == pytest.approx(mlem.max(), rel=0.1)


def test_one_class_is_osem_and_says_so(cli):
    mt.save("scan.h5", scan := cylinder((400,)))
    text, result = cli("reconstruct", "scan.h5", "--no-check"), run(scan)
    subsets = result.settings["subsets"]
    assert subsets > 1 and f"{result.iterations} iterations of OSEM, in {subsets} subsets" in text
    assert f"a lesion of 18 mm can expect {result.settings['lesion']['cold_contrast']:.0%}" in text
    np.testing.assert_array_equal(result.image, run(scan, "decomp-mlem", result.iterations, subsets=subsets).image)


def test_subsets_are_chosen_only_where_nothing_says_how_many(sinogram_case):
    assert run(scenes.scan()).settings["subsets"] > 1
    for options in ({"iterations": 2}, {"iterations": "least-error"}, {"algorithm": "decomp-mlem"}, {"subsets": 1}):
        assert run(scenes.scan(), **options).settings["subsets"] == 1
    sinograms = sinogram_scenes.load_case(sinogram_case)
    assert run(sinograms, grid=sinogram_scenes.GRID).settings["subsets"] <= max(1, len(sinograms.layout.views) // 8)


def test_kappa_at_its_default_changes_nothing():
    np.testing.assert_array_equal(run(scenes.scan(), kappa=1).image, run(scenes.scan()).image)


@pytest.mark.filterwarnings("error::multitof.MultitofWarning")
@pytest.mark.parametrize("fwhms_ps", [(70, 400), (400,)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"algorithm": "admm-sym"},
        {"algorithm": "admm-sym", "iterations": 2, "rdp_strength": 1.0},
        {"algorithm": "admm-sym", "iterations": 2, "rdp_strength": 1.0, "rho": 0.01},
        {"algorithm": "mix-mlem", "iterations": "least-error", "post_filter_fwhm_mm": 8},
        {"algorithm": "svrg", "subsets": 6, "psf_fwhm_mm": 5},
        {"prior": "tv", "iterations": 2},
        {"self_tune": True},
    ],
    ids=str,
)
def test_the_saved_settings_give_the_image_again(fwhms_ps, options):
    first = run(scan := cylinder(fwhms_ps, events=20_000), **options)
    saved, keywords = json.loads(json.dumps(first.settings)), inspect.signature(mt.reconstruct).parameters
    again = {name: value for name, value in saved.items() if name in keywords} | {"grid": mt.ImageGrid(**saved["grid"])}
    assert relative_error(run(scan, **again).image, first.image) < 1e-5


def test_admm_sym_records_its_one_step_and_takes_sub_iterations():
    result = run(scenes.scan(), "admm-sym", 2)
    assert result.settings["m1"] == 1
    np.testing.assert_array_equal(run(scenes.scan(), "admm-sym", 2, sub_iterations=[1, 1]).image, result.image)


def test_the_default_resumes_with_its_own_subsets(tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(scenes.scan(), checkpoint=tmp_path / "run", checkpoint_seconds=0, callback=interrupt)
    seen = []
    resumed = run(scenes.scan(), checkpoint=tmp_path / "run", resume=True, callback=lambda n, _: seen.append(n))
    np.testing.assert_array_equal(resumed.image, (whole := run(scenes.scan())).image)
    assert seen[0] == 2 and resumed.settings == whole.settings


@pytest.mark.parametrize(
    ("options", "method", "image_filter"),
    [
        ({}, "multitof ADMM with the local step", "none"),
        ({"rho": 0.01, "post_filter_fwhm_mm": 5}, "multitof ADMM with the uniform step", "Gaussian"),
        (
            {"algorithm": "svrg", "rdp_strength": 1, "psf_fwhm_mm": 4},
            "multitof SVRG, prior rdp, Gaussian resolution model",
            "none",
        ),
        ({"self_tune": True, "iterations": "auto"}, "multitof self-tuned MLEM", "self-tuned sum of Gaussians"),
    ],
)
def test_the_sidecar_names_every_filter_prior_and_resolution_model(options, method, image_filter):
    events = scenes.scan().events[:10_000]
    scan = replace(scenes.scan(), events=events.replace(time_s=np.linspace(0, 9, len(events))), duration_s=10)
    sidecar = run(scan, frames="1x10", **{"iterations": 1} | options).sidecar
    assert (sidecar["ReconMethodName"], sidecar["ReconFilterType"]) == (method, image_filter)
    told = dict(zip(sidecar["ReconMethodParameterLabels"], sidecar["ReconMethodParameterValues"], strict=True))
    assert all(told[name] == options[name] for name in ("rho", "rdp_strength", "psf_fwhm_mm") if name in options)
