from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.simulation import simulate
from tests import scenes


@cache
def scan():
    classes = scenes.classes()
    return simulate(scenes.phantom(), scenes.scanner(), classes, events=150_000, randoms_fraction=0.4, delayeds=True)


def randoms(scan):
    return mt.correct(scan, scatter=False).events.background.sum(dtype=float)


@pytest.mark.parametrize("share", [0.5, 0.75])
def test_delayeds_from_a_part_of_the_scan_are_scaled_to_the_prompts(share):
    late = scan().delayeds
    with pytest.warns(mt.MultitofWarning, match="times the randoms that the delayeds give"):
        found = randoms(replace(scan(), delayeds=late[: round(share * len(late))]))
    assert found == pytest.approx(randoms(scan()), rel=0.05)


def test_delayeds_without_times_from_a_wider_window_are_scaled_to_the_prompts():
    late = scan().delayeds
    twice = late[np.tile(np.arange(len(late)), 2)].replace(tof_mm=np.zeros(2 * len(late)))
    with pytest.warns(mt.MultitofWarning, match="times the randoms"):
        assert randoms(replace(scan(), delayeds=twice)) == pytest.approx(randoms(scan()), rel=0.05)


def test_swapped_prompts_and_delayeds_are_refused():
    with pytest.raises(mt.InputError, match="may be swapped"):
        randoms(replace(scan(), events=scan().delayeds, delayeds=scan().events))
