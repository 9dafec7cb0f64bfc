from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import multitof as mt
from multitof.projectors import all_lines, sensitivity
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


RINGS = mt.ModuleLayout(90.0, 12, (12, 8), (5.0, 5.0), (5.0, 5.0), (7.0,), 3)


@pytest.mark.parametrize(
    ("layout", "window_mm"),
    [
        (RINGS, None),
        (RINGS, (-30, 50)),
        (replace(RINGS, side_offsets_mm=(-3.0, 4.0), max_ring_difference=15), None),
        (replace(RINGS, crystals_per_module=(8, 8), crystal_depth_mm=(8.0, 10.0), crystal_material="BGO"), None),
        (mt.ModuleLayout(60.0, 2, (24, 32), (5.0, 5.0), (5.0, 5.0)), None),
    ],
    ids=["rings", "window", "staggered", "layers", "panels"],
)
def test_sampled_sheets_stay_close_to_the_full_sum_with_uneven_crystals(monkeypatch, layout, window_mm):
    crystals = layout.rings * layout.crystals_per_ring
    scanner = mt.Scanner.from_layout(layout, np.random.default_rng(0).uniform(0.8, 1.2, crystals))
    grid = mt.ImageGrid((15, 16, 18), (5.2, 5.5, 5), (3, -2, 1))
    z, y, x = np.ix_(*grid.axes_mm())
    attenuation = mt.Image(0.0096 * ((np.hypot(x - 8, y) < 35) & (z < 20)), grid)
    timing = mt.TimingClass(mt.GaussianKernel(200), tof_window_mm=window_mm)
    monkeypatch.setattr(sensitivity, "_MIN_SAMPLED_PAIRS", 0)
    full = sensitivity_image(scanner, grid, attenuation, timing, exact=True)
    in_three = sensitivity_image(scanner, grid, attenuation, timing, add_shares=lambda w: w(0, 3) + w(1, 3) + w(2, 3))
    assert 0 < np.abs(in_three / full - 1)[attenuation.values > 0].max() < 0.01


def test_over_all_phases_each_pair_of_rings_counts_once():
    counts, phases = np.zeros((20, 20)), (np.arange(2520) + 0.5) / 2520
    for rings, weights in (all_lines._ring_pairs(20, 13, 4, phase) for phase in phases):
        np.add.at(counts, tuple(rings), weights / len(phases))
    np.testing.assert_allclose(counts, np.abs(np.subtract.outer(range(20), range(20))) <= 13, atol=0.005)


def test_crystals_that_are_not_stacked_are_summed_in_full(monkeypatch):
    monkeypatch.setattr(sensitivity, "_MIN_SAMPLED_PAIRS", 0)
    own = scenes.scanner()
    scanner = replace(own, layout=None, positions_mm=own.positions_mm * (1 + own.positions_mm[:, 2:] / 500))
    np.testing.assert_array_equal(sensitivity_image(scanner, GRID), sensitivity_image(scanner, GRID, exact=True))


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
