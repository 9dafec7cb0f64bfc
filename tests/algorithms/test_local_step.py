from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.algorithms import shaped_start
from multitof.algorithms.admm import ADMM
from multitof.algorithms.task import Task
from multitof.evaluation import psnr
from multitof.forward.build import forward_model
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import dense, scenes
from tests.algorithms.matrix_terms import GRID, problem_of, random_classes
from tests.support import relative_error

BODY, HOT = ball_share(scenes.GRID, (0, 0, None), 48), ball_share(scenes.GRID, (20, -15, 3), 10)
TRUTH, SMALL = BODY + 14 * HOT, ball_share(scenes.GRID, (20, -15, 3), 7)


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


def test_the_automatic_image_of_a_mostly_uniform_object_beats_mlems_best_and_has_the_hot_region():
    mlem_db = []
    run(algorithm="decomp-mlem", iterations=20, callback=lambda _, x: mlem_db.append(psnr(x, TRUTH, BODY > 0.5)))
    image = run(iterations="auto").image
    assert psnr(image, TRUTH, BODY > 0.5) > max(mlem_db) + 1
    assert image[HOT > 0.5].sum() > 0.9 * TRUTH[HOT > 0.5].sum()


@cache
def small_ball_scan():
    phantom = Phantom(mt.Image(BODY + 7 * SMALL, scenes.GRID))
    return simulate(phantom, scenes.scanner(), scenes.classes(), events=200_000)


def start_within(rounds, scan, monkeypatch):
    monkeypatch.setattr(shaped_start, "_MOST_ROUNDS", rounds)
    return Task(forward_model(scan).problem(scenes.GRID)).local_estimate.shaped()


def test_further_rounds_bring_the_start_nearer_to_a_small_hot_ball_and_keep_the_body_smooth(monkeypatch):
    once, thrice, start = (start_within(rounds, small_ball_scan(), monkeypatch) for rounds in (1, 3, 12))
    ball, body = SMALL > 0.5, ball_share(scenes.GRID, (-15, 10, 0), 15) > 0.5
    assert 1.1 * once[ball].sum() < thrice[ball].sum() < start[ball].sum() < (BODY + 7 * SMALL)[ball].sum()
    assert start[body].std() < 0.03 * start[body].mean()
    np.testing.assert_allclose(start[body], thrice[body], rtol=1e-3)


def test_an_object_without_a_hot_region_takes_no_further_rounds(monkeypatch):
    plain = simulate(Phantom(mt.Image(BODY, scenes.GRID)), scenes.scanner(), scenes.classes(), events=50_000)
    np.testing.assert_array_equal(start_within(12, plain, monkeypatch), start_within(3, plain, monkeypatch))


def test_one_class_gets_the_shaped_start_where_the_stop_is_automatic_and_else_is_plain_mlem():
    events, truth = small_ball_scan().events, BODY + 7 * SMALL
    slow = replace(small_ball_scan().classes[1], fraction=1)
    alone = replace(small_ball_scan(), events=events[events.label == 1].replace(label=None), classes=[slow])
    alone = replace(alone, calibration=alone.calibration * small_ball_scan().classes[1].fraction)
    mlem = []
    mt.reconstruct(alone, "decomp-mlem", 20, check=False, callback=lambda _, image: mlem.append(image.copy()))
    best = max(mlem, key=lambda image: psnr(image, truth, BODY > 0.5))

    result = mt.reconstruct(alone, check=False)
    assert psnr(result.image, truth, BODY > 0.5) > psnr(best, truth, BODY > 0.5) + 1
    assert result.image[SMALL > 0.5].sum() > 1.1 * best[SMALL > 0.5].sum()
    again = mt.reconstruct(alone, iterations=result.iterations, step=result.settings["step"], check=False)
    np.testing.assert_array_equal(again.image, result.image)

    fixed = mt.reconstruct(alone, iterations=3, check=False)
    assert fixed.settings["step"] == "uniform" and relative_error(fixed.image, mlem[2]) < 1e-6
    paper = mt.reconstruct(alone, step="uniform", check=False)
    assert relative_error(paper.image, mlem[paper.iterations - 1]) < 1e-6


def test_a_given_rho_or_kappa_means_the_uniform_step():
    uniform = run(step="uniform")
    for same in (run(kappa=1), run(rho=uniform.rho)):
        assert same.settings["step"] == "uniform" and relative_error(same.image, uniform.image) < 1e-6
    assert run().settings["step"] == "local" and relative_error(run().image, uniform.image) > 0.02


@pytest.mark.parametrize(
    ("options", "cause"), [({"step": "local", "kappa": 2}, "one step for all voxels"), ({"step": "big"}, "step")]
)
def test_a_step_that_cannot_be_is_refused(options, cause):
    with pytest.raises(mt.InputError, match=cause):
        run(**options)
