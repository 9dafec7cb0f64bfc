import numpy as np
import pytest

import multitof as mt
from multitof.algorithms import stopping
from multitof.algorithms.methods import DecompMLEM
from multitof.algorithms.task import Task
from multitof.evaluation import psnr
from multitof.forward.build import forward_model
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes
from tests.support import statistical


@pytest.mark.parametrize(
    ("options", "most_db"),
    [({}, 0.5), ({"step": "uniform"}, 0.15), ({"algorithm": "decomp-mlem"}, 0.15)],
    ids=["local", "uniform", "mlem"],
)
@pytest.mark.parametrize(
    "held_out_counts", [statistical(1_000_000), 140_000], ids=["all the counts", "samples and subsets"]
)
@pytest.mark.slow
def test_it_stops_near_the_least_true_error(options, most_db, held_out_counts, monkeypatch):
    monkeypatch.setattr(stopping, "_HELD_OUT_COUNTS", held_out_counts)
    scan, truth, scores_db = scenes.scan(600_000), scenes.phantom().activity.values, []
    options = options | {"check": False}
    mt.reconstruct(scan, iterations=30, callback=lambda _, x: scores_db.append(psnr(x, truth, truth > 0.5)), **options)
    assert (
        max(scores_db) - scores_db[mt.reconstruct(scan, iterations="least-error", **options).iterations - 1] < most_db
    )
    assert max(scores_db) - max(scores_db[0], scores_db[-1]) > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_point_does_not_stop_before_it_has_settled(seed):
    """Its few voxels leave the reference's noise in the estimated error, whose least value may come at any time."""
    (truth, scan), scores_db = scenes.small_source(seed, 30_000), []
    mt.reconstruct(scan, iterations=200, check=False, callback=lambda _, x: scores_db.append(psnr(x, truth, truth > 0)))
    iterations = mt.reconstruct(scan, iterations="least-error", check=False).iterations
    assert iterations < 200 and scores_db[iterations - 1] > scores_db[-1] - 0.2


def test_a_move_that_both_trials_make_is_taken_although_the_reference_lies_behind_them():
    noise, behind = np.kron(np.eye(2), np.ones(8)), np.full(16, -1.0)
    assert stopping._step(noise, noise + 0.1, behind, 0.35).is_worth_taking
    assert not stopping._step(noise, 2 * noise, behind, 0.35).is_worth_taking


def test_a_limit_that_cuts_the_search_short_is_a_warning():
    task = Task(forward_model(scenes.scan(200_000)).problem(scenes.GRID))
    with pytest.warns(mt.MultitofWarning, match="still falling at the limit of 2"):
        assert stopping.choose_iterations(DecompMLEM(), task, 2) == 2
    best = stopping.choose_iterations(DecompMLEM(), task)
    assert stopping.choose_iterations(DecompMLEM(), task, best + 1) == best


@pytest.mark.slow
def test_fine_detail_under_a_wide_kernel_gains_from_a_reference_that_goes_on(monkeypatch):
    speckles = 1 + 3 * (np.random.default_rng(0).random(scenes.GRID.shape) > 0.5)
    truth, wide = ball_share(scenes.GRID, scenes.POINT_MM, 25) * speckles, mt.TimingClass(mt.GaussianKernel(600), 1.0)
    scan = simulate(Phantom(mt.Image(truth, scenes.GRID)), scenes.scanner(), [wide], events=100_000)
    going_on_db = psnr(mt.reconstruct(scan, iterations="least-error", check=False).image, truth, truth >= 0)
    monkeypatch.setattr(stopping, "_REFERENCE_UPDATES", (40, 40))
    assert (
        going_on_db > psnr(mt.reconstruct(scan, iterations="least-error", check=False).image, truth, truth >= 0) + 0.1
    )
