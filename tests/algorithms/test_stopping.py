import pytest

import multitof as mt
from multitof.algorithms import stopping
from multitof.evaluation import psnr
from tests import scenes


@pytest.mark.parametrize("algorithm", ["admm", "decomp-mlem"])
@pytest.mark.parametrize("held_out_counts", [1_000_000, 140_000], ids=["all the counts", "samples and subsets"])
def test_it_stops_near_the_least_true_error(algorithm, held_out_counts, monkeypatch):
    monkeypatch.setattr(stopping, "_HELD_OUT_COUNTS", held_out_counts)
    scan, truth, scores_db = scenes.scan(600_000), scenes.phantom().activity.values, []
    options = {"algorithm": algorithm, "check": False}
    mt.reconstruct(scan, iterations=30, callback=lambda _, x: scores_db.append(psnr(x, truth, truth > 0.5)), **options)
    assert max(scores_db) - scores_db[mt.reconstruct(scan, **options).iterations - 1] < 0.15
    assert max(scores_db) - max(scores_db[0], scores_db[-1]) > 0.5
