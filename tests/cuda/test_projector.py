"""The kernels against the Numba engine, a dense matrix and closed forms."""

import itertools

import numpy as np
import pytest
from scipy.special import ndtr

import multitof as mt
from multitof.geometry.lines import Lines
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.cuda import engine as cuda_engine
from multitof.projectors.profile import TofProfile
from multitof.projectors.ray_engine import Projection, fused_pass
from multitof.support.arrays import to_numpy
from tests import dense, scenes
from tests.support import relative_error

GRID = mt.ImageGrid((9, 14, 11), (3.2, 3.0, 4.0), centre_mm=(2, -3, 1))
KERNELS = {
    "none": None,
    "1 ps": mt.GaussianKernel(1),
    "70 ps": mt.GaussianKernel(70),
    "400 ps": mt.GaussianKernel(400, 90),
    "laplace": mt.LaplaceKernel(150),
    "mixture": mt.MixtureKernel([mt.GaussianKernel(80, 60), mt.GaussianKernel(250, -100)], [1, 1]),
    "histogram": mt.HistogramKernel([-200, -50, 0, 80, 400], [1, 5, 9, 2]),
}


def on_cuda(grid, events, kernel, **options):
    return mt.ListModeProjector(grid, events, kernel, device="cuda", **options)


def along_x(tof_mm):
    return mt.Events([[-300, 0, 0]] * len(tof_mm), [[300, 0, 0]] * len(tof_mm), tof_mm)


def awkward_events(rng, count):
    """On axes, diagonals and the faces of the grid, without length, and far away."""
    values = rng.choice([0, 1e-30, 1e-7, 1.5, -1.5, 3, 14.4, -14.4, 22, -22, 24, -20, 1e6, -1e6], (count, 7))
    return mt.Events(values[:, :3], values[:, 3:6], values[:, 6])


def assert_agrees_and_is_adjoint(grid, events, kernel, bin_mm, rng):
    ours, cpu = (mt.ListModeProjector(grid, events, kernel, tof_bin_mm=bin_mm, device=d) for d in ("cuda", "cpu"))
    image, values = rng.normal(size=grid.shape), rng.normal(size=len(events))
    forward, backward = np.float64(to_numpy(ours.forward(image))), to_numpy(ours.backward(values))
    assert ours.missed_events == cpu.missed_events
    assert relative_error(forward, cpu.forward(image)) < 1e-4
    assert relative_error(backward, cpu.backward(values)) < 1e-4
    assert relative_error(to_numpy(ours.em_backprojection(1 + image**2)), cpu.em_backprojection(1 + image**2)) < 1e-4
    assert abs(forward @ values - np.vdot(image, backward)) <= 1e-5 * np.abs(forward) @ np.abs(values)


@pytest.mark.parametrize("events_of", [scenes.random_events, awkward_events])
@pytest.mark.parametrize("bin_mm", [None, 12.0])
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kind_of_kernel_agrees_with_the_cpu_and_is_adjoint(device, kernel, bin_mm, events_of):
    rng = np.random.default_rng(0)
    events = events_of(rng, 3001).replace(counts=rng.integers(0, 4, 3001))
    assert_agrees_and_is_adjoint(GRID, events, KERNELS[kernel], bin_mm, rng)


@pytest.mark.parametrize("seed", range(20))
def test_so_does_any_grid_width_and_bin(device, seed):
    rng = np.random.default_rng(seed)
    grid = mt.ImageGrid(rng.integers(1, 40, 3), rng.uniform(1, 9, 3), rng.uniform(-5, 5, 3))
    kernel, bin_mm = mt.GaussianKernel(3000 ** rng.random()), 10 ** rng.uniform(-2, 2.3) if seed % 2 else None
    assert_agrees_and_is_adjoint(grid, scenes.random_events(rng, 2000), kernel, bin_mm, rng)


@pytest.mark.parametrize("events_of", [scenes.random_events, awkward_events])
@pytest.mark.parametrize("bin_mm", [None, 12.0])
def test_so_does_a_kernel_for_each_event(device, bin_mm, events_of):
    rng = np.random.default_rng(0)
    events = events_of(rng, 3001).replace(shift_ps=rng.normal(0, 100, 3001), fwhm_ps=10 ** rng.uniform(0, 3, 3001))
    assert_agrees_and_is_adjoint(GRID, events, KERNELS["mixture"], bin_mm, rng)


