"""The crystals' time offsets, from the sources that people use."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.calibration.calibrate import fit_calibration
from multitof.model.kernels import equivalent_fwhm_ps
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import prototype_scenes

pytestmark = pytest.mark.slow

GRID, RING = mt.ImageGrid((30, 60, 60), (2, 2, 2)), prototype_scenes.scanner()
PANELS = mt.Scanner.from_layout(mt.ModuleLayout(90, 2, (8, 8), (6, 6), (6, 6), (1,), transaxial_gaps_mm=(1, 1)))
X_MM = np.broadcast_to(GRID.axes_mm()[2], GRID.shape)


def scan_of(scanner, activity, spread_ps=500):
    """With randoms and no delayeds. Modules have offsets of their own."""
    rng = np.random.default_rng(0)
    offsets_ps = spread_ps * (
        0.8 * rng.standard_normal(scanner.crystals) + 0.6 * rng.standard_normal(99)[scanner.module]
    )
    true = [mt.TimingClass(mt.GaussianKernel(300), 1, crystal_offsets_ps=offsets_ps)]
    made = simulate(Phantom(mt.Image(activity, GRID)), scanner, true, events=120_000, randoms_fraction=0.1)
    guess = [mt.TimingClass(mt.GaussianKernel(400))]
    return replace(made, classes=guess, events=made.events.replace(background=None)), offsets_ps


def left_ps(found, offsets_ps):
    return np.delete(found.classes[0].crystal_offsets_ps - offsets_ps, found.unfitted).std()


def test_a_cylinder_gives_offsets_as_precise_as_it_says():
    scan, offsets_ps = scan_of(RING, ball_share(GRID, (0, 0, None), 50))
    found = fit_calibration(scan, True, False)
    assert left_ps(found, offsets_ps) < min(20, 1.5 * found.offset_error_ps)


@pytest.mark.statistical
def test_a_moved_point_gives_them():
    places_mm = ((40, 0, -15), (-20, 35, 0), (-20, -35, 15))
    scan, offsets_ps = scan_of(RING, sum(ball_share(GRID, each, 1.5) for each in places_mm), 200)
    assert left_ps(fit_calibration(scan, True, False), offsets_ps) < 25


@pytest.mark.statistical
def test_a_plane_between_two_panels_is_taken_to_lie_midway_unless_it_is_given():
    scan, offsets_ps = scan_of(PANELS, np.abs(X_MM) < 2)
    with pytest.warns(mt.MultitofWarning, match="thin plane midway"):
        found = fit_calibration(scan, True, False)
    assert left_ps(found, offsets_ps) < 12 and equivalent_fwhm_ps(found.classes[0].kernel) == pytest.approx(
        300, rel=0.04
    )
    scan, offsets_ps = scan_of(PANELS, plane := np.abs(X_MM - 30) < 2)
    assert left_ps(fit_calibration(scan, True, False, mt.Image(plane, GRID)), offsets_ps) < 12


@pytest.mark.statistical
def test_a_line_on_the_axis_says_what_it_leaves_open():
    """Opposite modules can share any delay."""
    scan, offsets_ps = scan_of(RING, ball_share(GRID, (0, 0, None), 1.5), 200)
    with pytest.warns(mt.MultitofWarning, match="ties each crystal to too few others"):
        found = fit_calibration(scan, True, False)
    errors_ps, pairs = found.classes[0].crystal_offsets_ps - offsets_ps, scan.events.crystals
    assert (
        np.median(np.abs(np.subtract(*errors_ps[pairs.T])))
        < 15
        < left_ps(found, offsets_ps)
        < 2.5 * found.offset_error_ps
    )


def test_a_channel_without_counts_is_named_and_follows_its_module(cli):
    scan, offsets_ps = scan_of(RING, ball_share(GRID, (0, 0, None), 30))
    own = RING.module == RING.module[silent := int(np.abs(np.bincount(RING.module, offsets_ps))[RING.module].argmax())]
    mt.save("raw.h5", replace(scan, events=scan.events[(scan.events.crystals != silent).all(axis=1)]))
    assert f"offset of crystal {silent}, so" in cli("calibrate", "raw.h5", "--offsets", "--out", "t.toml")
    fitted_ps = np.array(mt.load_classes("t.toml")[0][0].crystal_offsets_ps)
    assert f"crystal {silent}\n" in Path("t.toml").read_text() and fitted_ps[silent] == pytest.approx(
        fitted_ps[own].mean(), rel=0.1
    )
