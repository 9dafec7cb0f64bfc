"""The CIL classes on list-mode scans, which need no SIRF."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from tests import scenes
from tests.support import relative_error, require_framework

require_framework("cil.optimisation.algorithms")

from cil.framework import ImageData  # noqa: E402
from cil.optimisation.functions import L2NormSquared, OperatorCompositionFunction  # noqa: E402
from cil.optimisation.operators import GradientOperator  # noqa: E402

from multitof.cil import (  # noqa: E402
    AutoStop,
    NegativeLogLikelihood,
    SelfTunedMLEM,
    TOFDecompADMM,
    TOFDecompMLEM,
    TOFDecompSVRG,
    TOFMixMLEM,
)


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
    expected = mt.reconstruct(scenes.scan(), iterations="least-error").image
    np.testing.assert_array_equal(algorithm.solution.as_array(), expected)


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


def test_self_tuning_gives_the_cores_image():
    algorithm = SelfTunedMLEM(scenes.scan())
    algorithm.run(2, callbacks=[])
    expected = mt.reconstruct(scenes.scan(), self_tune=True)
    np.testing.assert_array_equal(algorithm.solution.as_array(), expected.image)
    assert algorithm.choice == expected.settings["self_tuning"]


def test_a_wrong_sign_is_found_unless_the_check_is_off():
    scan = replace(scan := scenes.scan(), events=scan.events.replace(tof_mm=-scan.events.tof_mm))
    with pytest.warns(mt.MultitofWarning, match="sign reversed"):
        assert [finding.kind for finding in TOFDecompADMM(scan).findings] == ["tof-sign"]
    assert not TOFDecompADMM(scan, check=False).findings


def test_svrg_reaches_admms_optimum_in_fewer_passes():
    geometry = TOFDecompMLEM(scenes.scan()).x.geometry
    prior = 30 * OperatorCompositionFunction(L2NormSquared(), GradientOperator(geometry, backend="numpy"))
    admm = TOFDecompADMM(scenes.scan(), prior=prior, update_objective_interval=0)
    admm.run(300, callbacks=[])
    svrg = TOFDecompSVRG(scenes.scan(), prior=prior, subsets=8)
    svrg.run(162, callbacks=[])
    assert svrg.passes == pytest.approx(20) and relative_error(svrg.x.as_array(), admm.x.as_array()) < 0.02
