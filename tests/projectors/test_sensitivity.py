from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import multitof as mt
from multitof.projectors import sensitivity
from multitof.projectors.sensitivity import sensitivity_image
from tests import dense, scenes
from tests.support import relative_error

GRID = mt.ImageGrid((3, 7, 7), (7, 9, 9))
LAYOUT = mt.ModuleLayout(60.0, 8, (2, 4), (7.0, 11.0), (6.0, 10.0), (), 2, rotation_deg=3.0)


@pytest.mark.parametrize("window_mm", [None, (-20, 35)])
def test_is_the_sum_over_every_valid_pair_even_where_the_window_cuts_the_kernel(window_mm):
    rng = np.random.default_rng(0)
    efficiencies = rng.uniform(0.5, 1.5, 64)
    scanner = mt.Scanner.from_layout(LAYOUT, efficiencies)
    attenuation = mt.Image(rng.uniform(0.005, 0.015, (2, 5, 6)), mt.ImageGrid((2, 5, 6), (9, 10, 11), (3, 0, 1)))
    timing = mt.TimingClass(mt.GaussianKernel(300, 40), tof_window_mm=window_mm)

    side = np.arange(64) % 32 // 4
    i, j = np.nonzero(np.triu(np.isin((side[:, None] - side) % 8, range(2, 7))))
    start, end = np.float64(scanner.positions_mm[i]), np.float64(scanner.positions_mm[j])
    normal = np.column_stack([np.cos(a := np.radians(3 + 45 * side)), np.sin(a), 0 * a])
    length = np.linalg.norm(end - start, axis=1)
    cosines = [np.abs(np.sum((end - start) * normal[k], axis=1)) / length for k in (i, j)]
    m = efficiencies[i] * efficiencies[j] * 60.0**2 * cosines[0] * cosines[1] / (2 * np.pi * length**2)
    m *= np.exp(-dense.joseph_matrix(attenuation.grid, start, end) @ attenuation.values.ravel())

    def in_window(minus_position):
        low, high = (
            ndtr((edge + minus_position - timing.kernel.shift_mm) / timing.kernel.sigma_mm) for edge in window_mm
        )
        return high - low

    expected = m @ dense.joseph_matrix(GRID, start, end, np.zeros(len(m)), window_mm and in_window)
    assert relative_error(sensitivity_image(scanner, GRID, attenuation, timing).ravel(), expected) < 1e-3


def test_sampling_ring_differences_stays_close_to_the_full_sum(monkeypatch):
    scanner = mt.Scanner.from_layout(mt.ModuleLayout(90.0, 12, (16, 8), (5.0, 5.0), (5.0, 5.0), (10.0,), 3))
    grid = mt.ImageGrid((34, 20, 20), (5, 5, 5))
    monkeypatch.setattr(sensitivity, "_MIN_SAMPLED_PAIRS", 800_000)
    assert 0 < relative_error(sensitivity_image(scanner, grid), sensitivity_image(scanner, grid, exact=True)) < 0.005


def test_the_cache_is_used_keyed_by_content_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path))
    first = sensitivity_image(scenes.scanner(), GRID)
    (entry,) = tmp_path.iterdir()
    written = entry.stat().st_ino
    np.testing.assert_array_equal(sensitivity_image(replace(scenes.scanner()), GRID), first)
    assert entry.stat().st_ino == written

    entry.write_bytes(entry.read_bytes()[:300] + bytes(50) + entry.read_bytes()[350:])
    np.testing.assert_array_equal(sensitivity_image(scenes.scanner(), GRID), first)
    doubled = replace(scenes.scanner(), efficiencies=2 * scenes.scanner().efficiencies)
    np.testing.assert_allclose(sensitivity_image(doubled, GRID), 4 * first, rtol=1e-5)


def test_a_cache_that_cannot_be_written_only_warns(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path / "file" / "cache"))
    with pytest.warns(mt.MultitofWarning, match="not cached"):
        assert sensitivity_image(scenes.scanner(), GRID).all()


def test_a_second_map_reuses_the_lines_that_pass_it_by(tmp_path, monkeypatch):
    monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path))
    scanner, grid = mt.Scanner.from_layout(LAYOUT), mt.ImageGrid((2, 3, 3), (9, 6, 6), (4, -3, 0))
    maps = [mt.Image(np.full(grid.shape, per_mm), grid) for per_mm in (0.01, 0.05)]
    parted = [sensitivity_image(scanner, GRID, attenuation) for attenuation in maps]
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setenv("MULTITOF_CACHE", str(tmp_path / "whole"))
    monkeypatch.setattr(sensitivity, "_MAX_REACH_SHARE", 0)
    for image, attenuation in zip(parted, maps, strict=True):
        assert relative_error(image, sensitivity_image(scanner, GRID, attenuation)) < 1e-6
