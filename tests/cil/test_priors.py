"""CIL's functions as priors, and the built-in total variation against CIL's."""

import numpy as np
import pytest

import multitof as mt
from multitof.algorithms.foreign_priors import cil_image, on_arrays
from multitof.algorithms.methods import DecompADMM
from multitof.algorithms.task import Task
from tests import scenes
from tests.algorithms.matrix_terms import GRID, problem_of, random_classes
from tests.support import relative_error, require_framework

require_framework("cil.optimisation.algorithms")

from cil.framework import VectorGeometry  # noqa: E402
from cil.optimisation import functions as cil  # noqa: E402
from cil.optimisation.algorithms import PDHG  # noqa: E402
from cil.optimisation.operators import BlockOperator, GradientOperator, LinearOperator  # noqa: E402

from multitof.cil import AutoStop, NegativeLogLikelihood, SelfTunedMLEM, TOFDecompADMM, TOFDecompSVRG  # noqa: E402


class Matrix(LinearOperator):
    def __init__(self, matrix, domain):
        super().__init__(domain, range_geometry=VectorGeometry(len(matrix)))
        self.matrix = matrix

    def direct(self, x, out=None):
        return filled(self.range_geometry(), self.matrix @ x.as_array().ravel(), out)

    def adjoint(self, y, out=None):
        return filled(self.domain_geometry(), (y.as_array() @ self.matrix).reshape(GRID.shape), out)


def filled(geometry, values, out=None):
    (out := geometry.allocate(0) if out is None else out).fill(np.float32(values))
    return out


def total_variation(strength):
    return strength * cil.TotalVariation(backend="numpy")


def test_cils_total_variation_and_ours_reach_the_optimum_of_pdhg():
    classes, domain, strength = random_classes(2), cil_image(GRID).geometry, 6.0
    matrix = Matrix(np.vstack([item.matrix for item in classes]), domain)
    counts, additive = (
        filled(matrix.range_geometry(), np.concatenate([getattr(item, name) for item in classes]))
        for name in ("counts", "additive")
    )
    # The factor on the gradient only balances the two blocks.
    operator = BlockOperator(matrix, 30 * GradientOperator(domain, backend="numpy"))
    f = cil.BlockFunction(
        cil.KullbackLeibler(b=counts, eta=additive, backend="numpy"), strength / 30 * cil.MixedL21Norm()
    )
    g, step = cil.IndicatorBox(lower=0, accelerated=False), 1 / operator.norm()
    pdhg = PDHG(f=f, g=g, operator=operator, tau=10 * step, sigma=step / 10, update_objective_interval=10**6)
    pdhg.run(3000, verbose=0)
    task, trial = Task(problem_of(classes)), np.ones(GRID.shape, np.float32)
    theirs = DecompADMM(prior=on_arrays(total_variation(strength), GRID, trial, np.asarray))
    for method in (theirs, DecompADMM(prior="tv", prior_strength=strength)):
        solver = method.solver(task)
        for _ in range(300):
            solver.step()
        assert relative_error(solver.image, pdhg.solution.as_array()) < 0.002


def test_the_class_reconstruct_and_the_built_in_prior_agree_on_a_scan():
    (algorithm := TOFDecompADMM(scenes.scan(), prior=total_variation(3), check=False)).run(60, verbose=0)
    options = {"iterations": 60, "check": False, "step": "uniform"}
    for prior in (total_variation(1), "tv"):
        image = mt.reconstruct(scenes.scan(), prior=prior, prior_strength=3, **options).image
        assert relative_error(image, algorithm.solution.as_array()) < 0.01
    (own := TOFDecompADMM(scenes.scan(), prior="tv", prior_strength=3, check=False)).run(1, verbose=0)
    assert own._prior(image) == pytest.approx(algorithm._prior(image), rel=1e-4)


def test_a_smooth_function_works_in_reconstruct_too():
    (algorithm := TOFDecompADMM(scenes.scan(), prior=5 * cil.L2NormSquared(), check=False)).run(5, verbose=0)
    image = mt.reconstruct(scenes.scan(), iterations=5, prior=5 * cil.L2NormSquared(), check=False).image
    assert relative_error(image, algorithm.solution.as_array()) < 1e-4


def test_the_strength_and_the_stop_can_be_left_to_held_out_counts():
    algorithm = TOFDecompADMM(scenes.scan(), prior=total_variation(1), prior_strength="auto", check=False)
    algorithm.run(200, callbacks=[stop := AutoStop()])
    own = mt.reconstruct(scenes.scan(), prior="tv", check=False).settings["prior_strength"]
    assert own / 2 < algorithm.prior_strength < 2 * own and algorithm.iteration == stop.iterations < 200


def test_a_function_that_cannot_serve_is_refused_by_name():
    neither = total_variation(1) + cil.L1Norm()
    for run in (TOFDecompADMM, mt.reconstruct):
        with pytest.raises(mt.InputError, match=r"SumFunction\(TotalVariation, L1Norm\) has neither"):
            run(scenes.scan(), prior=neither, check=False)
    for run in (TOFDecompSVRG, NegativeLogLikelihood):
        with pytest.raises(mt.InputError, match="TotalVariation has no gradient"):
            run(scenes.scan(), prior=total_variation(1), check=False)


def test_a_guide_may_be_an_image_of_cil():
    (guide := cil_image(scenes.GRID)).fill(scenes.phantom().activity.values)
    (algorithm := SelfTunedMLEM(scenes.scan(), guide=guide, check=False)).run(1, verbose=0)
    expected = mt.reconstruct(scenes.scan(), self_tune=True, guide=scenes.phantom().activity, check=False)
    assert algorithm.choice["error_removed_by_guide"] > 0
    assert relative_error(algorithm.solution.as_array(), expected.image) < 1e-4


def test_a_function_that_holds_an_image_of_cils_gets_such_images():
    weighted = cil.WeightedL2NormSquared(weight=cil_image(scenes.GRID) + 5)
    one, other = (
        mt.reconstruct(scenes.scan(), iterations=3, prior=prior, check=False).image
        for prior in (weighted, 5 * cil.L2NormSquared())
    )
    np.testing.assert_allclose(one, other, atol=1e-4 * other.max())
