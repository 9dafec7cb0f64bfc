from dataclasses import replace

import pytest

import multitof as mt
from multitof.calibration.tof_sign import reversed_sign_evidence, warn_if_reversed
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes


def reverse(scan):
    return replace(scan, events=scan.events.replace(tof_mm=-scan.events.tof_mm))


def test_only_the_reversed_scan_is_flagged():
    assert reversed_sign_evidence(scenes.scan()) < -5
    with pytest.warns(mt.MultitofWarning, match="sign reversed"):
        warn_if_reversed(reverse(scenes.scan()), "scan")


def test_a_symmetric_object_raises_no_alarm_either_way():
    cylinder = Phantom(mt.Image(ball_share(scenes.GRID, (0, 0, None), 45), scenes.GRID))
    scan = simulate(cylinder, scenes.scanner(), scenes.classes(), events=50_000)
    assert abs(reversed_sign_evidence(scan)) < 4
