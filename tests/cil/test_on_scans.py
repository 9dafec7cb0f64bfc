"""The CIL classes on list-mode scans, which need no SIRF."""

import numpy as np
import pytest

import multitof as mt
from tests import scenes
from tests.support import relative_error, require_framework

require_framework("cil.optimisation.algorithms")

from cil.framework import ImageData  # noqa: E402
from cil.optimisation.functions import L2NormSquared, OperatorCompositionFunction  # noqa: E402
from cil.optimisation.operators import GradientOperator  # noqa: E402

from multitof.cil import AutoStop, NegativeLogLikelihood, TOFDecompADMM, TOFDecompMLEM, TOFMixMLEM  # noqa: E402


@pytest.mark.parametrize(
    ("kind", "name"), [(TOFDecompADMM, "admm"), (TOFDecompMLEM, "decomp-mlem"), (TOFMixMLEM, "mix-mlem")]
)
def test_a_continued_run_equals_the_core(kind, name):
    algorithm, seen = kind(scenes.scan(), subsets=2, post_filter_fwhm_mm=7), []
    algorithm.run(2, callbacks=[lambda a: seen.append(a.iteration)])
    algorithm.run(1, callbacks=[lambda a: seen.append(a.iteration)])
    assert seen == [0, 1, 2, 3] and len(algorithm.loss) == 4 and algorithm.loss[-1] < algorithm.loss[0]
    assert isinstance(algorithm.solution, ImageData)
    expected = mt.reconstruct(scenes.scan(), name, 3, subsets=2, post_filter_fwhm_mm=7).image
    np.testing.assert_array_equal(algorithm.solution.as_array(), expected)


@pytest.mark.parametrize("interval", [0, 1])
def test_auto_stop_gives_the_cores_image(interval):
    algorithm = TOFDecompADMM(scenes.scan(), update_objective_interval=interval)
    algorithm.run(100, callbacks=[AutoStop()])
    np.testing.assert_array_equal(algorithm.solution.as_array(), mt.reconstruct(scenes.scan()).image)


def test_a_callback_may_change_x():
    algorithm, flat = TOFDecompMLEM(scenes.scan()), np.ones(scenes.GRID.shape, np.float32)
    algorithm.run(3, callbacks=[lambda a: a.x.fill(flat) if a.iteration == 2 else None])
    assert (
        relative_error(
            algorithm.solution.as_array(), mt.reconstruct(scenes.scan(), "decomp-mlem", 1, initial=flat).image
        )
        < 1e-6
    )


def test_a_sirf_image_sets_the_grid_and_the_kind_of_solution(stir):
    image = stir.ImageData()
    image.initialise((6, 15, 15), (8.0, 8.0, 8.0))
    image.fill(1)
    (algorithm := TOFDecompMLEM(scenes.scan(), initial=image)).run(2, verbose=0)
    expected = mt.reconstruct(
        scenes.scan(), "decomp-mlem", 2, initial=mt.Image(image.as_array(), mt.ImageGrid((6, 15, 15), (8, 8, 8)))
    )
    assert isinstance(algorithm.solution, stir.ImageData)
    assert relative_error(algorithm.solution.as_array(), expected.image) < 1e-6


def test_admm_with_a_cil_prior_meets_the_optimality_conditions():
    geometry = TOFDecompMLEM(scenes.scan()).x.geometry
    prior = OperatorCompositionFunction(20 * L2NormSquared(), GradientOperator(geometry, backend="numpy"))
    (algorithm := TOFDecompADMM(scenes.scan(), prior=prior, kappa=3, update_objective_interval=100)).run(100, verbose=0)
    function = NegativeLogLikelihood(scenes.scan(), prior=prior)
    gradient, x = function.gradient(algorithm.x).as_array(), algorithm.x.as_array()
    assert np.linalg.norm(x * gradient) < 0.02 * np.linalg.norm(x * prior.gradient(algorithm.x).as_array())
    assert algorithm.loss[-1] == pytest.approx(function(algorithm.x))