def test_matches_a_dense_matrix(device):
    rng = np.random.default_rng(0)
    events, image, values = scenes.random_events(rng, 400), rng.random(GRID.shape), rng.random(400)
    matrix = dense.joseph_matrix(GRID, events.start, events.end, events.tof_mm, dense.gaussian_density(400, 90))
    projector = on_cuda(GRID, events, KERNELS["400 ps"])
    assert relative_error(to_numpy(projector.forward(image)), matrix @ image.ravel()) < 2e-3
    assert relative_error(to_numpy(projector.backward(values)).ravel(), matrix.T @ values) < 2e-3


@pytest.mark.parametrize("fwhm_ps", [None, 70, 900])
@pytest.mark.parametrize("name", ["brain", "small"])
def test_the_rays_are_the_cpus_bit_for_bit_even_on_a_symmetric_scanner(device, name, fwhm_ps):
    rng, scanner = np.random.default_rng(0), mt.load_scanner(name)
    pairs = rng.integers(scanner.crystals, size=(600_000, 2), dtype=np.int32)
    lines, tof_mm = (
        Lines(scanner.positions_mm, scanner.positions_mm, pairs),
        np.float32(rng.integers(-4, 5, 600_000) * 12),
    )
    model = scanner.default_grid(), lines, tof_mm, fwhm_ps and TofProfile(mt.GaussianKernel(fwhm_ps))
    ours, cpu = (backend.own_engine(*model).rays for backend in (Backend("cupy", device), DEFAULT_BACKEND))
    assert len(cpu.order) > 100_000
    np.testing.assert_array_equal(ours.bounds, cpu.bounds)
    np.testing.assert_array_equal(to_numpy(ours.order), cpu.order)
    np.testing.assert_array_equal(to_numpy(ours.records)[:, 1:5], cpu.records[:, 1:5])
    np.testing.assert_array_equal(to_numpy(ours.records).view(np.uint32)[:, ::5], cpu.records.view(np.uint32)[:, ::5])


def test_a_bin_integrates_the_kernel_in_closed_form(device):
    grid, kernel, centres_mm = mt.ImageGrid((1, 1, 101), (1, 1, 1)), mt.GaussianKernel(200), np.arange(-30.0, 31, 10)
    expected = ndtr((centres_mm + 5 - 12) / kernel.sigma_mm) - ndtr((centres_mm - 5 - 12) / kernel.sigma_mm)
    actual = on_cuda(grid, along_x(centres_mm), kernel, tof_bin_mm=10).forward(np.arange(101).reshape(grid.shape) == 62)
    np.testing.assert_allclose(to_numpy(actual), expected, atol=5e-4)


def test_bins_sum_to_the_line_integral_for_a_kernel_narrower_than_a_bin(device):
    rng = np.random.default_rng(0)
    events, image = scenes.random_events(rng, 100), rng.random(GRID.shape)
    shifted = (events.replace(tof_mm=np.full(100, mm)) for mm in range(-120, 121, 40))
    total = sum(on_cuda(GRID, each, mt.GaussianKernel(5), tof_bin_mm=40).forward(image) for each in shifted)
    assert relative_error(to_numpy(total), dense.joseph_matrix(GRID, events.start, events.end) @ image.ravel()) < 1e-3


def test_a_narrow_kernel_on_coarse_voxels_keeps_its_weight(device):
    grid = mt.ImageGrid((1, 1, 9), (20, 20, 20))
    projector = on_cuda(grid, along_x(np.linspace(-20, 20, 41)), mt.GaussianKernel(1))
    np.testing.assert_allclose(to_numpy(projector.forward(np.ones(grid.shape))), 1, atol=0.02)
    assert float(projector.em_backprojection(np.ones(grid.shape)).sum()) == pytest.approx(41)


def test_signed_data_that_sum_to_zero_are_back_projected(device):
    image = on_cuda(GRID, along_x([-15, 15]), mt.GaussianKernel(70)).backward([1, -1])
    assert image[..., :4].sum() > 0.5 and image[..., -5:].sum() < -0.5


def test_fine_bins_and_long_rays_need_no_fixed_buffer(device):
    grid = mt.ImageGrid((2, 2, 4096), (1, 1, 0.05))
    projector = on_cuda(grid, along_x([0, 1, 2]), mt.GaussianKernel(450), tof_bin_mm=0.001)
    np.testing.assert_allclose(to_numpy(projector.forward(np.ones(grid.shape))), 0.001, rtol=2e-3)


