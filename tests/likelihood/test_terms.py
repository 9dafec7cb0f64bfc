import itertools
from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.forward.build import forward_model
from multitof.forward.image_space import in_image_space
from multitof.projectors.sinogram import SinogramProjector
from tests import scenes, sinogram_scenes
from tests.support import relative_error


def build_problem(scan, grid=None, fractions=None):
    return forward_model(scan, fractions=fractions).problem(grid or scan.grid)


@pytest.fixture(params=["list mode", "sinogram", "psf"])
def term_and_image(request, sinogram_case):
    if request.param == "sinogram":
        problem = build_problem(sinogram_scenes.load_case(sinogram_case), sinogram_scenes.GRID)
    else:
        problem = in_image_space(build_problem(scenes.scan()), 8.0 * (request.param == "psf"))
    return problem.terms[1], np.float32(np.random.default_rng(0).uniform(1, 2, problem.grid.shape))


def test_the_gradient_is_the_derivative_of_the_log_likelihood(term_and_image):
    term, image = term_and_image
    move = np.float32(0.02) * (image - 1)
    slope = (term.log_likelihood(image + move) - term.log_likelihood(image - move)) / 2
    assert np.vdot(term.em_backprojection(image) - term.sensitivity, move) == pytest.approx(slope, rel=2e-3)


def test_subsets_sum_to_the_term(term_and_image):
    term, image = term_and_image
    parts = term.subsets(4)
    assert relative_error(sum(part.sensitivity for part in parts), term.sensitivity) < 1e-5
    assert relative_error(sum(part.em_backprojection(image) for part in parts), term.em_backprojection(image)) < 1e-5
    assert sum(part.log_likelihood(image) for part in parts) == pytest.approx(term.log_likelihood(image), rel=1e-5)


@pytest.mark.parametrize("events", [2, 5000])
def test_parts_of_parts_project_their_own_events(events):
    rng = np.random.default_rng(0)
    whole = mt.ListModeProjector(scenes.GRID, scenes.random_events(rng, events), mt.GaussianKernel(300))._lines.engine
    image = np.float32(rng.random(scenes.GRID.shape))
    for kinds in itertools.product(("stride", "list"), repeat=3):
        part, values, order = whole, whole.forward(image), whole.order
        for step, kind in enumerate(kinds, 2):
            rows = slice(step - 1, None, step) if kind == "stride" else np.flatnonzero(rng.random(len(part)) < 0.5)
            part, values, order = part.take(rows), values[rows], order[rows]
        assert part.forward(image).tolist() == values.tolist() and part.order.tolist() == order.tolist()


def test_a_split_shares_out_the_counts_and_the_sensitivity(term_and_image):
    term, image = term_and_image
    kept, held = term.split(0.2, np.random.default_rng(0))
    assert kept.total_counts + held.total_counts == term.total_counts
    assert held.total_counts == pytest.approx(0.2 * term.total_counts, rel=0.03)
    assert relative_error(sum(part.sensitivity for part in held.subsets(2)), 0.2 * term.sensitivity) < 1e-5
    assert (
        relative_error(kept.em_backprojection(image) + held.em_backprojection(image), term.em_backprojection(image))
        < 1e-5
    )


def test_a_sinogram_subset_has_the_sensitivity_of_its_own_views(sinogram_case):
    scan, grid = sinogram_scenes.load_case(sinogram_case), sinogram_scenes.GRID
    term = build_problem(scan, grid, fractions=[0.25, 0.75]).terms[1]
    factors = np.zeros(scan.counts[0].layout.shape, np.float32)
    factors[:, :, 1::5] = scan.mult_factors.to_array()[:, :, 1::5]
    projector = SinogramProjector(scan.counts[0].layout, grid, scan.classes[1].kernel)
    expected = 0.75 * projector.backward(scan.counts[0].from_array(projector.layout, factors))
    assert relative_error(term.subsets(5)[1].sensitivity, expected) < 1e-3
    assert relative_error(term.sensitivity / 5, expected) > 0.05


def test_the_sinogram_term_is_the_dense_poisson_model_despite_dead_bins(sinogram_case):
    scan, grid, image = sinogram_scenes.load_case(sinogram_case), sinogram_scenes.GRID, sinogram_scenes.truth() + 1
    term = build_problem(scan, grid, fractions=[0.25, 0.75]).terms[0]
    projector = SinogramProjector(scan.counts[0].layout, grid, scan.classes[0].kernel)
    y, m, a = (np.float64(item.to_array()) for item in (scan.counts[0], scan.mult_factors, scan.additive[0]))
    mean = m * (0.25 * projector.forward(image).to_array() + a)
    assert (mean == 0).any()
    safe = np.where(mean > 0, mean, 1)
    expected = 0.25 * projector.backward(scan.counts[0].from_array(projector.layout, np.float32(m * y / safe)))
    assert relative_error(term.em_backprojection(image), expected) < 1e-4
    assert term.log_likelihood(image) == pytest.approx(np.sum(y * np.log(safe) - mean), rel=1e-4)


def test_sinogram_fractions_are_estimated_net_of_the_additive_term(sinogram_case):
    assert build_problem(sinogram_scenes.load_case(sinogram_case)).fractions[0] == pytest.approx(0.25, abs=0.015)


def test_events_that_the_sensitivity_does_not_cover_are_left_out_and_counted():
    scan = scenes.scan()
    efficiencies = scan.scanner.efficiencies.copy()
    efficiencies[5] = 0
    with pytest.warns(mt.MultitofWarning, match="dead crystals"):
        problem = build_problem(replace(scan, scanner=replace(scan.scanner, efficiencies=efficiencies)))
    on_dead_crystal = (scan.events.crystals == 5).any(axis=1).sum()
    assert problem.missed_events - build_problem(scan).missed_events == on_dead_crystal > 0
