import csv
import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest

from multitof.algorithms.methods import SymmetricADMM
from multitof.cli.main import main
from multitof.evaluation.study import runner, sample
from multitof.evaluation.study.analysis import Analysis
from multitof.evaluation.study.baselines import AsymmetricMLEM
from multitof.evaluation.study.protocol import load_protocol
from multitof.evaluation.study.tables import write_tables
from tests import dense
from tests.algorithms.matrix_terms import GRID, problem_of, random_classes
from tests.support import relative_error

pytestmark = pytest.mark.slow

PROTOCOL = """
samples = 3
iterations = 6
scanner = "small"
shape = [9, 26, 26]
voxel_size = [9, 9, 9]
brain = { events = 12_000, alphas = [0.25] }
iq = { events = 12_000, alphas = [0.5] }
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "protocol.toml").write_text(PROTOCOL)
    with pytest.raises(SystemExit, match="0"):
        main(["study", str(folder / "protocol.toml"), "--out", str(folder)])
    return folder


def rows(path, **wanted):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def assert_same_tables(records, folder, study):
    write_tables([Analysis(record) for record in records], folder)
    for table in study.glob("*.csv"):
        assert (folder / table.name).read_text() == table.read_text()


def test_it_writes_every_figure_and_baseline(study):
    numbers = {path.name.split("_")[0] for path in study.glob("*.png")}
    assert numbers == {*(f"fig{n:02}" for n in range(2, 12)), "figS1", "figS2", "baselines"}
    summary = rows(study / "summary.csv", phantom="brain")
    assert {"admm-sym", "decomp-mlem+filter", "asymmetric-mlem", "osem", "self-tuned"} < {
        row["method"] for row in summary
    }
    assert {row["rule"] for row in summary} == {"best-psnr", "least-rmse", "least-error"}


def test_the_running_statistics_agree_with_the_samples_own_errors(study):
    case = {"phantom": "iq", "method": "admm", "iteration": "4"}
    psnrs_db = np.array([float(row["value"]) for row in rows(study / "metrics.csv", metric="psnr_db", **case)])
    (errors,) = rows(study / "bias_variance.csv", **case)
    peak = load_protocol(study / "protocol.toml").cases()[1].phantom.activity.values.max()
    assert len(set(psnrs_db)) == 3
    assert float(errors["rmse"]) == pytest.approx(peak * np.sqrt(np.mean(10 ** (-psnrs_db / 10))), rel=1e-4)


def test_the_symmetric_schedule_differs_from_admm_in_m1_alone(study, monkeypatch):
    case = load_protocol(study / "protocol.toml").cases()[0]
    monkeypatch.setattr(sample, "SymmetricADMM", partial(SymmetricADMM, m1=2))
    curves = sample.run_sample(case, 0).curves
    np.testing.assert_allclose(curves["admm-sym/psnr_db"], curves["admm/psnr_db"], rtol=1e-5)


def test_a_second_call_runs_only_what_is_missing(study, tmp_path, monkeypatch):
    protocol, ran, run_sample = load_protocol(study / "protocol.toml"), [], runner.run_sample
    runner.run_study(protocol.model_copy(update={"samples": 2}), tmp_path)
    monkeypatch.setattr(runner, "run_sample", lambda case, number: ran.append(number) or run_sample(case, number))
    assert_same_tables(runner.run_study(protocol, tmp_path), tmp_path, study)
    assert ran == [2, 2]


def test_a_folder_of_another_study_is_refused(study, cli, tmp_path):
    (tmp_path / "other.toml").write_text("kappa = 2" + PROTOCOL)
    assert "other kappa" in cli("study", "other.toml", "--out", study, status=1)


def test_a_worker_killed_in_mid_study_changes_no_result(study, tmp_path):
    distributed = pytest.importorskip("distributed")
    killed = []

    def kill_a_busy_worker():
        while not killed and not finished.is_set():
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and (tmp_path / "records").exists():
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(busy[0])
            time.sleep(0.02)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        protocol, calm = load_protocol(study / "protocol.toml"), tmp_path / "calm"
        write_tables([Analysis(record) for record in runner.run_study(protocol, calm, cluster.scheduler_address)], calm)
        pids, finished = client.run(os.getpid), threading.Event()
        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        try:
            records = runner.run_study(protocol, tmp_path, cluster.scheduler_address)
        finally:
            finished.set()
            killer.join()
    assert killed
    assert_same_tables(records, tmp_path, calm)
    # Dask gives its workers one BLAS thread, which changes the rounding against a local run.
    on_cluster, local = ([float(row["psnr_db"]) for row in rows(folder / "summary.csv")] for folder in (calm, study))
    assert on_cluster == pytest.approx(local, abs=1e-3)


def test_the_paper_preset_is_the_papers_protocol():
    protocol = load_protocol("paper")
    assert (protocol.samples, protocol.iterations, protocol.shape) == (10, 50, (70, 128, 128))
    assert [(case.name, case.events) for case in protocol.cases()] == [
        *((f"brain-{alpha}", 11_700_000) for alpha in (0.1, 0.25, 0.5, 0.75)),
        *((f"iq-{alpha}", 9_800_000) for alpha in (0.1, 0.5)),
    ]


def test_the_asymmetric_baseline_has_mlems_fixed_point():
    classes = random_classes(2)
    solver = AsymmetricMLEM(problem_of(classes).terms, np.ones(GRID.shape, np.float32))
    for _ in range(300):
        solver.step()
    assert relative_error(solver.image.ravel(), dense.mlem(classes, np.ones(24), 3000)) < 1e-3
