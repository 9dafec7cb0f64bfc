from functools import partial

import array_api_strict
import numpy as np
import pytest
from scipy.optimize import minimize

import multitof as mt
from multitof.algorithms.methods import DecompADMM
from multitof.algorithms.task import Task
from multitof.algorithms.total_variation import TotalVariation, TotalVariationBlock, edges_of
from multitof.evaluation import psnr
from tests import scenes
from tests.algorithms.matrix_terms import GRID, problem_of, random_classes
from tests.support import relative_error


def score_db(image):
    return psnr(image, scenes.phantom().activity.values, scenes.phantom().regions["inside"])


def test_a_ramp_costs_its_slope_unless_the_guide_has_it_too():
    ramp = np.broadcast_to(np.float32(3 * GRID.axes_mm()[2]), GRID.shape)
    assert TotalVariation(GRID, 2)(ramp) == pytest.approx(2 * 3 * (2 * 3 * 3))
    inside = np.ones(GRID.shape, bool)
    along, across = (mt.Image(v * inside, GRID) for v in (-ramp, GRID.axes_mm()[1][:, None]))
    assert TotalVariation(GRID, 2, edges_of(along, GRID, inside))(ramp) < 0.12 * 108
    assert TotalVariation(GRID, 2, edges_of(across, GRID, inside))(ramp) == pytest.approx(108)


@pytest.mark.parametrize(
    ("count", "is_guided", "step"), [(1, False, "local"), (2, True, "local"), (3, False, "uniform")]
)
def test_admm_reaches_the_optimum_of_a_general_solver(count, is_guided, step):
    classes, guide = random_classes(count), mt.Image(np.random.default_rng(1).random(GRID.shape), GRID)
    method = DecompADMM(prior="tv", prior_strength=6.0, guide=guide if is_guided else None, step=step)
    task, index = Task(problem_of(classes)), np.arange(24).reshape(GRID.shape)
    ahead = [np.concatenate([index.take(range(1, n), a), index.take([-1], a)], a) for a, n in enumerate(GRID.shape)]
    slopes = np.array([(np.eye(24)[i.ravel()] - np.eye(24)) / mm for i, mm in zip(ahead, GRID.voxel_size, strict=True)])
    if is_guided:
        edges = method.penalty(task).edges.reshape(3, 24)
        slopes = slopes - np.einsum("ai,bi,bij->aij", edges, edges, slopes)

    def objective(x):
        sizes = np.sqrt(np.square(slopes @ x).sum(axis=0) + 1e-9)
        gradient = 6 * np.einsum("aij,ai->j", slopes, slopes @ x / sizes)
        value = 6 * sizes.sum() - sum(item.log_likelihood(x) for item in classes)
        return value, gradient + sum(item.sensitivity - item.back(x) for item in classes)

    options = {"maxiter": 20_000, "maxfun": 50_000, "ftol": 0, "gtol": 1e-8}
    optimum = minimize(objective, np.ones(24), jac=True, bounds=[(0, None)] * 24, options=options).x
    solver = method.solver(task)
    for _ in range(400):
        solver.step()
    assert relative_error(solver.image.ravel(), optimum) < 2e-3
    plain = DecompADMM().solver(task)
    for _ in range(100):
        plain.step()
    assert relative_error(plain.image.ravel(), optimum) > 0.05


@pytest.mark.parametrize("is_guided", [False, True])
def test_the_steps_in_any_array_library_are_the_compiled_ones(is_guided):
    rng, grid = np.random.default_rng(0), mt.ImageGrid((4, 6, 5), (2, 3, 4))
    centre, gains, guide = rng.uniform(0.5, 2, (3, *grid.shape)).astype(np.float32)
    edges = edges_of(mt.Image(guide, grid), grid, guide > 0) if is_guided else None
    images = []
    for xp in (np, array_api_strict):
        block, image = TotalVariationBlock(TotalVariation(grid, 0.3, edges)), xp.asarray(centre)
        for update in range(2):
            image = block.approach(image, xp.asarray(centre), xp.asarray(gains) if is_guided else 1.5, update)
        images.append(np.asarray(image))
    assert relative_error(*images) < 1e-5 and relative_error(images[0], centre) > 0.1


