import json
import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT, missing_framework, require_framework


def run(script, *arguments, folder):
    command = [sys.executable, ROOT / "examples" / script, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def scores_db(output):
    return {name: float(score) for name, score in re.findall(r"(.+): ([\d.]+) dB", output)}


@pytest.fixture
def frameworks():
    require_framework("sirf.STIR")
    require_framework("cil.optimisation.algorithms")


@pytest.mark.slow
def test_list_mode(tmp_path):
    scores = scores_db(run("list_mode.py", folder=tmp_path))
    assert len(scores) == len(list(tmp_path.glob("*.nii.gz"))) == 3 and min(scores.values()) > 18


@pytest.mark.slow
def test_own_mlem(tmp_path):
    own, ours = scores_db(run("own_mlem.py", folder=tmp_path)).values()
    assert own == pytest.approx(ours, abs=0.02) and own > 16


@pytest.mark.statistical
def test_deep_image_prior(tmp_path):
    pytest.importorskip("torch")
    few, more = (scores_db(run("deep_image_prior.py", steps, folder=tmp_path))["deep image prior"] for steps in (1, 30))
    assert more > few + 0.5


def test_sirf_simulation(frameworks, tmp_path):
    assert scores_db(run("sirf_simulation.py", folder=tmp_path))["admm"] > 21
    assert (tmp_path / "admm.hv").exists()


def test_compare_with_osem(frameworks, tmp_path):
    scores = scores_db(run("compare_with_osem.py", folder=tmp_path))
    assert scores["TOF-decomp ADMM"] > scores["TOF-mix MLEM"] > scores["STIR OSEM"] > 19
    assert (tmp_path / "compare_with_osem.png").exists()


@pytest.mark.parametrize(("classes", "projector"), [(0, "auto"), (0, "stir"), (1, "auto"), (2, "auto")])
def test_the_petric_submission_meets_the_thresholds_under_the_real_harness(
    frameworks, tmp_path, monkeypatch, classes, projector
):
    monkeypatch.setenv("PETRIC_PROJECTOR", projector)
    if not (harness := os.environ.get("PETRIC_DIR")):
        missing_framework("PETRIC_DIR does not name a clone of SyneRBI/PETRIC2")
    require_framework("img_quality_cil_stir")
    run("petric/make_dataset.py", tmp_path / "data", classes, folder=tmp_path)
    outcome = json.loads(run("petric/run_harness.py", harness, tmp_path / "data", folder=tmp_path).splitlines()[-1])
    assert outcome["thresholds_met"] and outcome["iterations"] > 12  # So the start image does not meet them.
    assert outcome["passes"] <= 15
