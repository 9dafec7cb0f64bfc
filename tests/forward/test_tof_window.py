"""A TOF window that cuts into the object, on the Monte Carlo's events."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.forward.build import forward_model
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes

pytestmark = pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")
GRID = mt.ImageGrid((14, 36, 36), (6, 6, 6))
BODY = ball_share(GRID, (0, 0, None), 80)
SINOGRAMS = ["y_fast.hs", "y_slow.hs"]


def scan_of(windows_mm, **options):
    """The events are recorded without a window, so the model must leave out those beyond it."""
    scanner = replace(mt.load_scanner("small"), energy_window_kev=(425, 650), energy_resolution=0.12)
    water = Phantom(mt.Image(BODY, GRID), mt.Image(0.0096 * BODY, GRID))
    scan = simulate(water, scanner, scenes.classes(), events=300_000, seed=1, **options)
    classes = [replace(item, tof_window_mm=window) for item, window in zip(scan.classes, windows_mm, strict=True)]
    return replace(scan, classes=classes)


def middle_and_rim(result):
    z, y, x = np.meshgrid(*result.grid.axes_mm(), indexing="ij")
    rings = ((np.hypot(x, y) > low) & (np.hypot(x, y) < high) & (abs(z) < 25) for low, high in ((0, 35), (55, 72)))
    return [result.image[ring].mean() for ring in rings]


@pytest.mark.parametrize("windows_mm", [[(-45, 45)] * 2, [(-40, 55), None]], ids=["common", "of one class"])
@pytest.mark.slow
def test_mix_mlem_and_histograms_give_the_true_activity(cli, windows_mm):
    scan = scan_of(windows_mm)
    assert middle_and_rim(mt.reconstruct(scan, "mix-mlem", 20, check=False)) == pytest.approx([1, 1], abs=0.05)
    mt.save("scan.h5", scan)
    cli("convert", "scan.h5", "--out", "y.hs")
    binned = mt.load_sinograms(SINOGRAMS, mult_factors="y_mult_factors.hs", classes=scenes.classes())
    assert middle_and_rim(mt.reconstruct(binned, "decomp-mlem", 20, check=False)) == pytest.approx([1, 1], abs=0.05)


def test_the_factors_have_tof_bins_only_where_they_need_them(cli):
    mt.save("scan.h5", scan := scan_of([(-150, 150)] * 2))
    cli("convert", "scan.h5", "--out", "y.hs")
    assert mt.load_sinograms(SINOGRAMS, mult_factors="y_mult_factors.hs").mult_factors.layout.tof_bins == 1
    half_timed = [replace(scan.classes[0], tof_window_mm=(-45, 45)), replace(scan.classes[1], kernel=None)]
    mt.save("scan.h5", replace(scan, classes=half_timed))
    assert "TOF window is narrower" in cli("convert", "scan.h5", "--out", "y.hs", status=1)


@pytest.mark.statistical
def test_the_scatter_share_is_that_of_the_recorded_events():
    prompts, trues = (scan_of([(-40, 40)] * 2, scatter=scatter) for scatter in (True, False))
    prompts, trues = (replace(scan, events=scan.events[abs(scan.events.tof_mm) < 40]) for scan in (prompts, trues))
    share = 1 - len(trues.events) / len(prompts.events)
    assert mt.correct(prompts).corrections.scatter_share == pytest.approx(share, abs=0.04)


def test_the_check_knows_the_window_in_list_mode_and_from_a_sinograms_factors(cli):
    in_air = Phantom(mt.Image(BODY, GRID))
    classes = scenes.classes(tof_window_mm=(-60, 60))
    mt.save("scan.h5", scan := simulate(in_air, mt.load_scanner("small"), classes, events=200_000, seed=1))
    cli("convert", "scan.h5", "--out", "y.hs")
    binned = mt.load_sinograms(SINOGRAMS, mult_factors="y_mult_factors.hs")
    assert forward_model(binned).classes[0].tof_window_mm == pytest.approx((-60, 60), abs=1)
    assert (mt.check(scan), mt.check(binned)) == ([], [])
