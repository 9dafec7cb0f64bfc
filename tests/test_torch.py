"""The operator as a layer of PyTorch, on the CPU and on a GPU where there is one."""

import numpy as np
import pytest

import multitof as mt
from multitof.simulation import simulate
from multitof.support.arrays import to_numpy
from tests import scenes, sinogram_scenes
from tests.cuda.conftest import gpu  # noqa: F401
from tests.support import relative_error

torch = pytest.importorskip("torch")
from multitof.torch import Projection  # noqa: E402

GRID = mt.ImageGrid((2, 5, 5), (12, 18, 18))


@pytest.fixture(params=["cpu", "cuda"], ids=["on_cpu", "on_gpu"])
def device(request):
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    return request.param


@pytest.fixture(params=["list mode", "sinograms"])
def scan(request, sinogram_case):
    if request.param == "sinograms":
        return sinogram_scenes.load_case(sinogram_case)
    return simulate(scenes.phantom(), scenes.scanner(), scenes.classes(), events=500, randoms_fraction=0.2)


@pytest.mark.slow
def test_torchs_gradient_check_passes(device, scan):
    layer = Projection(mt.operator(scan, GRID, device, psf_fwhm_mm=20))
    torch.manual_seed(0)
    image = torch.rand(GRID.shape, dtype=torch.float64, device=device, requires_grad=True)
    # A sinogram's whole Jacobian would be too large. The maps are linear, so a long step costs no accuracy.
    mixing = torch.randn(len(layer.model.counts), 6, dtype=torch.float64, device=device) / layer(image).norm().item()
    mixed = torch.rand(6, dtype=torch.float64, device=device, requires_grad=True)
    limits = {"eps": 0.5, "atol": 1e-5, "rtol": 1e-3, "nondet_tol": 1e-5}
    assert torch.autograd.gradcheck(lambda x: layer(x) @ mixing, image, **limits)
    assert torch.autograd.gradcheck(lambda v: layer.adjoint(mixing @ v), mixed, **limits)
    assert torch.autograd.gradgradcheck(lambda x: (layer(x) @ mixing) ** 2, image, **limits)


def test_the_likelihoods_gradient_is_the_cpus_for_each_image_of_a_batch(device, scan):
    cpu, model = mt.operator(scan, GRID), mt.operator(scan, GRID, device)
    images = np.random.default_rng(0).uniform(1, 2, (2, 1, *GRID.shape))
    batch = torch.tensor(images, dtype=torch.float32, device=device, requires_grad=True)
    means = Projection(model)(batch) + torch.from_dlpack(model.additive) + 1e-6
    assert means.shape == (2, 1, len(cpu.counts)) and means.device.type == device
    (torch.from_dlpack(model.counts) * means.log()).sum().backward()
    for image, gradient in zip(images[:, 0], batch.grad[:, 0].cpu().numpy(), strict=True):
        assert relative_error(gradient, cpu.adjoint(cpu.counts / (cpu.forward(image) + cpu.additive + 1e-6))) < 1e-4
    assert relative_error(to_numpy(model.sensitivity), cpu.sensitivity) < 1e-4


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (torch.ones(GRID.shape, device="meta"), 'is on meta, but the operator has device="cpu"'),
        (torch.ones(GRID.shape, dtype=torch.int32), "floating-point"),
        (torch.ones(GRID.shape[::-1]), "has shape"),
    ],
)
def test_bad_tensors_are_refused(image, message):
    with pytest.raises(mt.InputError, match=message):
        Projection(mt.operator(scenes.scan(), GRID))(image)
