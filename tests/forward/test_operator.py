"""The public operator, against a dense float64 matrix and against `reconstruct`."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.support import limits
from tests import scenes
from tests.forward.dense_scans import BIN_MM, DenseScan, Features
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")


def dense_case(seed):
    """With a count in every bin, so that list mode has an event for each."""
    rng = np.random.default_rng(seed)
    features = replace(Features.draw(rng), has_support=False, subsets=1, algorithm="admm")
    dense = DenseScan(features, rng)
    counts = [1.0 + rng.integers(3, size=item.background.shape) for item in dense.classes]
    return dense, counts, rng.uniform(1, 4, features.grid.shape)


def in_the_operators_order(dense, by_class):
    """From (line, TOF bin) for each class."""
    if dense.features.is_list_mode:
        return np.concatenate(by_class, axis=None)
    return np.concatenate([v.T[dense._kept_bins(0)] if v.shape[1] > 1 else v for v in by_class], axis=None)


@pytest.mark.parametrize("seed", range(16))
def test_it_is_the_dense_model(seed):
    dense, counts, image = dense_case(seed)
    model = mt.operator(dense.scan(counts), psf_fwhm_mm=dense.features.psf_fwhm_mm)
    widths_mm = [BIN_MM if fwhm_ps and dense.features.is_list_mode else 1 for fwhm_ps in dense.features.fwhms_ps]
    trues = in_the_operators_order(
        dense, [c.matrix @ image.ravel() / mm for c, mm in zip(dense.classes, widths_mm, strict=True)]
    )
    background = in_the_operators_order(
        dense, [c.background / mm for c, mm in zip(dense.classes, widths_mm, strict=True)]
    )
    assert relative_error(model.forward(image), trues) < 3e-3
    np.testing.assert_allclose(model.additive[background > 0], background[background > 0], rtol=1e-4)
    np.testing.assert_array_equal(model.counts[trues > 0], in_the_operators_order(dense, counts)[trues > 0])
    assert relative_error(model.sensitivity.ravel(), sum(c.matrix.sum(axis=(0, 1)) for c in dense.classes)) < 3e-3

    values, forward = np.random.default_rng(seed).normal(size=len(trues)), np.float64(model.forward(image))
    assert abs(forward @ values - np.vdot(image, model.adjoint(values))) < 1e-5 * forward @ np.abs(values)


@pytest.mark.parametrize("events_per_block", [7000, 2**22])
def test_its_mlem_is_that_of_reconstruct_even_where_events_miss(monkeypatch, events_per_block):
    monkeypatch.setattr(limits, "EVENTS_PER_BLOCK", events_per_block)
    grid = mt.ImageGrid((6, 10, 10), (6, 6, 6))
    model, image = mt.operator(scenes.scan(), grid), np.ones(grid.shape)
    expected = mt.reconstruct(scenes.scan(), "decomp-mlem", 3, grid=grid, initial=image, check=False)
    for _ in range(3):
        with np.errstate(divide="ignore", over="ignore"):
            image = image * model.adjoint(1 / (model.forward(image) + model.additive)) / model.sensitivity
    assert expected.missed_events > 1000 and relative_error(image, expected.image) < 1e-5


def test_bad_arrays_are_refused():
    model = mt.operator(scenes.scan())
    with pytest.raises(mt.InputError, match="image has shape"):
        model.forward(np.ones((3, 3, 3)))
    with pytest.raises(mt.InputError, match="values has shape"):
        model.adjoint(np.ones(3))
    with pytest.raises(mt.InputError, match="values must be finite"):
        model.adjoint(np.full_like(model.counts, np.nan))
