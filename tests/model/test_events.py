from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from tests import scenes

GOOD = {"start": [[-90, 0, 0], [0, -90, 0]], "end": [[90, 0, 0], [0, 90, 0]], "tof_mm": [1, 2]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start": [[0, 0, 0], [0, np.nan, 0]]}, r"start\[1, 1\] is nan"),
        ({"end": [[1e300, 0, 0], [0, 0, 0]]}, "end must be finite"),
        ({"end": [[1e9, 0, 0], [0, 0, 0]]}, "limit"),
        ({"end": [[0, 0], [0, 0]]}, "end has shape"),
        ({"tof_mm": [1, np.inf]}, "tof_mm must be finite"),
        ({"tof_mm": [1]}, "tof_mm has shape"),
        ({"tof_mm": None}, "time-of-flight"),
        ({"label": [0, -1]}, "label must lie"),
        ({"label": [0, 256]}, "label must lie"),
        ({"counts": [1, -1]}, "counts must not be negative"),
        ({"background": ["a", "b"]}, "real numbers"),
    ],
)
def test_bad_events_name_the_field(change, cause):
    with pytest.raises(mt.InputError, match=cause):
        mt.Events(**GOOD | change)


def test_float_indices_are_never_cast_silently():
    with pytest.raises(mt.InputError, match="label must hold integers"):
        mt.Events(**GOOD, label=[0.0, 1.7])
    with pytest.raises(mt.InputError, match="crystals must hold integers"):
        mt.Events.from_crystals(np.eye(3), [[0.0, 1.5]], [0])


def test_selection_keeps_the_columns_together():
    events = mt.Events(**GOOD, label=[0, 1], counts=[3, 4])
    for rows in (np.array([False, True]), np.array([1]), slice(1, None)):
        part = events[rows]
        assert (part.start.tolist(), part.tof_mm[0], part.label[0], part.counts[0]) == ([[0, -90, 0]], 2, 1, 4)
    assert events.counts_per_label(3).tolist() == [3, 4, 0]


def test_a_scan_refuses_unknown_labels():
    scan = scenes.scan()
    with pytest.raises(mt.InputError, match="label 2 is unknown"):
        replace(scan, events=scan.events.replace(label=2 * scan.events.label))


@pytest.mark.parametrize("factor", [10, 0.1, 1e5])
def test_a_scan_refuses_attenuation_in_implausible_units(factor):
    scan = scenes.scan()
    with pytest.raises(mt.InputError, match="unit"):
        replace(scan, attenuation_per_mm=mt.Image(factor * scan.attenuation_per_mm.values, scan.grid))
