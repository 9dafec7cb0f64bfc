"""The air, the support, and events without timing."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.geometry.resample import gaussian_filter
from multitof.simulation import brain_phantom, simulate
from tests import scenes

ALGORITHMS = ["admm", "admm-sym", "decomp-mlem", "mix-mlem"]


@cache
def brain_in_much_air():
    phantom = brain_phantom(mt.ImageGrid((14, 64, 64), (6, 6, 6)))
    return phantom, simulate(phantom, mt.load_scanner("small"), scenes.classes(), events=100_000)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.slow
def test_the_air_holds_under_one_percent(algorithm):
    phantom, scan = brain_in_much_air()
    image = mt.reconstruct(scan, algorithm, "auto" if algorithm == "admm" else 5).image
    air = gaussian_filter(scan.grid, 12)(phantom.attenuation_per_mm.values) < 1e-4
    _, y, x = np.meshgrid(*scan.grid.axes_mm(), indexing="ij")
    assert image[air].sum() < 0.01 * image.sum()
    assert not image[np.hypot(x, y) > 1.03 * scan.scanner.layout.radius_mm].any()


@pytest.mark.parametrize("options", [{"algorithm": name} for name in ALGORITHMS] + [{"rdp_strength": 1.0}])
def test_the_image_is_zero_outside_the_support_even_after_filters(options):
    support = scenes.phantom().regions["inside"]
    image = mt.reconstruct(
        scenes.scan(), iterations=3, support=support, psf_fwhm_mm=5, post_filter_fwhm_mm=8, **options
    ).image
    assert not image[~support].any() and image[scenes.phantom().regions["warm"]].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("untimed", [[1], [0, 1]], ids=["beside TOF", "alone"])
def test_events_without_timing_give_the_true_activity_whatever_their_times(untimed):
    scan = scenes.scan(200_000)
    classes = [replace(item, kernel=None) if label in untimed else item for label, item in enumerate(scan.classes)]
    events = scan.events.replace(tof_mm=np.where(np.isin(scan.events.label, untimed), 500, scan.events.tof_mm))
    image = mt.reconstruct(replace(scan, classes=classes, events=events), "decomp-mlem", 20).image
    means = [image[scenes.phantom().regions[name]].mean() for name in ("warm", "hot")]
    assert means == pytest.approx([1, 4], rel=0.08)


@pytest.mark.parametrize("algorithm", ["decomp-mlem", "svrg"])
def test_a_resolution_model_drives_no_activity_to_the_rim_of_a_grid_past_the_bore(algorithm):
    scan = simulate(scenes.phantom(), scenes.scanner(), scenes.classes(), events=60_000, randoms_fraction=0.4)
    grid = mt.ImageGrid((8, 30, 30), (6, 8, 8))
    _, y, x = np.meshgrid(*grid.axes_mm(), indexing="ij")
    images = (mt.reconstruct(scan, algorithm, 20, grid=grid, psf_fwhm_mm=mm, check=False).image for mm in (0, 12))
    plain, blurred = (image[np.hypot(x, y) > 85].sum() / image.sum() for image in images)
    assert blurred < plain + 0.02
