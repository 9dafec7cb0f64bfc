from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import quad

import multitof as mt
from multitof.corrections.randoms import from_delayeds
from multitof.physics.compton import cross_section, klein_nishina
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import gate_scenes, scenes
from tests.support import made_once, relative_error, statistical

TRUES = 100_000
LONG_GRID = mt.ImageGrid((30, 20, 20), (6, 6, 6))


@cache
def scanner():
    layout = replace(scenes.LAYOUT, crystal_depth_mm=10, crystal_material="LYSO")
    deep = mt.Scanner.from_layout(layout, scenes.scanner().efficiencies)
    return replace(deep, energy_window_kev=(380, 650), energy_resolution=0.15)


@made_once
def scan(half_length_mm=21, delayeds=True):
    """A water cylinder. The scanner is 51 mm long."""
    body = ball_share(LONG_GRID, (3, -4, None), 48) * (np.abs(LONG_GRID.axes_mm()[0]) <= half_length_mm)[:, None, None]
    phantom = Phantom(mt.Image(body, LONG_GRID), mt.Image(0.0096 * body, LONG_GRID))
    made = simulate(
        phantom, scanner(), scenes.classes(), events=TRUES, scatter=True, randoms_fraction=0.3, delayeds=delayeds
    )
    return replace(made, grid=mt.ImageGrid((10, 20, 20), (6, 6, 6)))


def level(scan, algorithm="decomp-mlem"):
    return mt.reconstruct(scan, algorithm, 10).image[2:-2, ball_share(scan.grid, (3, -4, None), 36)[0] > 0.9].mean()


@pytest.mark.parametrize("energy", [1.0, 0.4])
def test_the_total_cross_section_is_the_integral_of_klein_nishina(energy):
    assert cross_section(energy) == pytest.approx(2 * np.pi * quad(lambda c: klein_nishina(energy, c), -1, 1)[0])
    assert cross_section(1.0) * 7.9408e-26 == pytest.approx(0.2865e-24, rel=1e-3)


@pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")
@pytest.mark.parametrize(("half_length_mm", "delayeds"), [(21, True), statistical(90, True), statistical(21, False)])
@pytest.mark.slow
def test_the_simulated_scatter_and_the_activity_are_recovered(half_length_mm, delayeds):
    raw = scan(half_length_mm, delayeds)
    corrected = mt.correct(raw)
    found = corrected.corrections
    assert found.scatter_share == pytest.approx(1 - TRUES / (0.7 * len(raw.events)), abs=0.03)
    assert found.randoms_share == pytest.approx(0.3, abs=0.02) and found.scatter_scale == pytest.approx(1, abs=0.1)
    assert level(raw) > 1.15
    assert [level(corrected), level(corrected, "mix-mlem")] == pytest.approx([1, 1], abs=0.035)


@pytest.mark.statistical
def test_a_wide_body_gets_its_scatter_however_noisy_the_rough_simulations(monkeypatch):
    layout = mt.ModuleLayout(200, 16, (9, 8), (9.5, 9.5), (9.2, 9.2), (), 3)
    flat = replace(mt.Scanner.from_layout(layout), energy_window_kev=(425, 650), energy_resolution=0.12)
    body = ball_share(grid := mt.ImageGrid((9, 36, 36), (10, 10, 10)), (0, 0, None), 165)
    body[[0, -1]] = 0
    phantom = Phantom(mt.Image(body, grid), mt.Image(0.0096 * body, grid))
    raw = simulate(phantom, flat, [mt.TimingClass(mt.GaussianKernel(200), 1.0)], events=TRUES, scatter=True)
    monkeypatch.setattr("multitof.corrections.scatter.estimate.ROUGH_HISTORIES", 20)
    assert mt.correct(raw).corrections.scatter_share == pytest.approx(1 - TRUES / len(raw.events), rel=0.02)


@pytest.mark.slow
def test_a_scan_without_scatter_gets_none():
    with pytest.warns(mt.MultitofWarning, match="0.0. times the simulated scatter"):
        assert (
            mt.correct(
                replace(
                    scenes.scan(),
                    scanner=replace(scenes.scanner(), energy_window_kev=(425, 650), energy_resolution=0.1),
                )
            ).corrections.scatter_share
            < 0.005
        )


