"""Whatever features come together, they make one forward model, and every algorithm follows it."""

import itertools
import os

import numpy as np
import pytest

import multitof as mt
from multitof.forward.build import forward_model
from multitof.forward.image_space import in_image_space
from tests.forward.dense_scans import CHOICES, DenseScan, Features
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")
SEEDS = range(int(os.environ.get("MULTITOF_COMBINATIONS", 120)))
# The dense kernel keeps the tails that the projector cuts off.
TOLERANCE = 3e-3


class Case:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.features = Features.draw(rng)
        self.dense, shape = DenseScan(self.features, rng), self.features.grid.shape
        self.seen = seen = sum(item.matrix.sum(axis=(0, 1)) for item in self.dense.classes).reshape(shape)
        self.truth, self.other = np.float32(rng.uniform(1, 4, (2, *shape)) * (seen > 1e-6 * seen.max()))
        self.exact_counts = self.dense.means(self.truth)
        self.noisy_counts = [rng.poisson(means) for means in self.exact_counts]

    def terms(self, counts):
        """Each of ours, with its dense model and counts."""
        problem = forward_model(self.dense.scan(counts), mixed=self.features.is_mixed).problem(self.features.grid)
        problem = in_image_space(problem, self.features.psf_fwhm_mm, self.dense.support)
        return zip(problem.terms, self.dense.terms(counts), strict=True)

    def reconstruct(self, counts, algorithm, iterations, initial, subsets):
        model = {"psf_fwhm_mm": self.features.psf_fwhm_mm, "support": self.dense.support, "check": False}
        return mt.reconstruct(self.dense.scan(counts), algorithm, iterations, initial=initial, subsets=subsets, **model)


@pytest.fixture(scope="module", params=SEEDS)
def case(request):
    return Case(request.param)


def test_every_two_features_come_together():
    drawn = [vars(Features.draw(np.random.default_rng(seed))) for seed in SEEDS]
    for one, other in itertools.combinations(CHOICES, 2):
        missing = {*itertools.product(CHOICES[one], CHOICES[other])} - {(each[one], each[other]) for each in drawn}
        assert missing <= {((170, None), "mix-mlem")}


def test_forward_and_back_projection_are_adjoint(case):
    anywhere = np.float32(case.rng.uniform(1, 2, case.truth.shape))
    for whole, _ in case.terms(case.noisy_counts):
        for term in whole.subsets(case.features.subsets):
            block = term.counts
            at_image, forward = (block.engine.forward(term.operator.forward(x)) for x in (case.other, anywhere))
            means = at_image + (0 if block.additive is None else block.additive)
            ratios = np.divide(block.counts, means, out=np.zeros(len(means)), where=means > 0)
            assert np.vdot(term.em_backprojection(case.other), anywhere) == pytest.approx(ratios @ forward, rel=1e-4)


def test_the_sensitivity_is_the_back_projection_of_ones(case):
    for whole, (dense, _) in case.terms(case.exact_counts):
        assert relative_error(whole.sensitivity.ravel(), dense.matrix.sum(axis=(0, 1))) < TOLERANCE
        for term in whole.subsets(case.features.subsets):  # Without noise, each count over its mean is 1.
            assert relative_error(term.em_backprojection(case.truth), term.sensitivity) < TOLERANCE


def test_the_true_image_is_a_fixed_point_without_noise(case):
    result = case.reconstruct(case.exact_counts, case.features.algorithm, 3, case.truth, case.features.subsets)
    # The data say next to nothing of a voxel that few lines graze, so each counts by its sensitivity.
    assert relative_error(result.image * case.seen, case.truth * case.seen) < TOLERANCE


def test_an_em_step_keeps_the_counts(case):
    """Those that the background does not explain."""
    image = case.reconstruct(
        case.noisy_counts, "mix-mlem" if case.features.is_mixed else "decomp-mlem", 1, case.other, 1
    )
    before = after = 0.0
    for dense, counts in case.dense.terms(case.noisy_counts):
        trues = dense.matrix @ case.other.ravel()
        before += np.sum(counts * trues / np.maximum(trues + dense.background, 1e-30))
        after += np.sum(dense.matrix @ image.image.ravel())
    assert after == pytest.approx(before, rel=TOLERANCE)
