import array_api_strict
import numpy as np
import pytest
from scipy.optimize import minimize

from multitof.algorithms.choice import choose_method
from multitof.algorithms.mm_step import mm_step
from multitof.algorithms.priors import RelativeDifferencePrior
from multitof.algorithms.stopping import trial_steps
from multitof.algorithms.task import Task
from multitof.forward.image_space import in_image_space
from multitof.options import Options
from tests import dense
from tests.algorithms.matrix_terms import GRID, problem_of, random_classes
from tests.support import relative_error

ONES = np.ones(GRID.shape, np.float32)


def solve(problem, iterations, start=ONES, algorithm="admm", **settings):
    solver = choose_method(Options(algorithm=algorithm, **settings)).solver(Task(problem, start))
    for _ in range(iterations):
        solver.step()
    return solver


@pytest.mark.parametrize(("m1", "m2"), [(2, 1), (1, 1), (3, 2)])
def test_two_classes_are_algorithm_1(m1, m2):
    classes = random_classes(2)
    x, z = dense.algorithm_1(*classes, np.ones(24), 0.03, 7, m1, m2)
    for output, expected in (("x", x), ("z", z), ("mean", (x + z) / 2)):
        solver = solve(problem_of(classes), 7, rho=0.03, m1=m1, m2=m2, output=output)
        assert relative_error(solver.image.ravel(), expected) < 1e-6
    assert solver.residuals["primal_residual"] == pytest.approx(np.linalg.norm(x - z), rel=1e-3)


def test_admm_sym_takes_one_step_on_each_class():
    classes = random_classes(2)
    expected = dense.algorithm_1(*classes, np.ones(24), 0.03, 5, 1, 1)[0]
    assert relative_error(solve(problem_of(classes), 5, algorithm="admm-sym", rho=0.03).image.ravel(), expected) < 1e-6


@pytest.mark.parametrize("count", [1, 2, 3, 4, 25])
def test_admm_converges_to_the_joint_optimum(count):
    classes = random_classes(count)
    optimum = dense.mlem(classes, np.ones(24), 3000)
    assert relative_error(solve(problem_of(classes), 400).image.ravel(), optimum) < 1e-3


def test_each_class_takes_its_own_sub_iterations(monkeypatch):
    problem, visits = problem_of(random_classes(3)), []
    monkeypatch.setattr("multitof.algorithms.admm.mm_step", lambda term, image, *_: visits.append(term) or image)
    solve(problem, 1, rho=1, sub_iterations=[1, 3, 2])
    assert [problem.terms.index(term) for term in visits] == [1, 1, 1, 2, 2, 0]


def test_the_mm_step_keeps_its_digits_where_the_root_cancels():
    (item,) = classes = random_classes(1)
    b, c = -1e4 - item.sensitivity, item.back(np.ones(24))
    expected = (b + np.sqrt(b**2 + 4 * c)) / 2
    np.testing.assert_allclose(
        mm_step(problem_of(classes).terms[0], ONES, -1e4 * ONES, 1.0).ravel(), expected, rtol=1e-5
    )


def test_the_priors_gradient_is_the_derivative_of_its_value():
    rng = np.random.default_rng(0)
    prior, image, move = (
        RelativeDifferencePrior(GRID, 0.7, epsilon=0.01),
        rng.random(GRID.shape),
        rng.normal(size=GRID.shape),
    )
    slope = (prior(image + 1e-6 * move) - prior(image - 1e-6 * move)) / 2e-6
    assert np.vdot(prior.gradient(image), move) == pytest.approx(slope, rel=1e-5)


def test_the_compiled_gradient_is_that_of_any_array_library():
    image, kappa = np.random.default_rng(0).random((2, *GRID.shape), np.float32)
    prior = RelativeDifferencePrior(GRID, 0.7, epsilon=0.01, gamma=1.5, kappa=kappa)
    assert relative_error(prior.gradient(image), prior.gradient(np.float64(image))) < 1e-6


@pytest.mark.parametrize(("count", "strength"), [(1, 1.0), (2, 1.0), (2, 30.0)])
@pytest.mark.parametrize("settings", [{}, {"algorithm": "svrg", "subsets": 1}, {"algorithm": "svrg", "subsets": 4}])
def test_admm_and_svrg_reach_the_penalised_optimum_that_l_bfgs_finds(count, strength, settings):
    classes, prior = random_classes(count), RelativeDifferencePrior(GRID, strength, epsilon=0.01)

    def objective(x):
        value = prior(x.reshape(GRID.shape)) - sum(c.log_likelihood(x) for c in classes)
        return value, prior.gradient(x.reshape(GRID.shape)).ravel() + sum(c.sensitivity - c.back(x) for c in classes)

    optimum = minimize(objective, np.ones(24), jac=True, bounds=[(0, None)] * 24, tol=1e-14).x
    assert relative_error(optimum, dense.mlem(classes, np.ones(24), 500)) > 0.03
    assert relative_error(solve(problem_of(classes), 150, prior=prior, **settings).image.ravel(), optimum) < 2e-3


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "decomp-mlem", "subsets": 2},
        {"algorithm": "admm", "subsets": 2, "rdp_strength": 0.5, "output": "mean"},
    ],
)
def test_solvers_and_terms_keep_to_the_array_api(settings):
    results = []
    for xp in (np, array_api_strict):
        problem = in_image_space(problem_of(random_classes(3), xp), 3.0)
        start = Task(problem).start(confined=True)
        solver = solve(problem, 3, start, **settings)
        step = next(trial_steps(choose_method(Options(**settings)), Task(problem, start), lambda image: image))
        assert isinstance(solver.image, type(xp.zeros(1)))
        scalars = [problem.terms[0].log_likelihood(solver.image), *step, *solver.residuals.values()]
        results.append([*np.from_dlpack(solver.image).ravel(), *scalars])
    np.testing.assert_allclose(*results, rtol=1e-4)
