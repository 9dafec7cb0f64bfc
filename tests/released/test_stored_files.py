"""The files in this folder never change: they hold every later release to the formats of earlier ones."""

import inspect
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.model.timeline import timeline_of
from tests import scenes
from tests.support import relative_error

HERE = Path(__file__).parent


def test_a_version_1_scan_opens_whole():
    scan = mt.load(HERE / "scan_version_1.h5")
    assert scan.events.crystals.tolist() == [[0, 400], [7, 650]] and scan.events.tof_mm.tolist() == [1.5, -20]
    assert (scan.events.label.tolist(), scan.events.counts.tolist(), scan.events.background.tolist()) == (
        [0, 1],
        [2, 3],
        [0.25, 0.5],
    )
    assert scan.classes[0] == mt.TimingClass(mt.GaussianKernel(70, 5), 0.25, "fast", 0.5, 2.0, (-99, 99))
    assert scan.classes[1].kernel == mt.MixtureKernel([mt.LaplaceKernel(400), mt.HistogramKernel([0, 9], [1])], [3, 1])
    assert (scan.grid, scan.scanner.layout, scan.calibration) == (scenes.GRID, scenes.LAYOUT, 4.5)
    assert scan.confusion.tolist() == [[0.75, 0.25], [0, 1]] and scan.attenuation_per_mm.grid.centre_mm == (1, 2, 3)


def test_a_version_1_checkpoint_resumes(tmp_path):
    scan, seen = mt.load(HERE / "scan_version_1.h5"), []
    options = {"iterations": 3, "grid": mt.ImageGrid((3, 4, 4), (20, 40, 40)), "record": True}
    checkpoint = shutil.copy(HERE / "checkpoint_version_1.h5", tmp_path)
    resumed = mt.reconstruct(scan, checkpoint=checkpoint, resume=True, callback=lambda n, _: seen.append(n), **options)
    assert seen == [3] and len(resumed.history["log_likelihood"]) == 3
    # The background explains both events, so the image falls to the size of rounding. Its peak and last step are real.
    whole = mt.reconstruct(scan, **options)
    assert resumed.image.max() == pytest.approx(whole.image.max(), rel=0.01, abs=0)
    for name in ("log_likelihood", "dual_residual"):
        assert resumed.history[name] == pytest.approx(whole.history[name], rel=1e-3)


def test_a_version_1_checkpoint_of_one_class_resumes_as_the_plain_mlem_that_it_was(tmp_path):
    scan = mt.load(HERE / "one_class_scan_version_2.h5")
    checkpoint = shutil.copy(HERE / "one_class_checkpoint_version_1.h5", tmp_path)
    resumed = mt.reconstruct(scan, checkpoint=checkpoint, resume=True)
    assert (resumed.iterations, resumed.settings["method"], resumed.settings["stop"]) == (9, "MLEM", "least-error")
    assert relative_error(resumed.image, mt.reconstruct(scan, iterations=9).image) < 1e-3


def test_a_version_1_study_record_is_reported_without_a_new_run(cli, tmp_path):
    shutil.copytree(HERE / "study_version_1", tmp_path, dirs_exist_ok=True)
    record = (tmp_path / "records" / "brain-0.25.h5").read_bytes()
    cli("study", "protocol.toml", "--out", ".")
    assert (tmp_path / "records" / "brain-0.25.h5").read_bytes() == record
    assert "brain,0.25,admm,least-error,2," in (tmp_path / "summary.csv").read_text()


def test_a_version_1_study_record_takes_more_samples_with_a_warning(cli, tmp_path):
    shutil.copytree(HERE / "study_version_1", tmp_path, dirs_exist_ok=True)
    protocol = tmp_path / "protocol.toml"
    protocol.write_text(protocol.read_text().replace("samples = 2", "samples = 3"))
    assert "begun by release 0.1" in cli("study", "protocol.toml", "--out", ".")
    summary = (tmp_path / "summary.csv").read_text()
    assert "brain,0.25,admm,least-error,3," in summary and "self-tuned" not in summary


def test_version_2_files_open_whole():
    scan, scanner = mt.load(HERE / "scan_version_2.h5"), mt.load_scanner(HERE / "scanner_version_2.toml")
    assert scan.events.class_background.tolist() == [0.125, 0.25] and scan.delayeds.crystals.tolist() == [[1, 21]]
    assert scan.grid.patient_position == "FFS" and scan.corrections.scatter_share == 0.125
    assert tuple(scan.classes) == mt.load_classes(HERE / "classes_version_2.toml")[0]
    assert scan.classes[1] == mt.TimingClass(None, 0.75, "untimed", crystal_offsets_ps=[0, 10, 20] * 48)
    for each in (scan.scanner, scanner):
        assert (each.crystals, each.max_ring_difference, each.layout.layers) == (144, 1, 2)
        assert (each.energy_window_kev, each.energy_resolution) == ((400, 600), 0.15)
    assert (
        scan.scanner.layout == scanner.layout and relative_error(scan.scanner.positions_mm, scanner.positions_mm) < 1e-3
    )


