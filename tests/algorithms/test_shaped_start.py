import array_api_strict
import numpy as np
import pytest

import multitof as mt
from multitof.algorithms.shaped_start import NoisyImage
from multitof.geometry.resample import gaussian_filter
from multitof.simulation.phantom import ball_share
from tests.support import relative_error

GRID = mt.ImageGrid((24, 40, 40), (2, 2, 2))
BALL = ball_share(GRID, (5, -3, 1), 8) > 0.5
FLAT = np.ones(GRID.shape, np.float32)


def counted(truth, counts_per_voxel, seed=0):
    return (np.random.default_rng(seed).poisson(truth * counts_per_voxel) / counts_per_voxel).astype(np.float32)


def start_of(values, sensitivity, unit=1.0, xp=np):
    """The quick image has twice the Poisson variance, so these images of Poisson counts say that they have half."""
    values, seen, flat = (xp.asarray(each) for each in (values * unit, FLAT * sensitivity / unit, FLAT * unit))
    noisy = NoisyImage(values, seen, GRID, unit, float(np.max(sensitivity)) / unit, 0.5)
    return np.from_dlpack(noisy.start_from(flat)) / unit


@pytest.mark.parametrize("counts_per_voxel", [0.5, 5, 500])
def test_noise_alone_leaves_the_start_flat(counts_per_voxel):
    values = counted(FLAT, counts_per_voxel)
    smooth = gaussian_filter(GRID, 8)(values) / gaussian_filter(GRID, 8)(FLAT)
    assert (start_of(values, counts_per_voxel) - 1).std() < 0.2 * (smooth - 1).std()


@pytest.mark.parametrize("level", [0, 8])
def test_a_hot_or_cold_ball_is_nearer_the_truth_than_under_any_gaussian(level):
    truth = np.where(BALL, level, FLAT)
    values = counted(truth, 5)
    filters = (gaussian_filter(GRID, mm) for mm in range(12))
    least = min(relative_error(blur(values) / blur(FLAT), truth) for blur in filters)
    assert relative_error(start := start_of(values, 5), truth) < 0.7 * least
    assert start.min() > 0 and start[BALL].mean() - 1 == pytest.approx(level - 1, rel=0.25)


def test_where_the_scanner_sees_next_to_nothing_a_single_count_makes_no_spike():
    sensitivity, values = 5 * FLAT, counted(FLAT, 5)
    sensitivity[:8], values[:8], values[1, 20, 20] = 0.005, 0, 1 / 0.005
    np.testing.assert_allclose(start_of(values, sensitivity)[:4], 1, atol=0.02)


@pytest.mark.parametrize(("unit", "xp"), [(1e-15, np), (1e15, np), (1.0, array_api_strict)])
def test_it_is_the_same_in_any_unit_and_array_library(unit, xp):
    values = counted(FLAT + 7 * BALL, 5)
    np.testing.assert_allclose(start_of(values, 5, unit, xp), start_of(values, 5), rtol=1e-3)
