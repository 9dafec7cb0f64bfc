"""The back end on real parallelproj, 1.10 or 2.x: whichever is installed."""

import sys

import numpy as np
import pytest

import multitof as mt
from tests import scenes, sinogram_scenes
from tests.support import relative_error, require_framework

MIXTURE = mt.MixtureKernel([mt.GaussianKernel(150, 120), mt.GaussianKernel(400, -60)], [1, 2])


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    require_framework("parallelproj")
    if request.param == "cuda" and not pytest.importorskip("cupy", reason="needs CuPy and a GPU").cuda.is_available():
        pytest.skip("needs a GPU")
    return request.param


def on_host(array):
    return array.get() if hasattr(array, "get") else array


@pytest.mark.parametrize("bin_mm", [None, 12.0])
@pytest.mark.parametrize(
    "kernel", [mt.GaussianKernel(70), mt.GaussianKernel(400), MIXTURE], ids=["70", "400", "mixture"]
)
def test_projections_agree_with_ours(device, kernel, bin_mm):
    grid, events = mt.ImageGrid((16, 40, 40), (3.2, 3, 3)), scenes.scan().events[:8000]
    image, values = scenes.phantom(grid).activity.values + 0.5, np.random.default_rng(0).random(8000)
    ours = mt.ListModeProjector(grid, events, kernel, tof_bin_mm=bin_mm)
    theirs = mt.ListModeProjector(grid, events, kernel, tof_bin_mm=bin_mm, backend="parallelproj", device=device)
    assert relative_error(on_host(theirs.forward(image)), ours.forward(image)) < 0.01
    assert relative_error(on_host(theirs.backward(values)), ours.backward(values)) < 0.01
    assert type(theirs.forward(image)).__module__.startswith("cupy" if device == "cuda" else "numpy")


def test_a_list_mode_reconstruction_agrees_with_ours(device):
    theirs = mt.reconstruct(scenes.scan(), iterations=3, psf_fwhm_mm=4, backend="parallelproj", device=device)
    assert relative_error(theirs.image, mt.reconstruct(scenes.scan(), iterations=3, psf_fwhm_mm=4).image) < 0.01


def test_a_sinogram_reconstruction_with_subsets_agrees_with_ours(device, sinogram_case):
    scan, options = (
        sinogram_scenes.load_case(sinogram_case),
        {"iterations": 2, "subsets": 3, "grid": sinogram_scenes.GRID},
    )
    theirs = mt.reconstruct(scan, backend="parallelproj", device=device, **options)
    assert relative_error(theirs.image, mt.reconstruct(scan, **options).image) < 0.01


def test_other_shapes_are_refused(device):
    with pytest.raises(mt.InputError, match=r"only Gaussians.*LaplaceKernel"):
        mt.ListModeProjector(
            scenes.GRID, scenes.scan().events, mt.LaplaceKernel(100), backend="parallelproj", device=device
        )


@pytest.mark.parametrize(
    ("module", "options", "advice"),
    [("parallelproj", {"backend": "parallelproj"}, "conda install"), ("cupy", {"device": "cuda"}, r"\[cuda\]")],
)
def test_a_missing_back_end_says_how_to_install_it(monkeypatch, module, options, advice):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mt.MissingDependencyError, match=advice):
        mt.reconstruct(scenes.scan(), **options)


def test_the_default_projector_never_stands_in_for_a_gpu():
    with pytest.raises(mt.InputError, match="needs backend"):
        mt.reconstruct(scenes.scan(), backend="numba", device="cuda")