def test_version_3_files_open_whole():
    scan = mt.load(HERE / "scan_version_3.h5")
    assert (scan.events.time_s.tolist(), scan.events.class_randoms.tolist()) == ([0.5, 7.25], [0.0625, 0.125])
    assert (scan.isotope, scan.duration_s, scan.delayeds.time_s.tolist()) == (mt.Isotope(100, 0.5, "X-1"), 10, [3])
    for name in ("scanner_version_3.toml", "listed_scanner_version_3.toml", None):
        each = scan.scanner if name is None else mt.load_scanner(HERE / name)
        assert (each.absolute_scale, each.channel_ids.tolist()) == (0.25, list(range(0, 144 * 70, 70)))
        assert (each.radial_factors.tolist(), each.oblique_factors.tolist()) == ([1, 0.5], [1, 1.25, 1.5])
        assert each.class_factors[-1].tolist() == [[1, 2], [0.5, 1]] and each.efficiencies[:2, 0].tolist() == [0, 0.75]
        assert relative_error(each.positions_mm, scan.scanner.positions_mm) < 1e-6


def test_version_4_files_open_whole():
    scan = mt.load(HERE / "scan_version_4.h5")
    assert (scan.intervals_s, scan.alive_fractions.tolist()) == (((0.25, 2), (6, 9)), [[0, 0.5], [5, 0.75]])
    assert scan.is_scatter_free and scan.duration_s == 10 and scan.events.time_s.tolist() == [0.5, 7.25]
    for each in (scan.scanner, *(mt.load_scanner(HERE / f"{kind}scanner_version_4.toml") for kind in ("", "listed_"))):
        assert (each.absolute_scale, each.dead_time_s, each.scale_rates_per_s) == (0.25, 2e-6, (0, 5e4))
        assert each.efficiencies[:2, 0].tolist() == [0, 0.75]


def test_files_with_features_open_whole():
    scan, (classes, _) = (
        mt.load(HERE / "scan_version_4_with_features.h5"),
        mt.load_classes(HERE / "classes_version_3.toml"),
    )
    assert scan.events.features["rise"].tolist() == [[1, 2], [3, 2]] and tuple(scan.classes) == classes
    assert scan.delayeds.features["rise"].tolist() == [[1, 2]] and scan.events.line_background.tolist() == [4, 8]
    assert scan.events.shift_ps == pytest.approx([-50, 50], abs=0.01)
    assert scan.events.fwhm_ps == pytest.approx([200, 200], abs=0.1)
    graded = mt.load(
        HERE / "scan_version_4_with_features.h5", classes=mt.load_classes(HERE / "grades_version_3.toml")[0]
    )
    assert graded.events.label.tolist() == [1, 3] and graded.events.shift_ps is None


def test_an_older_scan_is_one_interval():
    assert timeline_of(mt.load(HERE / "scan_version_3.h5")).intervals == [(0, 10)]


def test_a_version_3_scanner_refuses_a_side_file_that_was_written_over(tmp_path):
    path = Path(shutil.copy(HERE / "listed_scanner_version_3.toml", tmp_path))
    shutil.copy(HERE / "listed_scanner_version_4.scanner.h5", path.with_suffix(".scanner.h5"))
    with pytest.raises(mt.InputError, match="another scanner's TOML"):
        mt.load_scanner(path)


class Ridge:
    def __init__(self, strength):
        self.strength = strength

    def gradient(self, image):
        return self.strength * image


def penalised_run(algorithm, strength, **options):
    scan, grid = mt.load(HERE / "scan_version_1.h5"), mt.ImageGrid((3, 4, 4), (20, 40, 40))
    scan = replace(scan, events=scan.events.replace(background=None))
    images = {"initial": np.ones(grid.shape), "support": np.arange(48).reshape(grid.shape) % 7}
    return mt.reconstruct(scan, algorithm, 5, grid=grid, prior=Ridge(strength), **images, **options)


@pytest.mark.parametrize(
    ("name", "algorithm"), [("checkpoint_version_1_with_prior.h5", "admm"), ("checkpoint_version_2.h5", "svrg")]
)
def test_a_checkpoint_with_a_prior_resumes_under_that_prior_alone(tmp_path, name, algorithm):
    options, seen = {"checkpoint": shutil.copy(HERE / name, tmp_path), "resume": True}, []
    with pytest.raises(mt.InputError, match="other prior"):
        penalised_run(algorithm, 20.0, **options)
    resumed = penalised_run(algorithm, 10.0, callback=lambda n, _: seen.append(n), **options)
    assert seen == [4, 5] and relative_error(resumed.image, penalised_run(algorithm, 10.0).image) < 1e-3


def test_a_version_3_checkpoint_resumes_with_its_subsets_and_version_2_settings_give_that_image(tmp_path):
    scan, seen = mt.load(HERE / "one_class_scan_version_2.h5"), []
    checkpoint = shutil.copy(HERE / "checkpoint_version_3.h5", tmp_path)
    resumed = mt.reconstruct(scan, checkpoint=checkpoint, resume=True, callback=lambda n, _: seen.append(n))
    saved = json.loads((HERE / "settings_version_2.json").read_text())["settings"]
    assert seen == [3] and all(resumed.settings[name] == saved[name] for name in ("subsets", "stop", "lesion"))
    keywords = {name: saved[name] for name in inspect.signature(mt.reconstruct).parameters if name in saved}
    again = mt.reconstruct(scan, **keywords | {"grid": mt.ImageGrid(**saved["grid"])})
    assert relative_error(resumed.image, again.image) < 1e-3
