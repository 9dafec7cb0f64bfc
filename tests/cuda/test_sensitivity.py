"""The efficiencies and the sensitivity image on the device, against the CPU's."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.geometry.pairs import pair_efficiencies
from multitof.projectors import sensitivity
from multitof.projectors.backend import Backend
from multitof.projectors.cuda import all_lines
from multitof.projectors.cuda.efficiencies import efficiencies_on
from multitof.support.arrays import to_numpy
from tests import scenes

RINGS = mt.ModuleLayout(90.0, 12, (6, 8), (5.0, 5.0), (5.0, 5.0), (7.0,), 3, rotation_deg=1.0)
LAYOUTS = {
    "rings": RINGS,
    "staggered": replace(RINGS, side_offsets_mm=(-3.0, 4.0), max_ring_difference=7),
    "layers": replace(RINGS, crystals_per_module=(3, 8), crystal_depth_mm=(8.0, 10.0), crystal_material="BGO"),
    "panels": mt.ModuleLayout(60.0, 2, (12, 32), (5.0, 5.0), (5.0, 5.0)),
}


def uneven(layout):
    return mt.Scanner.from_layout(
        layout, np.random.default_rng(0).uniform(0.8, 1.2, layout.rings * layout.crystals_per_ring)
    )


def with_tables():
    """Two energy bins and two types of module, with a table for each pair of modules."""
    rng, plain = np.random.default_rng(0), scenes.scanner()
    modules, elements = len(plain.module_pairs), np.bincount(plain.module).max()
    numbers = np.add.outer(np.arange(modules), np.arange(modules)) % 3
    return mt.Scanner(
        positions_mm=plain.positions_mm,
        efficiencies=rng.random((plain.crystals, 2)),
        module=plain.module,
        module_pairs=np.where(plain.module_pairs < 0, -1, numbers),
        pair_tables=rng.random((3, elements, 2, elements, 2)),
        module_type=np.arange(modules) % 2,
    )


def normalised():
    return replace(uneven(RINGS), radial_factors=np.array([1, 1.3, 0.8, 1.1]), oblique_factors=np.array([1, 0.7, 0.9]))


@pytest.mark.parametrize(
    ("make", "kinds"),
    [
        *(pytest.param(lambda own=layout: uneven(own), None, id=name) for name, layout in LAYOUTS.items()),
        (normalised, None),
        (with_tables, None),
        (with_tables, ((0, 3), (1, 1))),
    ],
)
def test_the_efficiencies_are_the_cpus(device, make, kinds):
    scanner = make()
    pairs = np.random.default_rng(0).integers(scanner.crystals, size=(20_000, 2), dtype=np.int32)
    expected = pair_efficiencies(scanner, pairs, kinds)
    assert 0.1 < np.mean(expected > 0) < 0.95
    actual = efficiencies_on(device, scanner, kinds)(device.xp.asarray(pairs))
    np.testing.assert_allclose(to_numpy(actual), expected, rtol=1e-4)


@pytest.mark.parametrize("is_sampled", [False, True])
@pytest.mark.parametrize(
    ("layout", "window_mm", "has_map"),
    [("rings", (-30, 50), True), ("staggered", None, True), ("layers", None, True), ("panels", None, False)],
)
def test_the_image_is_the_cpus(on_both, monkeypatch, layout, window_mm, has_map, is_sampled):
    grid, map_grid = (
        mt.ImageGrid((11, 16, 18), (5.2, 5.5, 5), (3, -2, 1)),
        mt.ImageGrid((7, 12, 9), (6, 5, 7), (8, 0, -4)),
    )
    attenuation = (
        mt.Image(np.random.default_rng(0).uniform(0.005, 0.015, map_grid.shape), map_grid) if has_map else None
    )
    timing = mt.TimingClass(mt.GaussianKernel(200), tof_window_mm=window_mm)
    monkeypatch.setattr(sensitivity, "_MIN_SAMPLED_PAIRS", 0)
    monkeypatch.setattr(all_lines, "_PAIRS_PER_CHUNK", 300_000)

    def image(device):
        model = uneven(LAYOUTS[layout]), grid, attenuation, timing
        return sensitivity.sensitivity_image(*model, exact=not is_sampled, backend=Backend.choose(None, device))

    ours, cpu = on_both(image)
    np.testing.assert_allclose(ours, cpu, rtol=1e-4, atol=1e-5 * cpu.max())
