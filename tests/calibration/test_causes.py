from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.calibration.causes import Cause, Fitted, best_cause, would_show
from multitof.calibration.findings import Finding
from multitof.calibration.misfit import Misfit
from multitof.calibration.object_causes import RANDOMS, object_causes
from multitof.calibration.scanner_causes import scanner_causes
from multitof.forward.build import forward_model
from multitof.simulation import simulate
from tests import scenes


@cache
def sample():
    made = simulate(scenes.phantom(), scenes.scanner(), scenes.classes(), events=20_000, randoms_fraction=0.3)
    return forward_model(made).sample(20_000, 40_000)


def test_the_randoms_factor_stops_at_none():
    randoms = next(cause for cause in object_causes(Misfit.of(sample())) if cause.subject == RANDOMS)
    far_below, none = np.array([-9.0]), np.array([-2.5])
    assert "about 0 times the randoms" in randoms.finding(far_below).seen
    np.testing.assert_array_equal(randoms.change(far_below).background, randoms.change(none).background)
    assert randoms.change(none).background.sum() < 0.5 * sample().background.sum()


def test_of_two_causes_that_mend_a_misfit_alike_the_one_with_fewer_numbers_is_named():
    too_narrow = sample().under([mt.GaussianKernel(item.kernel.fwhm_ps / 2.5) for item in sample().classes])
    too_narrow = replace(too_narrow, tof_mm=1.3 * too_narrow.tof_mm)
    nearly = replace(sample(), tof_mm=1.1 * sample().tof_mm)

    def cause(kind, numbers):
        return Cause(kind, lambda _: nearly, lambda _: Finding(kind, "", "", ""), [[1.0] * numbers])

    misfit = Misfit.of(too_narrow)
    assert misfit.under(nearly).excess > 0
    for causes in ([cause("three", 3), cause("one", 1)], [cause("one", 1), cause("three", 3)]):
        assert best_cause(misfit, causes)[0].kind == "one"


def test_fitted_numbers_cost_nothing_where_only_noise_is_left():
    right, cause = Misfit.of(sample()), Cause("any", lambda _: sample(), lambda _: Finding("any", "", "", ""), free=3)
    assert Fitted(cause, np.ones(3), right).cost == np.linalg.norm(right.residuals) > 0.5


@pytest.mark.parametrize("blind_side", [-1, 1, 0])
def test_a_mistake_must_show_both_ways_to_count_as_checked(blind_side):
    def change(numbers):
        return sample() if numbers[0] == blind_side else replace(sample(), tof_mm=sample().tof_mm + 40)

    cause = Cause("any", change, lambda _: Finding("any", "", "", ""), [(0,)], 1)
    assert would_show(Misfit.of(sample()), cause) == (blind_side == 0)


def test_a_weak_module_would_show_in_a_ring_but_not_in_one_of_two_panels():
    panels = mt.Scanner.from_layout(mt.ModuleLayout(100, 2, (12, 48), (4, 4), (4, 4), (), 1))
    between = forward_model(simulate(scenes.phantom(), panels, scenes.classes(), events=20_000)).sample(20_000, 40_000)
    for each, shows in ((sample(), True), (between, False)):
        misfit = Misfit.of(each).settled()
        modules = next(cause for cause in scanner_causes(misfit) if "modules" in cause.subject)
        assert misfit.size < 1 and would_show(misfit, modules) == shows
