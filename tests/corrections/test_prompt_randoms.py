"""Randoms without delayeds, against the exact ones that the simulator gives."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.corrections.randoms import randoms_of
from multitof.geometry.pairs import partner_sums
from multitof.model.classes import resolve_classes
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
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


@made_once
def between_panels():
    """With scatter and no randoms, in a window that is far wider than the scanner."""
    layout = mt.ModuleLayout(80, 2, (8, 8), (6.5, 6.5), (6.2, 6.2), axial_gaps_mm=(4,), transaxial_gaps_mm=(4, 4))
    scanner = replace(mt.Scanner.from_layout(layout), energy_window_kev=(425, 650), energy_resolution=0.12)
    body = ball_share(grid := mt.ImageGrid((18, 22, 22), (6, 6, 6)), (0, 0, None), 60)
    phantom = Phantom(mt.Image(body + 2 * ball_share(grid, (25, 0, None), 22), grid), mt.Image(0.0096 * body, grid))
    classes = [mt.TimingClass(mt.GaussianKernel(350), 1, tof_window_mm=(-750, 750))]
    return simulate(phantom, scanner, classes, events=80_000, scatter=True)


@pytest.mark.parametrize("window_mm", [None, (-750, 750)])
@pytest.mark.parametrize("tick_mm", [1e-3, 8])
def test_there_are_no_randoms_where_the_far_positions_are_empty(window_mm, tick_mm):
    scan = between_panels()
    events = scan.events.replace(tof_mm=np.rint(scan.events.tof_mm / tick_mm) * tick_mm)
    assert randoms_of(replace(scan, events=events, classes=[replace(scan.classes[0], tof_window_mm=window_mm)])) is None


@made_once
def filling_the_bore(randoms):
    """Its slow class's trues go on past the window, which is as wide as the bore."""
    layout = mt.ModuleLayout(100, 16, (9, 12), (3.26, 3.26), (3.13, 3.13), (1.6,), 3)
    scanner = replace(mt.Scanner.from_layout(layout), energy_window_kev=(425, 650), energy_resolution=0.12)
    body = ball_share(grid := mt.ImageGrid((17, 45, 45), (4, 4, 4)), (0, 0, None), 86)
    phantom = Phantom(mt.Image(body + 3 * ball_share(grid, (45, 0, None), 15), grid), mt.Image(0.0096 * body, grid))
    classes = [mt.TimingClass(mt.GaussianKernel(fwhm_ps), 0.5) for fwhm_ps in (250, 700)]
    scan = simulate(phantom, scanner, classes, events=50_000, scatter=True, randoms_fraction=randoms)
    return replace(scan, events=scan.events.replace(background=None))


@pytest.mark.parametrize("randoms", [0, 0.45])
@pytest.mark.slow
def test_a_body_that_fills_the_bore_gets_its_randoms(randoms):
    scan = filling_the_bore(randoms)
    found = randoms_of(scan)
    # Trues reach its farthest positions, so eight seeds read from 2 to 13 % high.
    assert (found.counts.sum() if found else 0) / len(scan.events) == pytest.approx(randoms, rel=0.15)
    assert not (found and found.is_unclear)


@pytest.mark.slow
def test_a_window_that_holds_trues_everywhere_is_refused():
    scan = filling_the_bore(0.45)
    narrow = replace(scan, events=scan.events[np.abs(scan.events.tof_mm) < 40])
    with pytest.raises(mt.InputError, match=r"randoms cannot be estimated.*far TOF positions"):
        mt.correct(narrow)


@pytest.mark.slow
def test_without_timing_or_delayeds_the_user_must_say_that_there_are_no_randoms(cli):
    mt.save("raw.h5", between_panels())
    command = "correct", "raw.h5", "--ctr", "none", "--out", "x.h5"
    assert "raw.h5: the randoms cannot be estimated" in cli(*command, status=1)
    cli(*command, "--no-randoms")
    found = mt.load("x.h5").corrections
    assert found.randoms_share == 0
    assert found.scatter_share == pytest.approx(1 - 80_000 / len(between_panels().events), abs=0.04)


def test_delayeds_contradict_the_word_that_there_are_no_randoms():
    scan = between_panels()
    with pytest.raises(mt.InputError, match="comes with delayeds"):
        mt.correct(replace(scan, delayeds=scan.events[:10]), randoms=False)
