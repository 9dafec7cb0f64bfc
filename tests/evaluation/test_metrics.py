import numpy as np
import pytest

import multitof as mt
from multitof import evaluation as e

TRUTH = np.array([10.0, 4, 2, 2, 0, 0]).reshape(2, 1, 3)


def region(*indices):
    return np.isin(np.arange(6), indices).reshape(TRUTH.shape)


def test_psnr_counts_only_the_inside_but_takes_the_peak_anywhere():
    image = TRUTH + np.array([50, 1, -1, 1, 50, 50]).reshape(TRUTH.shape)
    assert e.psnr(image, TRUTH, region(1, 2, 3)) == pytest.approx(20)
    assert e.psnr(TRUTH, TRUTH, region(1)) == np.inf


def test_the_tumour_ratio_pools_the_tumours():
    assert e.tumour_ratio(TRUTH - 1, TRUTH, [region(0), region(1, 2)]) == pytest.approx(100 * 13 / 16)


def test_contrast_recovery_weighs_each_background_region_alike():
    backgrounds = [region(1), region(2, 3)]
    assert e.hot_contrast_recovery(TRUTH, region(0), backgrounds) == pytest.approx(100 * 10 / 3 / 4)
    assert e.cold_contrast_recovery(TRUTH, region(3, 4), backgrounds) == pytest.approx(100 * (1 - 1 / 3))


def test_slice_cov():
    np.testing.assert_allclose(e.slice_cov(TRUTH, region(1, 2)), [100 / 3, np.nan])


def test_bias_and_variance_add_up_to_the_mean_squared_error():
    samples, inside = np.random.default_rng(0).normal(TRUTH + 1e6, 2, (10, *TRUTH.shape)), region(0, 1, 4)
    statistics = e.SampleStatistics()
    for sample in samples:
        statistics.add(sample)
    np.testing.assert_allclose(statistics.deviation, samples.std(axis=0))
    rmse = e.rmse(e.bias_squared(statistics.mean, TRUTH + 1e6, inside), e.variance(statistics.deviation, inside))
    assert rmse == pytest.approx(np.sqrt(np.mean((samples - TRUTH - 1e6)[:, inside] ** 2)))


def test_progress():
    assert e.likelihood_progress([-9, -3, -2]).tolist() == [6, 1]
    assert e.relative_progress([-9, -3, -2], [0, 3, 7]).tolist() == [2, 0.25]


def test_the_stopping_rules_count_from_1():
    assert e.least_rmse_iteration([3, 1, 2]) == 2
    assert e.contrast_iteration([10, 75, 76.1, 80, 79]) == 3


def test_empty_and_mismatched_regions_are_refused():
    with pytest.raises(mt.InputError, match="empty"):
        e.psnr(TRUTH, TRUTH, region())
    with pytest.raises(mt.InputError, match="shape"):
        e.psnr(TRUTH, TRUTH, np.ones((2, 3), bool))
