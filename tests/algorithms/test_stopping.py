import pytest

import multitof as mt
from multitof.algorithms import stopping
from multitof.evaluation import psnr
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes


@pytest.mark.parametrize(
    ("options", "most_db"),
    [({}, 0.3), ({"step": "uniform"}, 0.15), ({"algorithm": "decomp-mlem"}, 0.15)],
    ids=["local", "uniform", "mlem"],
)
@pytest.mark.parametrize("held_out_counts", [1_000_000, 140_000], ids=["all the counts", "samples and subsets"])
@pytest.mark.slow
def test_it_stops_near_the_least_true_error(options, most_db, held_out_counts, monkeypatch):
    monkeypatch.setattr(stopping, "_HELD_OUT_COUNTS", held_out_counts)
    scan, truth, scores_db = scenes.scan(600_000), scenes.phantom().activity.values, []
    options = options | {"check": False}
    mt.reconstruct(scan, iterations=30, callback=lambda _, x: scores_db.append(psnr(x, truth, truth > 0.5)), **options)
    assert max(scores_db) - scores_db[mt.reconstruct(scan, **options).iterations - 1] < most_db
    assert max(scores_db) - max(scores_db[0], scores_db[-1]) > 0.5


@pytest.mark.parametrize("searched_past", [0, 1, 3, 50])
@pytest.mark.parametrize(("least", "chosen"), [(1, 1), (9, 9), (20, 22), (100, 110), (195, 200)])
def test_the_run_ends_a_tenth_past_the_least_error_however_far_the_search_went(least, chosen, searched_past):
    errors = [abs(iteration - least) for iteration in range(1, least + searched_past + 1)]
    assert stopping.best_iteration(errors, 200) == chosen


def test_a_small_source_gains_from_a_reference_that_goes_on(monkeypatch):
    truth = ball_share(scenes.GRID, scenes.POINT_MM, 8)
    scan = simulate(Phantom(mt.Image(truth, scenes.GRID)), scenes.scanner(), scenes.classes(), events=100_000)
    going_on_db = psnr(mt.reconstruct(scan, check=False).image, truth, truth >= 0)
    monkeypatch.setattr(stopping, "_REFERENCE_UPDATES", (40, 40))
    assert going_on_db > psnr(mt.reconstruct(scan, check=False).image, truth, truth >= 0) + 0.2
