from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import multitof as mt
from multitof.geometry.resample import gaussian_filter, resample
from tests import scenes


def test_a_grid_is_centred_and_ordered_as_documented():
    grid = mt.ImageGrid((2, 3, 4), (1, 2, 3), centre_mm=(10, 20, 30))
    assert grid.first_voxel_mm == (5.5, 18.0, 29.5)


@pytest.mark.parametrize(
    ("shape", "size", "cause"),
    [
        ((4, 4), (1, 1, 1), "three"),
        ((4, 4, 0), (1, 1, 1), "shape"),
        ((4, 4, 4), (1, -1, 1), "positive"),
        ((4000,) * 3, (1, 1, 1), "limit"),
    ],
)
def test_impossible_grids_are_refused(shape, size, cause):
    with pytest.raises(mt.InputError, match=cause):
        mt.ImageGrid(shape, size)


def test_cropping_and_resampling_keep_the_activity_and_its_place():
    image = scenes.point().activity
    coarse = mt.ImageGrid((4, 12, 12), (12.0, 12.0, 12.0))
    assert image.cropped().values.shape == (1, 1, 1)
    assert image.cropped().grid.centre_mm == scenes.POINT_MM
    assert 8 * resample(image, coarse).sum() == pytest.approx(image.values.sum())


def test_the_gaussian_filter_is_scipys():
    grid = mt.ImageGrid((7, 9, 11), (2, 3, 4))
    image = np.random.default_rng(0).random(grid.shape, np.float32)
    expected = ndimage.gaussian_filter(image, 7 / 2.35482 / np.array(grid.voxel_size), mode="constant")
    np.testing.assert_allclose(gaussian_filter(grid, 7)(image), expected, atol=1e-4)


def test_the_brain_scanner_has_the_papers_crystals_and_length():
    scanner = mt.load_scanner("brain")
    assert (scanner.crystals, scanner.layout.rings, scanner.layout.crystals_per_ring) == (28_672, 64, 448)
    assert np.ptp(scanner.positions_mm[:, 2]) == pytest.approx(69 * 3.221, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"radius_mm": 50}, "overlap"),
        ({"crystal_size_mm": (7, 5)}, "larger"),
        ({"min_side_separation": 7}, "no coincidences"),
        ({"sides": 10**9}, "limit"),
    ],
)
def test_impossible_scanners_are_refused(change, cause):
    with pytest.raises(mt.InputError, match=cause):
        replace(scenes.LAYOUT, **change)
