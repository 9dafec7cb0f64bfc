"""`device="cuda"` gives the CPU's image."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

import multitof as mt
from multitof.simulation import simulate
from multitof.support import limits
from multitof.support.shelf import Shelved
from tests import scenes, sinogram_scenes
from tests.support import relative_error

GUIDE = scenes.phantom().activity.values ** 0.5
OPTIONS = {
    "default": {},
    "subsets": {"algorithm": "decomp-mlem", "iterations": 2, "subsets": 5, "record": True},
    "mix": {"algorithm": "mix-mlem", "iterations": 3, "record": True, "attenuation_weighting": True},
    "paper": {"iterations": 3, "step": "uniform", "output": "mean", "record": True},
    "model": {"iterations": 3, "psf_fwhm_mm": 7, "post_filter_fwhm_mm": 5, "support": GUIDE > 0, "initial": GUIDE + 1},
    "svrg": {"algorithm": "svrg", "iterations": 3, "subsets": 4, "rdp_strength": 0.5},
    "rdp": {"iterations": 4, "rdp_strength": 0.5},
    "tv": {"iterations": 4, "prior": "tv", "guide": GUIDE},
    "frames": {"iterations": 2, "frames": "2x20,1x20"},
}


@cache
def scan():
    """With a background and a time for each event."""
    made = simulate(scenes.phantom(), scenes.scanner(), scenes.classes(), events=30_000, randoms_fraction=0.1)
    time_s = np.random.default_rng(0).uniform(0, 60, len(made.events))
    return replace(made, events=made.events.replace(time_s=time_s), duration_s=60)


def assert_same(ours, cpu):
    assert isinstance(ours.image, np.ndarray) and relative_error(ours.image, cpu.image) < 1e-3
    assert (ours.iterations, ours.missed_events) == (cpu.iterations, cpu.missed_events)
    assert (ours.settings["device"], ours.settings["backend"]) == ("cuda", "cupy")
    for name, rows in cpu.history.items():
        np.testing.assert_allclose(ours.history[name], rows, rtol=1e-3)


@pytest.mark.parametrize("name", OPTIONS)
def test_list_mode(on_both, name):
    assert_same(*on_both(mt.reconstruct, scan(), check=False, **OPTIONS[name]))


@pytest.mark.parametrize("guide", [None, GUIDE], ids=["alone", "guided"])
def test_self_tuning(on_both, guide):
    ours, cpu = on_both(mt.reconstruct, scenes.scan(), self_tune=True, guide=guide, check=False)
    assert_same(ours, cpu)
    assert guide is None or ours.settings["self_tuning"]["error_removed_by_guide"] > 0


def test_counted_events_and_a_class_without_timing(on_both):
    events = scenes.scan().events[:20_000].replace(counts=np.arange(20_000) % 3)
    classes = [scenes.classes()[0], mt.TimingClass(None, 0.75)]
    assert_same(*on_both(mt.reconstruct, replace(scenes.scan(), events=events, classes=classes), check=False))


@pytest.mark.parametrize("options", [{}, {"iterations": 2, "subsets": 3, "record": True}])
def test_sinograms(on_both, sinogram_case, options):
    sinograms = sinogram_scenes.load_case(sinogram_case)
    assert_same(*on_both(mt.reconstruct, sinograms, grid=sinogram_scenes.GRID, check=False, **options))


@pytest.mark.parametrize(("free_bytes", "is_streamed"), [(1e9, False), (2.5e6, True)])
def test_blocks_stay_on_the_device_or_are_streamed(on_both, device, monkeypatch, tmp_path, free_bytes, is_streamed):
    monkeypatch.setattr(limits, "EVENTS_PER_BLOCK", 9000)
    monkeypatch.setattr(device, "free_bytes", lambda: free_bytes)
    fetched, get = [], Shelved.get
    monkeypatch.setattr(Shelved, "get", lambda self: fetched.append(self) or get(self))
    mt.save(tmp_path / "scan.h5", scan())
    assert_same(*on_both(mt.reconstruct, mt.load(tmp_path / "scan.h5"), subsets=2, record=True, check=False))
    assert bool(fetched) == is_streamed


def test_a_run_resumes(device, tmp_path):
    run = partial(mt.reconstruct, scan(), iterations=4, prior="tv", prior_strength=1, device="cuda", check=False)
    seen = []

    def interrupt(iteration, image):
        seen.append(iteration)
        assert isinstance(image, device.xp.ndarray)
        if seen == [1, 2]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run", checkpoint_seconds=0, callback=interrupt)
    resumed = run(checkpoint=tmp_path / "run", resume=True, callback=interrupt)
    assert seen == [1, 2, 3, 4] and relative_error(resumed.image, run().image) < 1e-5


def test_the_check_still_warns(device):
    wrong = replace(scenes.scan(), events=scenes.scan().events.replace(tof_mm=-scenes.scan().events.tof_mm))
    with pytest.warns(mt.MultitofWarning):
        ours, cpu = (mt.reconstruct(wrong, iterations=1, device=name).findings for name in ("cuda", "cpu"))
    assert ours == cpu != ()


def test_the_command(device, cli):
    mt.save("scan.h5", scenes.scan())
    for name in ("cuda", "cpu"):
        cli("reconstruct", "scan.h5", "--device", name, "--out", f"{name}.nii")
    assert relative_error(mt.load_image("cuda.nii").values, mt.load_image("cpu.nii").values) < 1e-3
