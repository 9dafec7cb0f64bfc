from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.algorithms.admm import ADMM
from multitof.evaluation import psnr
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import dense, scenes
from tests.algorithms.matrix_terms import GRID, problem_of, random_classes
from tests.support import relative_error

BODY, HOT = ball_share(scenes.GRID, (0, 0, None), 48), ball_share(scenes.GRID, (20, -15, 3), 10)
TRUTH = BODY + 14 * HOT


@cache
def scan():
    return simulate(Phantom(mt.Image(TRUTH, scenes.GRID)), scenes.scanner(), scenes.classes(), events=200_000)


def run(**options):
    return mt.reconstruct(scan(), **{"iterations": 4, "check": False} | options)


@pytest.mark.parametrize("count", [2, 4])
def test_any_steps_lead_to_the_joint_optimum(count):
    classes, gains = random_classes(count), np.random.default_rng(0).lognormal(0, 1, GRID.shape).astype(np.float32)
    solver = ADMM(problem_of(classes).terms, np.ones_like(gains), 0.05, [1] * count, gains=gains)
    for _ in range(1500):
        solver.step()
    assert relative_error(solver.image.ravel(), dense.mlem(classes, np.ones(24), 3000)) < 2e-3


def test_a_hot_region_is_full_before_the_rest_turns_to_noise():
    def best(**options):
        images = []
        run(iterations=30, callback=lambda _, image: images.append(image.copy()), **options)
        return max((psnr(image, TRUTH, BODY > 0.5), image[HOT > 0.5].sum()) for image in images)

    (local_db, local_hot), (uniform_db, uniform_hot) = best(), best(step="uniform")
    assert local_db > max(uniform_db, best(algorithm="decomp-mlem")[0])
    assert uniform_hot < local_hot > 0.85 * TRUTH[HOT > 0.5].sum()


def test_the_default_image_has_the_hot_region():
    assert run(iterations="auto").image[HOT > 0.5].sum() > 0.9 * TRUTH[HOT > 0.5].sum()


def test_a_given_rho_means_the_uniform_step_and_kappa_scales_either():
    uniform = run(step="uniform")
    same, longer = run(rho=uniform.rho), run(kappa=2)
    assert longer.settings["step"] == "local" and longer.rho == pytest.approx(2 * run().rho)
    assert same.settings["step"] == "uniform" and relative_error(same.image, uniform.image) < 1e-6
    assert run().settings["step"] == "local" and relative_error(run().image, uniform.image) > 0.02


@pytest.mark.parametrize(
    ("options", "cause"), [({"step": "local", "rho": 2}, "one step for all voxels"), ({"step": "big"}, "step")]
)
def test_a_step_that_cannot_be_is_refused(options, cause):
    with pytest.raises(mt.InputError, match=cause):
        run(**options)
