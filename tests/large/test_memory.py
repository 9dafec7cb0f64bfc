import gc
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.algorithms.choice import choose_method
from multitof.forward.build import forward_model
from multitof.options import Options
from multitof.simulation import Phantom, simulate
from multitof.support import limits, shelf
from multitof.support.memory import bytes_in
from tests import scenes
from tests.large.conftest import raw_scan, weighted_scan
from tests.support import relative_error

resource = pytest.importorskip("resource")


@pytest.mark.parametrize("scan", [scenes.scan, weighted_scan])
def test_blocks_sum_to_the_whole(monkeypatch, spill, scan):
    spill()
    scan, image = scan(), scenes.phantom().activity.values
    in_blocks = forward_model(scan).problem(scan.grid)
    monkeypatch.setattr(limits, "EVENTS_PER_BLOCK", 10**6)
    whole = forward_model(scan).problem(scan.grid)
    assert in_blocks.missed_events == whole.missed_events
    for term, expected in zip(in_blocks.terms, whole.terms, strict=True):
        assert term.log_likelihood(image) == pytest.approx(expected.log_likelihood(image), rel=1e-6)
        kept, held = term.split(0.3, np.random.default_rng(0))
        assert held.total_counts / expected.total_counts == pytest.approx(0.3, abs=0.02)
        parts = [*kept.subsets(3), held]
        assert sum(part.total_counts for part in parts) == expected.total_counts
        together = sum(part.em_backprojection(image + 0.1) for part in parts)
        assert relative_error(together, expected.em_backprojection(image + 0.1)) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"self_tune": True},
        {"algorithm": "svrg", "iterations": 2, "subsets": 3},
        {"algorithm": "mix-mlem", "record": True},
    ],
    ids=str,
)
@pytest.mark.slow
def test_scratch_files_give_the_image_of_memory_and_are_gone_afterwards(stored, spill, monkeypatch, tmp_path, options):
    expected = mt.reconstruct(weighted_scan(), check=False, **options)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    shelves, made = [], shelf.Shelf.__init__
    monkeypatch.setattr(shelf.Shelf, "__init__", lambda self: made(self) or shelves.append(self.file))
    spill()
    result = mt.reconstruct(stored(weighted_scan()), check=False, **options)
    assert relative_error(result.image, expected.image) < 1e-4 and result.iterations == expected.iterations
    gc.collect()
    assert shelves and all(file.closed for file in shelves) and not list(scratch.iterdir())


def test_a_full_scratch_disk_is_named(spill):
    spill()
    mt.reconstruct(scenes.scan(), iterations=1, check=False)
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, hard))
    try:
        with pytest.raises(mt.InputError, match="set TMPDIR"):
            mt.reconstruct(scenes.scan(), iterations=1, check=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


@pytest.mark.parametrize(
    ("text", "size"), [("1.5GB", 1.5e9), ("800 mb", 8e8), ("2G", 2e9), ("1GiB", 2**30), (".5gb", 5e8), (3e9, 3e9)]
)
def test_sizes_are_read_as_people_write_them(text, size):
    assert bytes_in(text) == size


@pytest.mark.parametrize("text", ["1500", "lots", "-1GB", "0GB", "1,5GB", math.nan])
def test_other_sizes_are_refused(text):
    with pytest.raises(mt.InputError, match=r"such as 1\.5GB"):
        mt.reconstruct(scenes.scan(), memory=text)


@pytest.mark.parametrize(
    "command",
    [
        "reconstruct --iterations 1 --no-check --out x.nii",
        "convert --out copy.h5",
        "correct --no-scatter --out corrected.h5",
        "check",
        "calibrate --out classes.toml",
    ],
)
def test_a_small_cap_is_refused_with_the_least_that_does(cli, command):
    mt.save("scan.h5", raw_scan())
    least = re.search(r"--memory (\S+) at least", cli(*command.split(), "scan.h5", "--memory", "100MB", status=1))[1]
    if not command.startswith(("check", "calibrate")):  # Those find fault with this scan.
        cli(*command.split(), "scan.h5", "--memory", least)


@cache
def scan_of_many_voxels():
    activity = scenes.phantom(mt.ImageGrid((48, 112, 112), (1, 1, 1))).activity
    return simulate(Phantom(activity), scenes.scanner(), scenes.classes(), events=60_000)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "decomp-mlem", "iterations": "least-error"},
        {"algorithm": "admm", "subsets": 2, "iterations": "least-error"},
        {"algorithm": "admm", "subsets": 12, "iterations": "auto"},
        {"algorithm": "admm", "self_tune": True, "iterations": "auto"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_method_holds_no_more_images_than_it_says_and_not_far_fewer(options):
    scan = scan_of_many_voxels()
    mt.reconstruct(scenes.scan(), check=False, **options)  # The compiler's memory is counted apart.
    mt.reconstruct(scan, iterations=1, check=False)  # So are the projector's buffers.
    tracemalloc.start()
    mt.reconstruct(scan, check=False, **options)
    held = tracemalloc.get_traced_memory()[1] / (4 * math.prod(scan.grid.shape))
    tracemalloc.stop()
    method = choose_method(Options(**options))
    said = method.images(2, len(scan.events), options["iterations"] == "least-error") + 4
    assert 0.6 * said < held < 1.05 * said


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
@pytest.mark.slow
def test_an_interrupted_conversion_leaves_the_old_file_and_nothing_else(tmp_path, name):
    (tmp_path / "events.csv").write_text("crystal1,crystal2,dt\n" + "1500,1596,12\n" * 3_000_000)
    (tmp_path / "raw.h5").write_text("earlier")
    line = "convert events.csv --scanner small --ctr 400 --time-unit ps --time-sign t1-t2 --out raw.h5"
    interruptible = {"cwd": tmp_path, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([sys.executable, "-m", "multitof", *line.split()], **interruptible) as process:
        while len(os.listdir(tmp_path)) < 3 and process.poll() is None:  # noqa: PTH208
            time.sleep(0.01)
        time.sleep(0.2)
        process.send_signal(getattr(signal, name))
    assert process.returncode and (tmp_path / "raw.h5").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["events.csv", "raw.h5"]
