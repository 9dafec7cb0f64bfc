"""All clusters are this machine's own, on its loopback."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time

import pytest

import multitof as mt
from multitof.algorithms import estimates
from multitof.support import dask_client, limits
from tests import scenes, sinogram_scenes
from tests.large.conftest import weighted_scan
from tests.support import relative_error

distributed = pytest.importorskip("distributed")
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
IN_PROCESS = {"n_workers": 1, "processes": False, "protocol": "tcp", **LOCAL}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, **LOCAL}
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
    with distributed.LocalCluster(**IN_PROCESS) as cluster, pytest.raises(mt.InputError, match="stopped answering"):
        address = cluster.scheduler_address
        mt.reconstruct(scenes.scan(), iterations=3, check=False, scheduler=address, callback=lambda *_: cluster.close())


def test_what_cannot_go_on_a_cluster_is_refused(sinogram_case):
    with pytest.raises(mt.InputError, match="workers is for list mode"):
        mt.reconstruct(sinogram_scenes.load_case(sinogram_case), workers=2)
    with pytest.raises(mt.InputError, match="only one of them"):
        mt.reconstruct(scenes.scan(), workers=2, scheduler="tcp://127.0.0.1:1")
    with pytest.raises(mt.InputError, match="workers must be a whole number"):
        mt.reconstruct(scenes.scan(), workers=0)


def test_a_worker_that_stays_paused_ends_the_run(monkeypatch):
    def pause(*_):
        worker = cluster.workers[0]
        worker.loop.add_callback(setattr, worker, "status", distributed.Status.paused)

    monkeypatch.setattr(dask_client, "_POLL_SECONDS", 0.3)
    with (
        distributed.LocalCluster(**IN_PROCESS, memory_limit=0) as cluster,
        pytest.raises(mt.InputError, match="paused"),
    ):
        mt.reconstruct(scenes.scan(), iterations=9, check=False, scheduler=cluster.scheduler_address, callback=pause)


def test_a_cluster_that_has_lost_its_workers_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(dask_client, "_QUEUE_SECONDS", 0.3)
    monkeypatch.setattr(dask_client, "_POLL_SECONDS", 0.3)
    with distributed.LocalCluster(**IN_PROCESS) as cluster, pytest.raises(mt.InputError, match="no workers"):
        options = {"scheduler": cluster.scheduler_address, "callback": lambda *_: cluster.scale(0)}
        mt.reconstruct(scenes.scan(), iterations=500, check=False, **options)


@pytest.mark.slow
def test_own_workers_leave_the_process_as_it_was(monkeypatch):
    for name in ("MKL_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PYTHONHASHSEED", "0")

    def state():
        return dict(os.environ), signal.getsignal(signal.SIGINT), signal.pthread_sigmask(signal.SIG_BLOCK, [])

    before = state()
    with dask_client.dask_client(None, 1):
        pass
    assert state() == before


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["start", "run"])
def test_ctrl_c_at_a_terminal_ends_the_workers_in_silence(tmp_path, moment):
    import psutil

    (scratch := tmp_path / "scratch").mkdir()
    mt.save(tmp_path / "scan.h5", scenes.scan())
    words = "-m multitof reconstruct scan.h5 --iterations 9999 --workers 1 --checkpoint-seconds 0 -q --out x.nii"
    with subprocess.Popen(
        [sys.executable, *words.split(), "--no-check"], cwd=tmp_path, env=os.environ | {"TMPDIR": str(scratch)},
        text=True, stderr=subprocess.PIPE, start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:  # fmt: skip
        # One child is Python's own resource tracker.
        while len(psutil.Process(run.pid).children()) < 2 or (moment == "run" and not any(tmp_path.glob("x.nii.*"))):
            assert run.poll() is None
            time.sleep(0.1)
        time.sleep(0.3)
        os.killpg(run.pid, signal.SIGINT)
        said = run.communicate(timeout=60)[1]  # The pipe stays open for as long as any worker lives.
    assert (run.returncode, said.strip(), list(scratch.iterdir())) == (130, "", [])
