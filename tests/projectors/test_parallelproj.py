"""The back end on real parallelproj, 1.10 or 2.x: whichever is installed."""

import sys

import numpy as np
import pytest

import multitof as mt
from multitof.simulation import simulate
from tests import scenes, sinogram_scenes
from tests.dense import MM_PER_PS
from tests.support import relative_error, require_framework

MIXTURE = mt.MixtureKernel([mt.GaussianKernel(150, 120), mt.GaussianKernel(400, -60)], [1, 2])


@pytest.fixture
def parallelproj():
    require_framework("parallelproj")


@pytest.mark.parametrize("bin_mm", [None, 12.0])
@pytest.mark.parametrize(
    "kernel", [mt.GaussianKernel(70), mt.GaussianKernel(400), MIXTURE], ids=["70", "400", "mixture"]
)
def test_projections_agree_with_ours(parallelproj, kernel, bin_mm):
    grid, events = mt.ImageGrid((16, 40, 40), (3.2, 3, 3)), scenes.scan().events[:8000]
    image, values = scenes.phantom(grid).activity.values + 0.5, np.random.default_rng(0).random(8000)
    ours = mt.ListModeProjector(grid, events, kernel, tof_bin_mm=bin_mm)
    theirs = mt.ListModeProjector(grid, events, kernel, tof_bin_mm=bin_mm, backend="parallelproj")
    assert relative_error(theirs.forward(image), ours.forward(image)) < 0.01
    assert relative_error(theirs.backward(values), ours.backward(values)) < 0.01


def test_a_list_mode_reconstruction_agrees_with_ours(parallelproj):
    theirs = mt.reconstruct(scenes.scan(), iterations=3, psf_fwhm_mm=4, backend="parallelproj")
    assert relative_error(theirs.image, mt.reconstruct(scenes.scan(), iterations=3, psf_fwhm_mm=4).image) < 0.01


def test_a_sinogram_reconstruction_with_subsets_agrees_with_ours(parallelproj, sinogram_case):
    scan, options = (
        sinogram_scenes.load_case(sinogram_case),
        {"iterations": 2, "subsets": 3, "grid": sinogram_scenes.GRID},
    )
    theirs = mt.reconstruct(scan, backend="parallelproj", **options)
    assert relative_error(theirs.image, mt.reconstruct(scan, **options).image) < 0.01


def test_each_events_width_and_offset_are_parallelprojs_own(parallelproj):
    import parallelproj as library

    if not hasattr(library, "joseph3d_fwd_tof_lm"):
        pytest.skip("only parallelproj 1 points its offset along the line")
    rng, grid, scan = np.random.default_rng(0), mt.ImageGrid((16, 40, 40), (3.2, 3, 3)), scenes.scan()
    shift_ps, fwhm_ps = rng.uniform(-60, 60, 8000), rng.uniform(150, 500, 8000)
    events = scan.events[:8000].replace(label=None, tof_mm=np.zeros(8000), shift_ps=shift_ps, fwhm_ps=fwhm_ps)
    image = scenes.phantom(grid).activity.values
    ours = mt.ListModeProjector(grid, events, mt.GaussianKernel(300)).forward(image)
    lines, voxels = (events.start[:, ::-1], events.end[:, ::-1]), (grid.first_voxel_mm[::-1], grid.voxel_size)
    own_mm = fwhm_ps * MM_PER_PS / 2.35482, -shift_ps * MM_PER_PS
    lines, voxels, own_mm = ([np.ascontiguousarray(a, np.float32) for a in each] for each in (lines, voxels, own_mm))
    theirs = library.joseph3d_fwd_tof_lm(*lines, image, *voxels, 1.0, *own_mm, 5.0, np.zeros(8000, np.int16))
    assert relative_error(ours, theirs) < 0.005


def test_a_reconstruction_with_each_events_own_kernel_agrees_with_ours(parallelproj):
    scan = simulate(scenes.phantom(), scenes.scanner(), mt.load_classes("rise_time")[0], events=30_000)
    theirs = mt.reconstruct(scan, iterations=3, backend="parallelproj")
    assert relative_error(theirs.image, mt.reconstruct(scan, iterations=3).image) < 0.01


def test_other_shapes_are_refused(parallelproj):
    with pytest.raises(mt.InputError, match=r"only Gaussians.*LaplaceKernel"):
        mt.ListModeProjector(scenes.GRID, scenes.scan().events, mt.LaplaceKernel(100), backend="parallelproj")


def test_without_it_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "parallelproj", None)
    with pytest.raises(mt.MissingDependencyError, match="conda install"):
        mt.reconstruct(scenes.scan(), backend="parallelproj")
