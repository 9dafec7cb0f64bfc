import json
import random
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from tests import scenes, sinogram_scenes


@pytest.mark.slow
def test_a_run_killed_at_random_points_ends_with_the_unbroken_image(cli):
    mt.save("scan.h5", scenes.scan())
    options = ["reconstruct", "scan.h5", "--iterations", "150", "--subsets", "2", "--record"]
    cli(*options, "--out", "unbroken.hv")
    mt.save_image("broken.hv", earlier := scenes.phantom().activity)
    checkpoint, rng = Path("broken.hv.checkpoint"), random.Random(0)
    options += ["--out", "broken.hv", "--resume", "--checkpoint-seconds", "0"]

    def stamp():
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else None

    for _ in range(4):
        before = stamp()
        with subprocess.Popen([sys.executable, "-m", "multitof", *options]) as process:
            while stamp() == before and process.poll() is None:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.08))
            process.kill()
        assert process.returncode != 0
        np.testing.assert_array_equal(mt.load_image("broken.hv").values, earlier.values)
    assert "warning" not in cli(*options) and not checkpoint.exists()
    assert Path("broken.v").read_bytes() == Path("unbroken.v").read_bytes()
    broken, unbroken = (json.loads(Path(f"{name}.hv.json").read_text()) for name in ("broken", "unbroken"))
    assert broken["history"] == unbroken["history"]


def interrupt_at_3(iteration, _):
    if iteration == 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize("kind", ["list mode", "sinograms"])
def test_a_resumed_run_skips_the_finished_iterations(tmp_path, sinogram_case, kind):
    scan = scenes.scan() if kind == "list mode" else sinogram_scenes.load_case(sinogram_case)
    options, seen = {"checkpoint": tmp_path / "c", "checkpoint_seconds": 0, "rdp_strength": 0.01}, []
    with pytest.raises(KeyboardInterrupt):
        mt.reconstruct(scan, callback=interrupt_at_3, **options)
    resumed = mt.reconstruct(scan, callback=lambda iteration, _: seen.append(iteration), resume=True, **options)
    assert seen[0] == 4
    np.testing.assert_array_equal(resumed.image, mt.reconstruct(scan, rdp_strength=0.01).image)


def test_a_checkpoint_of_other_data_or_settings_is_refused(tmp_path):
    scan, options = scenes.scan(), {"checkpoint": tmp_path / "c", "checkpoint_seconds": 0, "iterations": 2}
    mt.reconstruct(scan, **options)
    for data, change, cause in (
        (replace(scan, events=scan.events[1:]), {}, "other data"),
        (scan, {"kappa": 2}, "other kappa"),
        (scan, {"algorithm": "decomp-mlem"}, "other algorithm"),
        (scan, {"initial": np.ones(scan.grid.shape)}, "other initial"),
    ):
        with pytest.raises(mt.InputError, match=cause):
            mt.reconstruct(data, resume=True, **options, **change)


@pytest.mark.parametrize("kind", ["list mode", "sinograms"])
@pytest.mark.parametrize(("subsets", "stop"), [(1, 3), (5, 1), (5, 2), (5, 3), (None, 6)])
def test_svrg_resumes_exactly(tmp_path, sinogram_case, kind, subsets, stop):
    scan = scenes.scan(5000) if kind == "list mode" else sinogram_scenes.load_case(sinogram_case)
    run = partial(mt.reconstruct, scan, "svrg", 9, subsets=subsets, rdp_strength=0.05, record=True, check=False)

    def interrupt(iteration, _):
        if iteration == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "c", checkpoint_seconds=0, callback=interrupt)
    seen = []
    resumed, whole = run(checkpoint=tmp_path / "c", resume=True, callback=lambda n, _: seen.append(n)), run()
    assert seen[0] == stop + 1
    np.testing.assert_array_equal(resumed.image, whole.image)
    np.testing.assert_array_equal(resumed.history["log_likelihood"], whole.history["log_likelihood"])


class HiddenRidge:
    """Its weights are where no look at its attributes finds them, and one attribute changes as it is used."""

    __slots__ = ("calls", "gradient")

    def __init__(self, weights):
        def gradient(image):
            self.calls += 1
            return np.float32(weights) * image

        self.gradient, self.calls = gradient, 0


def test_a_prior_is_known_by_what_it_does(tmp_path):
    scan, weights = scenes.scan(5000), np.ones(scenes.GRID.shape)
    run = partial(mt.reconstruct, scan, iterations=2, checkpoint=tmp_path / "c", checkpoint_seconds=0, check=False)
    first = run(prior=(prior := HiddenRidge(weights)))
    for same in (prior, HiddenRidge(weights * (1 + 1e-7))):
        np.testing.assert_array_equal(run(prior=same, resume=True).image, first.image)
    one_voxel_differs = weights.copy()
    one_voxel_differs[4, 10, 10] = 2
    for other in (None, HiddenRidge(1.01 * weights), HiddenRidge(one_voxel_differs)):
        with pytest.raises(mt.InputError, match="other prior"):
            run(prior=other, resume=True)
    assert first.settings["prior"]["type"] == "HiddenRidge"


def test_the_settings_tell_apart_all_that_decides_the_image():
    ones, inside = np.ones(scenes.GRID.shape), scenes.phantom().regions["inside"]
    variants = [{}, *({"prior": HiddenRidge(w)} for w in (1, 2)), *({"initial": n * ones} for n in (1, 2))]
    variants += [{"support": inside}, {"support": ones}]
    results = (mt.reconstruct(scenes.scan(5000), iterations=1, check=False, **options) for options in variants)
    assert len({json.dumps(result.settings) for result in results}) == len(variants)
