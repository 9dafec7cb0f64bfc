"""Randoms without delayeds, against the exact ones that the simulator gives."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.corrections.randoms import randoms_of
from multitof.geometry.pairs import partner_sums
from multitof.model.classes import resolve_classes
from multitof.simulation import simulate
from multitof.simulation.randoms import draw_randoms
from tests import gate_scenes, scenes
from tests import prototype_scenes as prototype
from tests.support import made_once


@made_once
def made(window_mm=None, has_untimed=False, randoms=0.3):
    classes = scenes.classes(tof_window_mm=window_mm and (-window_mm, window_mm))
    classes = [classes[0], replace(classes[1], kernel=None)] if has_untimed else classes
    exact = simulate(
        scenes.phantom(), prototype.scanner(True), classes, events=150_000, scatter=True, randoms_fraction=randoms
    )
    unknown = [replace(item, tof_window_mm=None) for item in classes]
    return exact, replace(
        exact, events=exact.events.replace(background=None), classes=unknown, scanner=prototype.scanner()
    )


@pytest.mark.parametrize("window_mm", [None, 1500], ids=["as wide as the bore", "10 ns"])
@pytest.mark.slow
def test_the_prompts_give_the_level_and_each_crystals_rate(window_mm):
    exact, raw = made(window_mm)
    found = mt.correct(raw, scatter=False)
    ratios = (found.events.background / (exact.events.background + 1e-12))[exact.events.background > 0]
    assert found.corrections.randoms_share == pytest.approx(0.3, abs=0.01)
    assert ratios.mean() == pytest.approx(1, abs=0.04) and ratios.std() < 0.19  # Even rates would leave 0.24.


def test_a_class_without_timing_gets_its_share():
    _, raw = made(has_untimed=True)
    assert randoms_of(raw).counts / len(raw.events) == pytest.approx([0.075, 0.225], rel=0.1)


def test_scatter_alone_or_a_wrong_unit_is_not_taken_for_randoms():
    _, raw = made(randoms=0)
    assert randoms_of(raw) is None
    trues = scenes.scan()
    assert randoms_of(replace(trues, events=trues.events.replace(tof_mm=trues.events.tof_mm * 10))) is None


@pytest.mark.slow
def test_check_and_reconstruct_say_that_they_are_uncorrected():
    with pytest.warns(mt.MultitofWarning, match="of randoms but no corrections"):
        assert (
            mt.reconstruct(replace(made()[1], scanner=prototype.scanner(True)), iterations=1).findings[0].kind
            == "uncorrected"
        )


@pytest.mark.parametrize(("factor", "duration_s"), [(1, 10.0), (1.5, 10.0), (1, None)])
@pytest.mark.slow
def test_singles_give_the_randoms_and_are_held_against_the_prompts(cli, factor, duration_s):
    exact, raw = made(1500)
    rates, window_s = prototype.scanner(True).efficiencies[:, 0].astype(float), 3000 / 0.149896229e12
    rates *= np.sqrt(0.3 * len(raw.events) / (10 * window_s * rates @ partner_sums(raw.scanner, rates) / 2))
    np.savetxt("singles.txt", rates * factor)
    mt.save("raw.h5", replace(raw, duration_s=duration_s))
    text = cli("correct", "raw.h5", "--singles", "singles.txt", "--no-scatter", "--out", "x.h5")
    assert ("times the randoms that the singles give" in text) == (factor != 1)
    tolerance = 0.002 if (factor, duration_s) == (1, 10) else 0.02
    assert mt.load("x.h5").events.background == pytest.approx(exact.events.background, rel=tolerance)


@pytest.mark.filterwarnings("ignore:.*not in coincidence")
def test_gates_prompts_give_the_randoms_that_its_delayeds_do(shared):
    raw, _ = gate_scenes.scans(shared)
    found, delayed = (mt.correct(each, scatter=False).events.background for each in (replace(raw, delayeds=None), raw))
    assert np.median(found / (delayed + 1e-12)) == pytest.approx(1, abs=0.05)


def test_a_window_that_ends_before_the_kernels_tails_is_found_on_the_lines_aside():
    wide = [mt.TimingClass(mt.GaussianKernel(800), 1)]
    exact = simulate(scenes.phantom(), scenes.scanner(), wide, events=100_000, randoms_fraction=0.15)
    found = randoms_of(replace(exact, events=exact.events.replace(background=None)))
    assert found.counts.sum() / len(exact.events) == pytest.approx(0.15, abs=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_a_scan_of_randoms_alone_is_called_uncorrected(seed):
    scan = scenes.scan()
    randoms = draw_randoms(scan.scanner, resolve_classes(scan.classes), 6000, np.random.default_rng(seed))
    assert "uncorrected" in [finding.kind for finding in mt.check(replace(scan, events=randoms))]