def test_the_held_out_strength_is_near_the_best_and_a_guide_helps():
    run = partial(mt.reconstruct, scenes.scan(), prior="tv", check=False)
    strength, own_db = (result := run()).settings["prior_strength"], score_db(result.image)
    assert own_db > max(score_db(run(iterations=30, prior_strength=f * strength).image) for f in (0.25, 4))
    assert own_db > score_db(mt.reconstruct(scenes.scan(), step="uniform", check=False).image) + 1
    assert score_db(run(guide=scenes.phantom().activity.values ** 0.5).image) > own_db + 1


def test_the_relative_difference_prior_by_name_and_with_a_chosen_strength():
    run = partial(mt.reconstruct, scenes.scan(), iterations=12, check=False)
    strength = (result := run(prior="rdp")).settings["prior_strength"]
    np.testing.assert_allclose(run(rdp_strength=strength).image, result.image, atol=1e-4)
    assert score_db(result.image) > max(score_db(run(rdp_strength=f * strength).image) for f in (0.1, 10))


class Box:
    """The constraint x ≤ 2."""

    def __call__(self, image):
        return 0.0 if image.max() <= 2 else np.inf

    def proximal(self, image, tau):
        return np.minimum(image, 2)


def test_a_prior_with_only_a_proximal_is_obeyed_within_the_support():
    support = np.ones(scenes.GRID.shape)
    support[:, :4] = 0
    result = mt.reconstruct(scenes.scan(), iterations=80, prior=Box(), support=support, check=False)
    assert result.image[scenes.phantom().regions["hot"]] == pytest.approx(2, abs=0.05)
    assert not result.image[:, :4].any() and result.settings["step"] == "uniform"


def test_a_fault_in_a_users_gradient_reaches_the_user():
    class Faulty(Box):
        def gradient(self, image):
            return image[99]

    class Flat(Box):
        def gradient(self, image):
            return image[0]

    with pytest.raises(IndexError):
        mt.reconstruct(scenes.scan(), iterations=1, check=False, prior=Faulty())
    with pytest.raises(mt.InputError, match="the gradient of Flat must return an array of shape"):
        mt.reconstruct(scenes.scan(), iterations=1, check=False, prior=Flat())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": np.sum}, "has neither a gradient nor a proximal"),
        ({"prior": "huber"}, "prior must be one of tv, rdp"),
        ({"prior": "tv", "algorithm": "svrg"}, "tv has no gradient; use admm"),
        ({"prior": Box(), "algorithm": "svrg"}, "Box has no gradient"),
        ({"prior": Box(), "step": "local"}, "one step for all voxels"),
        ({"prior": Box(), "prior_strength": "auto"}, "not positive and finite"),
        ({"prior": "tv", "prior_strength": -1}, "must be positive"),
        ({"prior_strength": 2}, "needs a prior"),
        ({"prior": "rdp", "guide": np.ones(scenes.GRID.shape)}, "a guide serves"),
        ({"algorithm": "mix-mlem", "guide": np.ones(scenes.GRID.shape)}, "a guide serves"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(mt.InputError, match=message):
        mt.reconstruct(scenes.scan(), iterations=1, check=False, **options)


def test_a_run_resumes_exactly_with_its_chosen_strength(tmp_path):
    run = partial(mt.reconstruct, scenes.scan(), iterations=8, prior="tv", check=False, checkpoint_seconds=0)

    def interrupt(iteration, _):
        if iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run", callback=interrupt)
    seen = []
    resumed, whole = run(checkpoint=tmp_path / "run", resume=True, callback=lambda n, _: seen.append(n)), run()
    np.testing.assert_array_equal(resumed.image, whole.image)
    assert seen[0] == 4 and resumed.settings == whole.settings


def test_the_command_names_the_strength(cli):
    mt.save("scan.h5", scenes.scan())
    assert "tv of strength 2.5" in cli("reconstruct", "scan.h5", "--prior", "TV", "--prior-strength", "2.5")
    assert "number or auto" in cli("reconstruct", "scan.h5", "--prior", "tv", "--prior-strength", "much", status=1)
