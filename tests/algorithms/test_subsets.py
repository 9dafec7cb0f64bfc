"""Subsets lose no voxel, and are plain ones wherever those would lose none."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.algorithms.mlem import MLEM
from multitof.algorithms.subsets import safe_subsets
from multitof.forward.build import forward_model
from tests import scenes, sinogram_scenes
from tests.algorithms.matrix_terms import GRID, problem_of, random_classes
from tests.support import relative_error


def thin_scan(events, seed=0):
    return replace(scenes.scan(), events=scenes.scan().events[seed * events : (seed + 1) * events])


@pytest.mark.parametrize("is_list_mode", [True, False])
def test_their_gradients_sum_to_that_of_all_the_counts(sinogram_case, is_list_mode):
    scan, grid = (
        (thin_scan(500), scenes.GRID)
        if is_list_mode
        else (sinogram_scenes.load_case(sinogram_case), sinogram_scenes.GRID)
    )
    terms, image = forward_model(scan).problem(grid).terms, np.float32(1 + np.random.default_rng(0).random(grid.shape))
    subsets = [subset for (subset,) in safe_subsets(terms, 7)]
    whole, parts = (sum(each.em_backprojection(image) - each.sensitivity for each in own) for own in (terms, subsets))
    assert relative_error(parts, whole) < 1e-5


def test_where_every_subset_crosses_every_voxel_they_are_plain_osem():
    terms, start = problem_of(random_classes(2)).terms, np.ones(GRID.shape, np.float32)
    safe, plain = (MLEM(terms, start, subsets).image_after(6) for subsets in (safe_subsets(terms, 3), 3))
    assert relative_error(safe, plain) < 1e-6


@pytest.mark.parametrize(("seed", "events", "subsets"), [(0, 40, 8), (1, 300, 24), (2, 1000, 8), (3, 5000, 64)])
def test_osem_keeps_every_voxel_that_mlem_keeps(seed, events, subsets):
    scan = thin_scan(events, seed)
    mlem, osem = (mt.reconstruct(scan, "decomp-mlem", 3, subsets=n, check=False).image for n in (1, subsets))
    terms = forward_model(scan).problem(scan.grid).terms
    plain = MLEM(terms, np.ones(scan.grid.shape, np.float32), subsets).image_after(1)
    assert osem[mlem > 0].all() and np.mean(plain[mlem > 0] == 0) > 0.5


def test_admm_has_no_more_empty_voxels_in_thin_subsets_than_without():
    inside = scenes.phantom().regions["inside"]
    whole, thin = (mt.reconstruct(thin_scan(8000), "admm", 36 // n, subsets=n, check=False).image for n in (1, 12))
    assert np.mean(thin[inside] == 0) < np.mean(whole[inside] == 0) + 0.02


def timed_scan():
    times_s = np.linspace(0, 599.99, len(scenes.scan().events))
    return replace(scenes.scan(), events=scenes.scan().events.replace(time_s=times_s), duration_s=600)


def test_a_short_frame_takes_fewer_subsets_and_as_many_updates():
    options = {"algorithm": "decomp-mlem", "frames": "1x10,1x590", "check": False}
    result = mt.reconstruct(timed_scan(), iterations=2, subsets=6, **options)
    assert result.settings["frame_subsets"] == [1, 6]
    assert relative_error(result.image[0], mt.reconstruct(timed_scan(), iterations=12, **options).image[0]) < 1e-5


@pytest.mark.parametrize("options", [{}, {"algorithm": "svrg", "iterations": 1}, {"self_tune": True}, {"prior": "tv"}])
def test_frames_of_one_event_and_of_a_few_do_not_end_the_run(options, recwarn):
    frames = [(0, 0.005), (0.005, 0.045), (1, 2), (100, 600)]
    result = mt.reconstruct(timed_scan(), frames=frames, check=False, **options)
    assert np.isfinite(result.image).all() and result.image[-1][scenes.phantom().regions["warm"]].mean() > 0.5
    if "self_tune" in options:
        assert "fewer than 1,000 events meet the image in frame 1" in str(recwarn.pop(mt.MultitofWarning).message)
    else:
        assert result.image[1].any() and result.image[2].any()
