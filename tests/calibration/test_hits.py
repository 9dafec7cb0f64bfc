"""Timing from each hit's features. `benchmarks/hit_timing.py` has the same detectors at full size."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logit

import multitof as mt
from multitof.calibration.hit_scores import EventKernels, density_and_slopes, drops_of
from multitof.calibration.worth import KernelRows, worth_table
from multitof.model.hit_timing import Curves, HitTiming
from tests import scenes
from tests.calibration.test_calibrate import POINT, SMALL
from tests.hit_scenes import LAWS, misses, raw_scan
from tests.support import statistical


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["useless feature", *map(statistical, ("not monotonic", "two features", "long tails"))]
)
def test_a_point_source_gives_each_events_shift_and_width(name):
    found = mt.calibrate(raw_scan(LAWS[name], POINT, SMALL, 100_000))
    shift_ps, width = misses(LAWS[name], found)
    assert shift_ps < 10 and width < 0.07
    assert set(found.classes[0].from_features.features) == set(found.events.features) - {"useless"}


@pytest.mark.statistical
def test_so_does_an_extended_object_with_randoms():
    raw = raw_scan(LAWS["rising"], scenes.phantom(), scenes.scanner(), 400_000, randoms_fraction=0.3, delayeds=True)
    shift_ps, width = misses(LAWS["rising"], mt.calibrate(raw))
    assert shift_ps < 15 and width < 0.12


@pytest.mark.slow
def test_grades_are_classes_that_fit_their_events(cli):
    raw = raw_scan(LAWS["long tails"], POINT, SMALL, 60_000)
    features = raw.events.features | {"the $ame": np.ones((60_000, 2))}
    mt.save("raw.h5", replace(raw, events=raw.events.replace(features=features)))
    text = cli("calibrate", "raw.h5", "--grades", "3", "--out", "grades.toml")
    assert "the feature the $ame is the same for all hits" in text and "FWTM" in text and Path("grades.png").exists()
    one, shifts, grades, own = (
        float(line.split()[-3]) for line in text.splitlines() if line[18:34].endswith(" ps") and ":" not in line
    )
    assert one > shifts > own and one > grades > own
    graded = mt.load("raw.h5", classes=mt.load_classes("grades.toml")[0])
    start, end = graded.events.start, graded.events.end
    along = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    errors_mm = graded.events.tof_mm - (((21, -31, 9) - (start + end) / 2) * along).sum(axis=1)
    for label, item in enumerate(graded.classes):
        own_mm = np.sort(errors_mm[graded.events.label == label])
        assert len(own_mm) / 60_000 == pytest.approx(item.fraction, abs=0.01)
        assert np.abs(item.kernel.cdf(own_mm) - np.linspace(0, 1, len(own_mm))).max() < 0.06


@pytest.mark.statistical
def test_features_that_say_nothing_leave_plain_classes():
    scan = scenes.small_source(0, 20_000)[1]
    noise = {"noise": np.random.default_rng(0).random((20_000, 2))}
    found = mt.calibrate(replace(scan, events=scan.events.replace(features=noise)))
    assert found.classes[0].from_features is None and found.events.fwhm_ps is None
    assert found.classes[1].kernel.fwhm_ps == pytest.approx(400, rel=0.04)


def test_grades_need_features():
    with pytest.raises(mt.InputError, match="--features"):
        mt.calibrate(scenes.scan(), grades=2)


def test_the_worth_of_two_gaussians_is_its_closed_form():
    shares, fwhms_ps = np.array([0.25, 0.75]), np.array([70, 400])
    table = worth_table(KernelRows.of_classes(scenes.classes(), shares), {})
    pooled = shares @ (2 / np.add.outer(fwhms_ps**2, fwhms_ps**2)) ** 0.5 @ shares
    assert table["one kernel"] == pytest.approx(1 / pooled, rel=0.01)
    assert table["each class's own"] == pytest.approx(1 / (shares @ (1 / fwhms_ps)), rel=0.01)


def test_the_fits_density_is_the_rules_and_its_slopes_are_finite_differences():
    rng, edges_ps = np.random.default_rng(0), np.linspace(-2000, 2000, 41)
    profiles, features = rng.random((1, 40)), {"rise": np.array([[0.0, 1.0]])}

    def density(shift_ps, log_sigma, first, second, log_tail):
        curves = Curves(["rise"], [[0, 1]], [shift_ps, 0], [0, 0], logit([first, second]))
        rule = HitTiming([curves], 0.5, np.exp(log_tail))
        return np.vdot(profiles, np.diff(rule.cdfs(features, 2.35482 * np.exp(log_sigma), edges_ps)))

    at, steps = np.array([40, np.log(90), 0.3, 0.6, np.log(250)]), np.diag([1, 0.01, 0.01, 0.01, 0.01])
    slopes = [(density(*at + step) - density(*at - step)) / (2 * step.sum()) for step in steps]
    found = density_and_slopes(
        drops_of(profiles), edges_ps, EventKernels(at[:1], np.exp(at[1:2]), at[None, 2:4], np.exp(at[4:]))
    )
    assert found[:, 0] == pytest.approx([density(*at), *slopes], rel=5e-3)
