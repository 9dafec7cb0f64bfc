import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import multitof as mt
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.profile import TofProfile
from multitof.projectors.records import unfold
from tests import dense, scenes
from tests.support import ROOT, relative_error

GRID = mt.ImageGrid((9, 14, 11), (3.2, 3.0, 4.0), centre_mm=(2, -3, 1))
SHAPES = {
    "70 ps": (mt.GaussianKernel(70), dense.gaussian_density(70)),
    "400 ps": (mt.GaussianKernel(400), dense.gaussian_density(400)),
    "skewed": (
        mt.MixtureKernel([mt.GaussianKernel(80, 60), mt.GaussianKernel(250, -100)], [1, 1]),
        lambda e: (dense.gaussian_density(80, 60)(e) + dense.gaussian_density(250, -100)(e)) / 2,
    ),
    "laplace": (mt.LaplaceKernel(100 * np.log(4) / dense.MM_PER_PS / 10), lambda e: np.exp(-np.abs(e) / 10) / 20),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("fwhm_ps", [70, 400])
def test_matches_the_results_of_parallelproj(shared, fwhm_ps):
    data = np.load(shared / "reference" / "listmode.npz")
    grid = mt.ImageGrid(data["image"].shape, data["voxel_size"])
    projector = mt.ListModeProjector(
        grid, mt.Events(data["start"], data["end"], data["tof_mm"]), mt.GaussianKernel(fwhm_ps)
    )
    for ours, name in ((projector.forward(data["image"]), "forward"), (projector.backward(data["values"]), "backward")):
        theirs = data[f"{name}_{fwhm_ps}"]
        assert np.abs(ours - theirs).max() < 0.002 * theirs.max()


@pytest.mark.parametrize("name", SHAPES)
def test_matches_a_dense_matrix_for_rays_in_any_direction(rng, name):
    kernel, density = SHAPES[name]
    events, image = scenes.random_events(rng, 400), rng.random(GRID.shape)
    matrix = dense.joseph_matrix(GRID, events.start, events.end, events.tof_mm, density)
    projector, values = mt.ListModeProjector(GRID, events, kernel), rng.random(400)
    assert relative_error(projector.forward(image), matrix @ image.ravel()) < 2e-3
    assert relative_error(projector.backward(values).ravel(), matrix.T @ values) < 2e-3


def test_a_bin_integrates_the_kernel_in_closed_form():
    grid, kernel = mt.ImageGrid((1, 1, 101), (1, 1, 1)), mt.GaussianKernel(200)
    centres_mm = np.arange(-30.0, 31, 10)
    events = mt.Events([[-200, 0, 0]] * 7, [[200, 0, 0]] * 7, centres_mm)
    source_at_12_mm = np.arange(101).reshape(grid.shape) == 62
    expected = ndtr((centres_mm + 5 - 12) / kernel.sigma_mm) - ndtr((centres_mm - 5 - 12) / kernel.sigma_mm)
    actual = mt.ListModeProjector(grid, events, kernel, tof_bin_mm=10).forward(source_at_12_mm)
    np.testing.assert_allclose(actual, expected, atol=5e-4)


@given(
    st.integers(0, 2**32), st.tuples(*[st.integers(1, 12)] * 3), st.floats(1, 3000), st.none() | st.floats(0.01, 200)
)
def test_is_adjoint_on_signed_data(seed, shape, fwhm_ps, bin_mm):
    rng = np.random.default_rng(seed)
    grid = mt.ImageGrid(shape, rng.uniform(1, 9, 3))
    projector = mt.ListModeProjector(
        grid, scenes.random_events(rng, 300), mt.GaussianKernel(fwhm_ps), tof_bin_mm=bin_mm
    )
    image, values = rng.normal(size=shape), rng.normal(size=300)
    forward = np.float64(projector.forward(image))
    assert abs(forward @ values - np.vdot(image, projector.backward(values))) <= 1e-5 * np.abs(forward) @ np.abs(values)


def test_the_fused_pass_is_backward_of_counts_over_forward(rng):
    counts = rng.integers(0, 5, 2000)
    projector = mt.ListModeProjector(GRID, scenes.random_events(rng, 2000, counts=counts), mt.GaussianKernel(70))
    image = rng.uniform(0.5, 1, GRID.shape) * (np.arange(11) > 5)
    forward = projector.forward(image)
    assert 0 < np.count_nonzero(forward) < 2000
    expected = projector.backward(np.divide(counts, forward, out=np.zeros(2000), where=forward > 0))
    assert relative_error(projector.em_backprojection(image), expected) < 1e-5


@pytest.mark.parametrize("fwhm_ps", [5, 70, 600])
def test_tof_bins_sum_to_the_line_integral_even_for_a_kernel_narrower_than_a_bin(rng, fwhm_ps):
    events, image = scenes.random_events(rng, 100), rng.random(GRID.shape)
    total = sum(
        mt.ListModeProjector(
            GRID, events.replace(tof_mm=np.full(100, mm)), mt.GaussianKernel(fwhm_ps), tof_bin_mm=40
        ).forward(image)
        for mm in range(-280, 281, 40)
    )
    assert relative_error(total, dense.joseph_matrix(GRID, events.start, events.end) @ image.ravel()) < 1e-3


def test_a_narrow_kernel_on_coarse_voxels_keeps_its_weight():
    grid = mt.ImageGrid((1, 1, 9), (20, 20, 20))
    events = mt.Events([[-200, 0, 0]] * 41, [[200, 0, 0]] * 41, np.linspace(-20, 20, 41))
    projector = mt.ListModeProjector(grid, events, mt.GaussianKernel(1))
    np.testing.assert_allclose(projector.forward(np.ones(grid.shape)), 1, atol=0.02)
    assert projector.em_backprojection(np.ones(grid.shape)).sum() == pytest.approx(41)


def test_signed_data_that_sum_to_zero_are_back_projected():
    events = mt.Events([[-90, 0, 0]] * 2, [[90, 0, 0]] * 2, [-15, 15])
    image = mt.ListModeProjector(GRID, events, mt.GaussianKernel(70)).backward([1, -1])
    assert image[..., :4].sum() > 0.5 and image[..., -5:].sum() < -0.5


def test_fine_bins_and_long_rays_need_no_fixed_buffer():
    grid = mt.ImageGrid((2, 2, 4096), (1, 1, 0.05))
    events = mt.Events([[-300, 0, 0]] * 3, [[300, 0, 0]] * 3, [0, 1, 2])
    projector = mt.ListModeProjector(grid, events, mt.GaussianKernel(450), tof_bin_mm=0.001)
    np.testing.assert_allclose(projector.forward(np.ones(grid.shape)), 0.001, rtol=2e-3)


def test_swapping_the_detectors_mirrors_the_tof_value_and_the_kernel(rng):
    events, image, kernel = scenes.random_events(rng, 300), rng.random(GRID.shape), SHAPES["skewed"][0]
    swapped = mt.ListModeProjector(GRID, mt.Events(events.end, events.start, -events.tof_mm), kernel.mirrored())
    assert relative_error(swapped.forward(image), mt.ListModeProjector(GRID, events, kernel).forward(image)) < 1e-3


def test_events_that_miss_or_have_no_length_project_to_zero_and_are_counted():
    start, end = [[0, 0, 0], [-90, 500, 0], [-90, 0, 0], [-90, 0, 0]], [[0, 0, 0], [90, 500, 0], [90, 0, 0], [90, 0, 0]]
    projector = mt.ListModeProjector(GRID, mt.Events(start, end, [0, 0, 1e30, 0]), mt.GaussianKernel(70))
    assert projector.forward(np.ones(GRID.shape)) == pytest.approx([0, 0, 0, 1], abs=1e-2)
    assert projector.missed_events == 3


def test_no_events_are_no_error():
    projector = mt.ListModeProjector(GRID, mt.Events(np.empty((0, 3)), np.empty((0, 3)), []), mt.GaussianKernel(70))
    assert projector.forward(np.ones(GRID.shape)).shape == (0,)
    assert not projector.em_backprojection(np.ones(GRID.shape)).any()


def test_mismatched_and_non_finite_arrays_are_refused(rng):
    projector = mt.ListModeProjector(GRID, scenes.random_events(rng, 5), mt.GaussianKernel(70))
    with pytest.raises(mt.InputError, match="image has shape"):
        projector.forward(np.ones((11, 14, 9)))
    with pytest.raises(mt.InputError, match="values has shape"):
        projector.backward(np.ones(4))
    with pytest.raises(mt.InputError, match="image must be finite"):
        projector.em_backprojection(np.full(GRID.shape, np.nan))


EXTREMES = st.sampled_from([0, 1e-30, 1e-7, 1.5, -1.5, 3, 14.4, -14.4, 22, -22, 1e6, -1e6]) | st.floats(-40, 40)


@given(st.lists(st.tuples(*[EXTREMES] * 7), min_size=20, max_size=40), st.sampled_from([1e-3, 70, 1e6]))
def test_every_sample_of_an_extreme_ray_lies_inside_the_arrays(rows, fwhm_ps):
    rows = np.array(rows)
    events = mt.Events(rows[:, :3], rows[:, 3:6], rows[:, 6])
    engine = NumbaEngine.build(GRID, events.lines, events.tof_mm, TofProfile(mt.GaussianKernel(fwhm_ps)))
    axes = np.repeat([0, 1, 2], np.diff(engine.rays.bounds))
    for row, (axis, (_, u, du, v, dv, _)) in enumerate(zip(axes, engine.rays.records, strict=True)):
        plane, count, _, t, dt = unfold(engine.rays.records.view(np.uint32), row)
        u_voxels, v_voxels = (n for other, n in enumerate(GRID.shape) if other != axis)
        assert 0 <= plane < plane + count <= GRID.shape[axis]
        for first, step, end in ((u, du, u_voxels + 1), (v, dv, v_voxels + 1), (t, dt, 2**32)):
            assert 0 <= first < end and 0 <= first + (count - 1) * step < end
    assert np.isfinite(engine.em_backprojection(np.ones(GRID.shape), None, None)).all()


def test_the_thread_count_changes_the_result_only_by_rounding(rng):
    events, image = scenes.random_events(rng, 150_000), rng.random(GRID.shape)
    results, threads = [], numba.get_num_threads()
    try:
        for count in (1, threads, threads):
            numba.set_num_threads(count)
            results.append(mt.ListModeProjector(GRID, events, mt.GaussianKernel(200)).em_backprojection(image))
    finally:
        numba.set_num_threads(threads)
    assert relative_error(results[0], results[1]) < 1e-5
    np.testing.assert_array_equal(results[1], results[2])


@pytest.mark.slow
def test_code_for_a_plain_processor_gives_the_same_projections(tmp_path):
    code = (
        "import sys, numpy as np, multitof as mt; from tests import scenes; rng = np.random.default_rng(0);"
        "projector = mt.ListModeProjector(scenes.GRID, scenes.random_events(rng, 2000), mt.GaussianKernel(300));"
        "np.save(sys.argv[1], projector.em_backprojection(0.5 + rng.random(scenes.GRID.shape)))"
    )
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    for name, settings in (("host", {}), ("plain", plain)):
        subprocess.run([sys.executable, "-c", code, tmp_path / name], env=os.environ | settings, cwd=ROOT, check=True)
    assert relative_error(np.load(tmp_path / "plain.npy"), np.load(tmp_path / "host.npy")) < 1e-5
