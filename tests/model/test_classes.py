from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.model.classes import check_classes, mirror_labels, resolve_classes
from tests import scenes

CONFUSION = [[0.8, 0.2], [0.1, 0.9]]


def test_confusion_turns_each_label_into_the_mixture_that_bayes_gives():
    fast, slow = resolve_classes(scenes.classes(0.25), [], CONFUSION)
    assert (fast.fraction, slow.fraction) == pytest.approx((0.275, 0.725))
    assert fast.kernel.shares == pytest.approx([0.2 / 0.275, 0.075 / 0.275])
    assert slow.kernel.shares == pytest.approx([0.05 / 0.725, 0.675 / 0.725])


def test_fractions_are_estimated_through_the_confusion():
    unknown = [replace(item, fraction=None) for item in scenes.classes()]
    assert resolve_classes(unknown, [275, 725], CONFUSION)[0].kernel.shares[0] == pytest.approx(0.2 / 0.275)
    with pytest.raises(mt.InputError, match="singular"):
        resolve_classes(unknown, [1, 1], [[0.5, 0.5], [0.5, 0.5]])


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[0.8, 0.3], [0.1, 0.9]], "row 0 must sum to 1"),
        ([[1, 0], [1.1, -0.1]], "row 1 must not be negative"),
        ([[1, 0], [np.nan, 1]], "finite"),
        ([[1.0]], "2 × 2"),
        ([[1, 0], [1]], "2 × 2"),
    ],
)
def test_a_confusion_matrix_must_be_stochastic(matrix, cause):
    with pytest.raises(mt.InputError, match=cause):
        resolve_classes(scenes.classes(), [], matrix)


def test_fractions_must_sum_to_one_and_be_given_for_all():
    fast, slow = scenes.classes()
    with pytest.raises(mt.InputError, match="sum to 1"):
        check_classes([fast, fast])
    with pytest.raises(mt.InputError, match="every class or for none"):
        check_classes([fast, replace(slow, fraction=None)])


def test_swapped_detectors_exchange_the_mirrored_classes():
    classes, _ = mt.load_classes("bgo")
    assert mirror_labels(classes).tolist() == [0, 2, 1, 3]
    with pytest.raises(mt.InputError, match=r"fast-slow.*mirror"):
        mirror_labels(classes[:2])