@pytest.mark.parametrize("times", ["centred", "delayed", "delayed and ordered", "none"])
@pytest.mark.slow
def test_the_randoms_match_the_exact_ones_with_far_less_noise_than_the_delayeds(times):
    exact, raw = scan(delayeds=False), scan()
    tof_mm = raw.delayeds.tof_mm
    tof_mm = {
        "centred": tof_mm,
        "delayed": tof_mm + 9e3,
        "delayed and ordered": -9e3 - abs(tof_mm),
        "none": 0 * tof_mm,
    }[times]
    events = exact.events[exact.events.background > 0]
    own, everyone = from_delayeds(replace(raw, events=events), raw.delayeds.replace(tof_mm=tof_mm)).per_mm(
        events.crystals, events.label, events.tof_mm
    )
    assert everyone.sum() == pytest.approx(events.background.sum(), rel=0.02)
    assert relative_error(everyone, events.background) < 0.12  # A pair has 0.2 delayeds.
    assert own == pytest.approx(everyone * np.array([0.25, 0.75])[events.label], rel=0.03)


@pytest.mark.slow
def test_each_class_has_the_randoms_of_its_own_delayeds():
    raw = replace(scan(), classes=[replace(item, fraction=None) for item in scenes.classes()])
    late = raw.delayeds.replace(label=np.arange(len(raw.delayeds)) % 10 > 0)
    corrected = mt.correct(replace(raw, delayeds=late), scatter=False)
    within = corrected.events[np.abs(raw.events.tof_mm) <= np.abs(late.tof_mm).max()]
    assert within.class_background / within.background == pytest.approx(np.array([0.1, 0.9])[within.label], rel=0.01)
    net = raw.events.counts_per_label(2) - late.counts_per_label(2)
    assert corrected.classes[0].fraction == pytest.approx(net[0] / net.sum())


@pytest.mark.slow
def test_the_command_writes_a_scan_that_can_be_corrected_again(cli):
    mt.save("raw.h5", replace(scan(), attenuation_per_mm=None))
    mt.save_image("mu.nii", mt.Image(10 * scan().attenuation_per_mm.values, LONG_GRID))
    assert "raw.h5: the scatter estimate needs an attenuation map" in cli(
        "correct", "raw.h5", "--out", "a.h5", status=1
    )
    assert "of the prompts, and scatter" in cli("correct", "raw.h5", "--attenuation", "mu.nii", "--out", "a.h5")
    cli("correct", "a.h5", "--out", "b.h5")
    first, second = (mt.load(name) for name in ("a.h5", "b.h5"))
    assert relative_error(second.events.class_background, first.events.class_background) < 1e-3
    assert "scatter" in cli("info", "b.h5")


@pytest.mark.slow
def test_sinograms_get_additive_terms_that_restore_the_level(cli):
    small = replace(mt.load_scanner("small"), energy_window_kev=(400, 650), energy_resolution=0.12)
    grid = mt.ImageGrid((17, 41, 41), (5, 5, 5))
    body = ball_share(grid, (0, 0, None), 75) * (np.abs(grid.axes_mm()[0]) < 38)[:, None, None]
    phantom = Phantom(mt.Image(body, grid), mt.Image(0.0096 * body, grid))
    mt.save("scan.h5", simulate(phantom, small, scenes.classes(), events=100_000, scatter=True))
    mt.save_image("mu.hv", mt.Image(0.096 * body, grid))
    cli("convert", "scan.h5", "--out", "y.hs")
    data = ["y_fast.hs", "y_slow.hs", "--mult-factors", "y_mult_factors.hs"]
    cli("correct", *data, "--attenuation", "mu.hv", "--energy-window", "400,650", "--out", "a.hs")
    means = []
    for more in ([], ["--additive", "a_y_fast.hs,a_y_slow.hs"]):
        cli("reconstruct", *data, *more, "--algorithm", "decomp-mlem", "--iterations", 8, "--out", "x.hv")
        image = mt.load_image("x.hv")
        means.append(image.values[4:-4, ball_share(image.grid, (0, 0, None), 55)[0] > 0.9].mean())
    assert means[0] > 1.2 and means[1] == pytest.approx(1, abs=0.04)


@pytest.mark.filterwarnings("ignore:.*not in coincidence")
@pytest.mark.statistical
def test_gates_prompts_give_a_quantitative_image(shared):
    raw, trues = gate_scenes.scans(shared)
    gate_scenes.assert_quantitative(gate_scenes.figures(shared, corrected := mt.correct(raw), trues))
    found = gate_scenes.default_beside_osem(shared, corrected)
    assert abs(found["hot"] / 4 - 1) < 0.07 and found["cold"] <= found["OSEM's cold"], found
