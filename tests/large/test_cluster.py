"""All clusters are this machine's own, on its loopback."""

import os
import signal
import socket
import tempfile

import pytest

import multitof as mt
from multitof.algorithms import estimates
from multitof.support import dask_client, limits
from tests import scenes, sinogram_scenes
from tests.large.conftest import weighted_scan
from tests.support import relative_error

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    ("options", "events_per_block"),
    [
        ({}, 9000),
        ({"iterations": 2, "subsets": 2, "prior": "tv", "prior_strength": 1e-3}, 10**6),
        ({"subsets": 3, "iterations": 2, "record": True}, 5000),
    ],
    ids=str,
)
@pytest.mark.slow
def test_workers_give_the_image_of_one_process(client, stored, monkeypatch, tmp_path, options, events_per_block):
    monkeypatch.setattr(limits, "EVENTS_PER_BLOCK", events_per_block)
    monkeypatch.setattr(estimates, "_QUICK_COUNTS", 5000)  # So that the start and the step come from a split.
    scan, shared = stored(weighted_scan()), {"check": False, **options}
    results = []
    with distributed.get_task_stream(client) as stream:
        for name, scheduler in (("cluster", client.scheduler.address), ("alone", None)):
            monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path / name))
            results.append(mt.reconstruct(scan, scheduler=scheduler, **shared))
    result, expected = results
    assert relative_error(result.image, expected.image) < 1e-4
    assert (result.iterations, result.missed_events) == (expected.iterations, expected.missed_events)
    for name, rows in expected.history.items():
        assert result.history[name] == pytest.approx(rows, rel=1e-3)
    assert len({task["worker"] for task in stream.data if task["key"].startswith("answer")}) == 2


@pytest.mark.slow
def test_a_killed_worker_costs_only_time(client, stored):
    scan, options, killed = stored(weighted_scan()), {"iterations": 6, "subsets": 2, "check": False}, []

    def kill(iteration, _):
        if iteration == 2:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGKILL)

    result = mt.reconstruct(scan, scheduler=client.scheduler.address, callback=kill, **options)
    assert killed and relative_error(result.image, mt.reconstruct(scan, **options).image) < 1e-4


@pytest.mark.slow
def test_the_command_starts_its_own_workers_and_leaves_nothing(cli, monkeypatch, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    mt.save("scan.h5", scenes.scan())
    options = ["reconstruct", "scan.h5", "--iterations", 2, "--no-check", "--out"]
    assert "warning" not in cli(*options, "two.nii", "--workers", 2) + cli(*options, "one.nii")
    assert relative_error(*(mt.load_image(name).values for name in ("two.nii", "one.nii"))) < 1e-5
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("is_listening", [False, True])
def test_a_scheduler_that_does_not_answer_is_named(cli, monkeypatch, is_listening):
    monkeypatch.setattr(dask_client, "CONNECT_SECONDS", 0.5)
    mt.save("scan.h5", scenes.scan())
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if is_listening:
            mute.listen()
        address = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        assert f"{address}: no Dask scheduler answers" in cli(
            "reconstruct", "scan.h5", "--scheduler", address, status=1
        )


def test_a_scheduler_that_stops_midway_is_named(monkeypatch):
    monkeypatch.setattr(dask_client, "CONNECT_SECONDS", 1)
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, pytest.raises(mt.InputError, match="stopped answering"):
        address = cluster.scheduler_address
        mt.reconstruct(scenes.scan(), iterations=3, check=False, scheduler=address, callback=lambda *_: cluster.close())


def test_what_cannot_go_on_a_cluster_is_refused(sinogram_case):
    with pytest.raises(mt.InputError, match="workers is for list mode"):
        mt.reconstruct(sinogram_scenes.load_case(sinogram_case), workers=2)
    with pytest.raises(mt.InputError, match="only one of them"):
        mt.reconstruct(scenes.scan(), workers=2, scheduler="tcp://127.0.0.1:1")
    with pytest.raises(mt.InputError, match="workers must be a whole number"):
        mt.reconstruct(scenes.scan(), workers=0)