def test_swapping_the_detectors_mirrors_the_tof_value_and_the_kernel(device):
    rng, kernel = np.random.default_rng(0), KERNELS["mixture"]
    events, image = scenes.random_events(rng, 300), rng.random(GRID.shape)
    swapped = on_cuda(GRID, mt.Events(events.end, events.start, -events.tof_mm), kernel.mirrored()).forward(image)
    assert relative_error(to_numpy(swapped), to_numpy(on_cuda(GRID, events, kernel).forward(image))) < 1e-3


def test_an_empty_image_gives_no_nan(device):
    projector = on_cuda(GRID, along_x([0, 5]), mt.GaussianKernel(70))
    assert not projector.em_backprojection(np.zeros(GRID.shape)).any()


@pytest.mark.parametrize("events", [mt.Events(np.empty((0, 3)), np.empty((0, 3)), []), along_x([1e30])])
def test_no_events_and_none_that_meet_the_image_are_no_error(device, events):
    projector = on_cuda(GRID, events, mt.GaussianKernel(70))
    assert projector.forward(np.ones(GRID.shape)).tolist() == [0] * len(events) == [0] * projector.missed_events
    assert not projector.em_backprojection(np.ones(GRID.shape)).any()


def test_mismatched_and_non_finite_arrays_are_refused(device):
    projector, xp = on_cuda(GRID, along_x([0, 5]), mt.GaussianKernel(70)), device.xp
    assert isinstance(projector.forward(xp.ones(GRID.shape[::-1]).T), xp.ndarray)
    with pytest.raises(mt.InputError, match="image has shape"):
        projector.forward(xp.ones((11, 14, 9)))
    with pytest.raises(mt.InputError, match="values has shape"):
        projector.backward(xp.ones(4))
    with pytest.raises(mt.InputError, match="image must be finite"):
        projector.em_backprojection(xp.full(GRID.shape, np.nan))


def test_parts_of_parts_project_their_own_events(device):
    rng = np.random.default_rng(0)
    whole, image = (
        on_cuda(GRID, scenes.random_events(rng, 5000), mt.GaussianKernel(300))._lines.engine,
        rng.random(GRID.shape),
    )
    for kinds in itertools.product(("stride", "list"), repeat=3):
        part, values = whole, to_numpy(whole.forward(image))
        for step, kind in enumerate(kinds, 2):
            rows = slice(step - 1, None, step) if kind == "stride" else np.flatnonzero(rng.random(len(part)) < 0.5)
            part, values = part.take(rows), values[rows]
        assert part.forward(image).tolist() == part.compacted().forward(image).tolist() == values.tolist()


def test_engines_share_a_pass_in_any_number_of_turns(device, monkeypatch):
    rng = np.random.default_rng(0)
    engines = [
        on_cuda(GRID, scenes.random_events(rng, n), mt.GaussianKernel(300))._lines.engine for n in (900, 1, 2000)
    ]
    projections, image = [Projection(each, *rng.random((2, len(each)))) for each in engines], rng.random(GRID.shape)
    expected = sum(e.backward(counts / (to_numpy(e.forward(image)) + more)) for e, counts, more in projections)
    monkeypatch.setattr(cuda_engine, "_MAX_RAYS_PER_SUM", 250)
    assert relative_error(to_numpy(fused_pass(projections, image)), to_numpy(expected)) < 1e-5


def test_the_sum_at_a_point_source_keeps_growing(gpu):
    """All of 40 M events cross one voxel. An EM pass keeps their number."""
    rng, grid = np.random.default_rng(0), mt.ImageGrid((3, 3, 3), (4, 4, 4))
    ends = np.column_stack([np.full(1000, 200), rng.uniform(-100, 100, (1000, 2))])
    pairs = np.arange(40_000_000, dtype=np.int32)[:, None] % 1000 + np.int32([0, 1000])
    events = mt.Events.from_crystals(np.vstack([ends, -ends]), pairs, 5 * rng.standard_normal(len(pairs), np.float32))
    total = on_cuda(grid, events, mt.GaussianKernel(200)).em_backprojection(np.ones(grid.shape)).sum()
    assert float(total) == pytest.approx(len(events), rel=1e-3)
