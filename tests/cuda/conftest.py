"""Each test runs on the kernels' host build, and on a GPU where there is one."""

import os

import pytest

import multitof as mt
from multitof.projectors import backend
from multitof.projectors.cuda.device import open_gpu
from tests.cuda.host_build import host_build


@pytest.fixture
def gpu():
    try:
        return open_gpu()
    except (mt.InputError, mt.MissingDependencyError) as error:
        if os.environ.get("MULTITOF_REQUIRE_GPU"):
            raise
        pytest.skip(str(error))


@pytest.fixture(params=["on_host", "on_gpu"])
def device(request, monkeypatch):
    """What `device="cuda"` runs on."""
    if request.param == "on_gpu":
        return request.getfixturevalue("gpu")
    monkeypatch.setattr(backend, "open_gpu", host_build)
    return host_build()


@pytest.fixture
def on_both(device, monkeypatch, tmp_path):
    """Calls a function with `device="cuda"` and with `"cpu"`. Neither finds the other's sensitivity in the cache."""

    def on(name, function, *arguments, **options):
        monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path / name))
        return function(*arguments, device=name, **options)

    return lambda *arguments, **options: [on(name, *arguments, **options) for name in ("cuda", "cpu")]
