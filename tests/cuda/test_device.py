"""The kernels compile, and whatever keeps them from running is named in one line."""

import os
import subprocess
import sys

import pytest

import multitof as mt
from multitof.projectors.cuda.device import check_driver, open_gpu
from multitof.projectors.cuda.source import NVRTC_OPTIONS, kernel_source
from tests import scenes
from tests.cuda.host_build import signatures


@pytest.mark.parametrize("which", [min, max])
def test_nvrtc_compiles_every_kernel_for_its_oldest_and_newest_gpu(which):
    nvrtc = pytest.importorskip("cupy").cuda.nvrtc
    program = nvrtc.createProgram(kernel_source(), "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*NVRTC_OPTIONS, f"-arch=sm_{which(nvrtc.getSupportedArchs())}"])
    finally:
        assert not nvrtc.getProgramLog(program)
    binary = nvrtc.getCUBIN(program)
    assert "project" in signatures() and all(f".text.{name}".encode() in binary for name in signatures())


def test_without_cupy_the_error_names_the_extras(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    open_gpu.cache_clear()
    with pytest.raises(mt.MissingDependencyError, match=r"needs CuPy.*\[cuda12\].*\[cuda13\]"):
        mt.reconstruct(scenes.scan(), device="cuda")


def test_without_a_gpu_the_command_ends_with_one_line_and_no_image(tmp_path):
    pytest.importorskip("cupy")
    mt.save(tmp_path / "scan.h5", scenes.scan())
    command = [sys.executable, "-m", "multitof", "reconstruct", "scan.h5", "--device", "cuda"]
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(command, cwd=tmp_path, env=hidden, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "finds no GPU" in line
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


@pytest.mark.parametrize(
    ("driver", "cupy", "message"),
    [(12040, 13020, r"runs CUDA 12\.4.*CUDA 13.*\[cuda12\]"), (11080, 12090, r"runs CUDA 11\.8.*Update the driver$")],
)
def test_an_old_driver_is_named(driver, cupy, message):
    check_driver(cupy // 1000 * 1000, cupy)
    with pytest.raises(mt.InputError, match=message):
        check_driver(driver, cupy)


def test_too_little_memory_is_refused_before_any_work(device, monkeypatch):
    monkeypatch.setattr(device, "free_bytes", lambda: 1e6)
    with pytest.raises(mt.InputError, match=r"needs about .* GB on the GPU, but only 0\.001 GB are free"):
        mt.reconstruct(scenes.scan(), device="cuda")


def test_a_limit_on_cupys_pool_counts(gpu):
    pool = gpu.xp.get_default_memory_pool()
    pool.set_limit(pool.used_bytes() + 10**6)
    try:
        with pytest.raises(mt.InputError, match=r"only 0\.001 GB are free"):
            mt.reconstruct(scenes.scan(), device="cuda")
    finally:
        pool.set_limit(0)


@pytest.mark.parametrize(("backend", "name"), [("numba", "cuda"), ("parallelproj", "cuda"), ("cupy", "cpu")])
def test_no_back_end_stands_in_for_another(backend, name):
    with pytest.raises(mt.InputError, match=f'backend="{backend}" does not run on device="{name}"'):
        mt.reconstruct(scenes.scan(), backend=backend, device=name)


@pytest.mark.parametrize("option", [{"memory": "2GB"}, {"workers": 2}])
def test_the_cpus_placements_are_refused(device, option):
    with pytest.raises(mt.InputError, match="on the CPU"):
        mt.reconstruct(scenes.scan(), device="cuda", **option)
