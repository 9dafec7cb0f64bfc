"""Full disks, read-only installs, too little memory and long waits."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import multitof as mt
from multitof.projectors import sensitivity
from multitof.support import progress
from tests import scenes

resource = pytest.importorskip("resource")


def limited(folder, limit, size, line):
    return subprocess.run(
        [sys.executable, "-m", "multitof", *line.split()], cwd=folder, capture_output=True, text=True,
        preexec_fn=lambda: resource.setrlimit(limit, (size, size)),
    )  # fmt: skip


def test_a_full_disk_gives_one_line_and_leaves_nothing(tmp_path):
    mt.save(tmp_path / "scan.h5", scenes.scan())
    done = limited(tmp_path, resource.RLIMIT_FSIZE, 200_000, "convert scan.h5 --out copy.h5")
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "copy.h5" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


def test_a_failed_checkpoint_does_not_end_the_run(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(mt.MultitofWarning, match="goes on without that checkpoint"):
        result = mt.reconstruct(scenes.scan(), iterations=2, checkpoint=tmp_path / "file" / "x", checkpoint_seconds=0)
    assert result.iterations == 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells how much memory is left")
def test_a_job_that_cannot_fit_is_refused_before_it_starts(tmp_path):
    mt.save(tmp_path / "scan.h5", scenes.scan())
    done = limited(tmp_path, resource.RLIMIT_AS, 8 * 2**30, "reconstruct scan.h5 --shape 700,700,700")
    assert done.returncode == 1 and "GB more memory" in done.stderr


def test_it_imports_where_nothing_is_writable(tmp_path):
    # Root may write anywhere, so files stand where the folders for compiled code would go.
    shutil.copytree(Path(mt.__file__).parent, tmp_path / "multitof", ignore=shutil.ignore_patterns("__pycache__"))
    for init in (tmp_path / "multitof").rglob("__init__.py"):
        (init.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    code = "import multitof; print(multitof.__file__)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env={"HOME": str(tmp_path / "home")}, capture_output=True
    )
    assert done.returncode == 0 and str(tmp_path).encode() in done.stdout, done.stderr


def test_a_long_sensitivity_image_says_so(monkeypatch):
    monkeypatch.setattr(sensitivity, "_LONG_SECONDS", 0)
    with pytest.warns(mt.MultitofWarning, match="will take roughly"):
        sensitivity.sensitivity_image(scenes.scanner(), mt.ImageGrid((3, 5, 7), (9, 9, 9)), None)


def test_a_log_gets_whole_lines_of_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.01)
    with progress.progress_bar("work", 2, True) as bar:
        time.sleep(0.03)
        bar.update()
    log = capsys.readouterr().err
    assert log.startswith("work: 50% after") and "\r" not in log


def test_the_command_does_not_load_the_packages_that_extend_numba(tmp_path):
    pytest.importorskip("awkward")
    mt.save(tmp_path / "scan.h5", scenes.scan())
    command = [sys.executable, "-X", "importtime", "-m", "multitof", "reconstruct", "scan.h5", "--iterations", "1"]
    imported = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert "numba.core" in imported and "awkward" not in imported
