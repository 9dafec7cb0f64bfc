"""Most tests run on one thread. Here each part that shares out its work must give that result on several."""

from dataclasses import replace

import numba
import numpy as np
import pytest

import multitof as mt
from multitof.calibration.residuals import ProjectedEvents
from multitof.corrections.scatter import estimate, model
from multitof.forward.build import forward_model
from multitof.projectors.sensitivity import sensitivity_image
from multitof.simulation import simulate
from multitof.support import threads
from tests import scenes
from tests.support import relative_error

pytestmark = [pytest.mark.threads, pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")]
# Small images and scans stay on one thread.
LARGE_GRID = mt.ImageGrid((40, 80, 80), (1.2, 1.5, 1.5))


@pytest.fixture
def assert_alike(monkeypatch, tmp_path):
    def compare(compute):
        results, pools, pool = [], [], threads.ThreadPoolExecutor
        for count in (1, numba.config.NUMBA_NUM_THREADS):
            monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path / str(count)))
            numba.set_num_threads(count)
            results.append(compute())
            monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda *a, **k: pools.append(a) or pool(*a, **k))
        assert pools and relative_error(*results) < 1e-4

    return compare


@pytest.mark.parametrize("prior", ["rdp", "tv"])
def test_a_reconstruction_with_a_prior(assert_alike, prior):
    options = {"grid": LARGE_GRID, "prior": prior, "prior_strength": 1e-3, "check": False}
    assert_alike(lambda: mt.reconstruct(scenes.scan(200_000), iterations=2, **options).image)


def test_the_sensitivity_of_deep_crystals(assert_alike):
    layout = replace(scenes.LAYOUT, crystal_depth_mm=10, crystal_material="LYSO")
    assert_alike(lambda: sensitivity_image(mt.Scanner.from_layout(layout), scenes.GRID))


def test_the_profiles_along_lines(assert_alike):
    sample = forward_model(scenes.scan()).sample(10_000, 100)
    events = ProjectedEvents.of(sample, sample.counts, [scenes.phantom().activity], 10_000)
    rows = np.arange(len(events.trues))
    assert_alike(lambda: events.along_lines(rows, events.sample.tof_mm, np.linspace(-60, 60, 9)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")
def test_the_scatter_estimate(assert_alike, monkeypatch):
    monkeypatch.setattr(model, "_HISTORIES", 20_000)
    monkeypatch.setattr(estimate, "ROUGH_HISTORIES", 20)
    scanner = replace(scenes.scanner(), energy_window_kev=(425, 650), energy_resolution=0.12)
    raw = simulate(scenes.phantom(), scanner, scenes.classes(), events=60_000, scatter=True)
    assert_alike(lambda: mt.correct(raw).events.background)
