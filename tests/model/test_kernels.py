import numpy as np
import pytest
from scipy import stats

import multitof as mt
from multitof.model.kernels import MM_PER_PS

SKEWED = mt.MixtureKernel([mt.GaussianKernel(100, -40), mt.LaplaceKernel(250, 120)], [2, 1])
KERNELS = [mt.GaussianKernel(200, 50), mt.LaplaceKernel(150), mt.HistogramKernel([-90, 0, 30, 400], [1, 0, 3]), SKEWED]


@pytest.mark.parametrize("shape", [mt.GaussianKernel, mt.LaplaceKernel])
def test_the_width_is_the_full_width_at_half_maximum(shape):
    kernel = shape(400, shift_ps=100)
    peak, half = (np.diff(kernel.cdf(ps * MM_PER_PS + np.array([-1e-4, 1e-4]))) for ps in (100, 300))
    assert half / peak == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_samples_follow_the_distribution(kernel):
    assert stats.kstest(kernel.sample_mm(np.random.default_rng(0), 200_000), kernel.cdf).statistic < 0.005


@pytest.mark.parametrize("kernel", KERNELS)
def test_mirroring_reflects_a_distribution_of_unit_area(kernel):
    offsets_mm = np.linspace(-900, 900, 301)
    np.testing.assert_allclose(kernel.mirrored().cdf(offsets_mm), 1 - kernel.cdf(-offsets_mm), atol=1e-12)
    assert kernel.cdf(offsets_mm)[[0, -1]] == pytest.approx([0, 1], abs=1e-9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mt.GaussianKernel(0), "fwhm_ps must be positive"),
        (lambda: mt.GaussianKernel(np.nan), "fwhm_ps must be a finite"),
        (lambda: mt.LaplaceKernel(100, np.inf), "shift_ps must be a finite"),
        (lambda: mt.HistogramKernel([0, 1, 2], [1, -1]), "cannot be negative"),
        (lambda: mt.HistogramKernel([0, 1], [0]), "cannot be normalised"),
        (lambda: mt.HistogramKernel([0], []), "empty"),
        (lambda: mt.HistogramKernel([0, 2, 1], [1, 1]), "must increase"),
        (lambda: mt.HistogramKernel([0, 1], [1, 1]), "need 3 edges_ps"),
        (lambda: mt.MixtureKernel([], []), "empty"),
        (lambda: mt.MixtureKernel([70], [1]), "expected a kernel"),
        (lambda: mt.MixtureKernel([SKEWED], [1, 1]), "1 kernels but 2 weights"),
    ],
)
def test_impossible_kernels_are_refused(make, cause):
    with pytest.raises(mt.InputError, match=cause):
        make()
