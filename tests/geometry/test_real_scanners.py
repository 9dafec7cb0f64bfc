"""Deep crystals and irregular layouts, against closed forms and the simulator."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.geometry.pairs import pair_efficiencies, partner_sums
from multitof.physics.materials import MATERIALS
from multitof.projectors.sensitivity import sensitivity_image
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes

DEEP = {"crystal_depth_mm": 15, "crystal_material": "BGO"}
LAYOUTS = {
    "deep": DEEP,
    "layers": {"crystal_depth_mm": (5, 12), "crystal_material": ("LYSO", 0.05)},
    "gaps and staggered": DEEP
    | {"crystals_per_module": (4, 3), "transaxial_gaps_mm": (9,), "side_offsets_mm": (-4, 5)},
    "ring difference": {"max_ring_difference": 3},
    "panels": DEEP | {"sides": 2, "min_side_separation": 1, "crystals_per_module": (6, 24), "radius_mm": 60},
}


def scanner_of(name):
    return mt.Scanner.from_layout(replace(scenes.LAYOUT, **LAYOUTS[name]))


@pytest.mark.statistical
def test_the_middle_of_a_wide_block_absorbs_like_a_slab():
    layout = mt.ModuleLayout(60, 2, (41, 41), (3, 3), (3, 3), **DEEP)
    scanner, per_mm = mt.Scanner.from_layout(layout), sum(MATERIALS["BGO"])
    depth_mm = 1 / per_mm - 15 / np.expm1(15 * per_mm)
    assert scanner.positions_mm[0, 0] == pytest.approx(60 + depth_mm)
    for step in (0, 5, 12):
        pair = np.int32([[(20 + step) * 82 + 20 + step, (20 - step) * 82 + 61]])
        along = np.subtract(*scanner.positions_mm[pair[0]])
        cosine = abs(along[0]) / np.linalg.norm(along)
        expected = (9 * cosine * -np.expm1(-15 * per_mm / cosine)) ** 2 / (2 * np.pi * along @ along)
        assert pair_efficiencies(scanner, pair)[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_sensitivity_predicts_the_simulators_counts(name):
    scanner = scanner_of(name)
    for centre_mm in ((0, 0, 0), (25, -25, 6)):
        activity = ball_share(scenes.GRID, centre_mm, 20)
        scan = simulate(Phantom(mt.Image(activity, scenes.GRID)), scanner, scenes.classes(), events=40_000)
        assert (pair_efficiencies(scanner, scan.events.crystals) > 0).all()
        expected = scan.calibration * np.sum(activity * sensitivity_image(scanner, scenes.GRID))
        assert expected == pytest.approx(40_000, rel=0.04)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_scanner_survives_the_scan_file_and_its_partner_sums_are_right(name, tmp_path):
    scanner = replace(scanner_of(name), energy_window_kev=(400, 600), energy_resolution=0.1)
    mt.save(tmp_path / "s.h5", simulate(scenes.point(), scanner, scenes.classes(), events=10))
    stored = mt.load(tmp_path / "s.h5").scanner
    assert (stored.layout, stored.energy_window_kev, stored.energy_resolution) == (scanner.layout, (400, 600), 0.1)
    pairs = np.int32(np.column_stack([np.full(scanner.crystals, 100), np.arange(scanner.crystals)]))
    assert (pair_efficiencies(stored, pairs) == (efficiencies := pair_efficiencies(scanner, pairs))).all()
    assert partner_sums(scanner, np.arange(scanner.crystals))[100] == np.flatnonzero(efficiencies).sum()


def test_points_go_to_the_layer_that_they_are_in():
    scanner = scanner_of("layers")
    boxes = scanner.boxes
    for share in (0.02, 0.98):
        points_mm = boxes.fronts_mm + boxes.normals * boxes.sizes_mm[:, 2:] * share
        assert (scanner.nearest_crystals(points_mm) == np.arange(scanner.crystals)).all()


def test_a_list_of_crystals_equals_the_polygon_that_it_lists(tmp_path):
    polygon = mt.Scanner.from_layout(replace(scenes.LAYOUT, sides=6, radius_mm=50, min_side_separation=1, **DEEP))
    rows = np.hstack([polygon.boxes.fronts_mm, -polygon.boxes.normals])
    np.savetxt(tmp_path / "crystals.csv", rows, delimiter=",", header="x,y,z,nx,ny,nz")
    text = (
        'crystals_file = "crystals.csv"\ncrystal_size_mm = [5.5, 5.5]\ncrystal_depth_mm = 15\ncrystal_material = "bgo"'
    )
    Path(tmp_path, "s.toml").write_text(text)
    pairs = np.random.default_rng(0).integers(polygon.crystals, size=(3000, 2), dtype=np.int32)
    listed = pair_efficiencies(mt.load_scanner(tmp_path / "s.toml"), pairs)
    np.testing.assert_allclose(listed, pair_efficiencies(polygon, pairs), rtol=0.01)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("crystal_depth_mm = 20", "needs crystal_material"),
        ('crystal_material = "BOG"', "must be one of BGO"),
        ("energy_window_kev = [0.425, 0.65]", "in keV"),
        ("energy_resolution = 12", "such as 0.12"),
        ("side_offsets_mm = [1, 2, 3]", "do not go into 16 sides"),
        ('crystals_file = "c.csv"', "does not go with crystals_file"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, line, cause):
    (path := tmp_path / "s.toml").write_text(mt.template_path("small_scanner.toml").read_text() + line)
    with pytest.raises(mt.InputError, match=cause):
        mt.load_scanner(path)
