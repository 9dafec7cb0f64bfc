"""Activity at and past the scanner's ends, judged by the image from the trues alone."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.corrections.scatter.beyond import End
from multitof.corrections.scatter.ghost import find_ghost
from multitof.simulation.photons import PhotonTransport
from multitof.simulation.simulate import coincidences
from tests.support import statistical

# The scanner ends at z = ±44 mm.
GRID, LONG = mt.ImageGrid((11, 34, 34), (8, 8, 8)), mt.ImageGrid((31, 36, 36), (8, 8, 8))


def disc(grid, radius_mm, half_length_mm=np.inf, at_mm=(0, 0, 0)):
    z, y, x = np.meshgrid(*grid.axes_mm(), indexing="ij")
    return (np.hypot(x - at_mm[0], y - at_mm[1]) < radius_mm) & (abs(z - at_mm[2]) < half_length_mm)


BODY = disc(LONG, 85)
WATER = mt.Image(0.0096 * BODY, LONG)


def errors(activity, *regions, seed=1):
    scanner = replace(mt.load_scanner("small"), energy_window_kev=(425, 650), energy_resolution=0.12)
    classes, transport = (
        [mt.TimingClass(mt.GaussianKernel(300), 1)],
        PhotonTransport(mt.Image(activity, LONG), WATER, scanner, True),
    )
    events, is_true, _ = coincidences(transport, scanner, classes, None, 120_000, np.random.SeedSequence(seed), False)
    raw = mt.Scan(events=events, classes=classes, scanner=scanner, grid=GRID, attenuation_per_mm=WATER)
    corrected, right = (
        mt.reconstruct(scan, "decomp-mlem", 10, check=False).image
        for scan in (mt.correct(raw), replace(raw, events=events[is_true]))
    )
    return [corrected[region].mean() / right[region].mean() - 1 for region in regions]


@pytest.mark.parametrize("side", [-1, 1])
def test_a_body_that_is_alike_along_z_goes_on_unchanged(side):
    end = End(WATER, mt.Image(np.ones(GRID.shape), GRID), side, 80)
    whole = end.continued(3.0 * disc(GRID, 85)).values + 3 * end.tissue.values
    assert side * end.tissue.grid.axes_mm()[0][::side] == pytest.approx(np.arange(48, 128, 8))
    assert whole[:, disc(GRID, 70)[0]] == pytest.approx(3, rel=0.01) and not whole[:, ~disc(GRID, 85)[0]].any()


@pytest.mark.parametrize("side", [-1, 1])
def test_only_what_an_end_cuts_goes_on_past_it(side):
    end, organ = End(WATER, mt.Image(np.ones(GRID.shape), GRID), side, 80), disc(GRID, 30, 30, (40, 0, 40 * side))
    outwards = end.continued(1.0 * organ).values[::side, 17, 22]
    assert outwards[0] > 0.9 and (np.diff(outwards) < 0).all()
    assert not end.continued(1.0 * organ[::-1]).values.any()


@pytest.mark.statistical
def test_an_organ_that_the_end_cuts_has_the_scatter_of_its_other_part():
    liver = disc(LONG, 45, 45, (-30, 0, -65))
    assert errors(BODY + 4.0 * liver, disc(GRID, 40, 13, (-30, 0, -32))) == pytest.approx([0], abs=0.02)


@pytest.mark.parametrize("at_mm", [statistical((0, 0, 84)), (35, -20, -84)])
@pytest.mark.slow
def test_the_scatter_of_a_bladder_past_the_end_is_taken_out(at_mm):
    """Left in, it raises the nearer planes by 30 to 45 %."""
    (x, y, z), end = at_mm, "high" if at_mm[2] > 0 else "low"
    near, far = (disc(GRID, 45, 9, (x, y, z * side / 3)) for side in (1, -1))
    with pytest.warns(mt.MultitofWarning, match=f"at the {end} end of z.*hot organ past that end"):
        found = errors(BODY + 60.0 * disc(LONG, 30, 24, at_mm), near, far)
    assert abs(found[0]) < 0.12 and abs(found[1]) < 0.04


@pytest.mark.parametrize(("radius_mm", "more"), [(30, 2.0), (18, 8.0)])
@pytest.mark.statistical
def test_real_activity_at_the_end_is_kept(radius_mm, more):
    organ = disc(LONG, radius_mm, radius_mm, (10, 0, 44))
    assert errors(BODY + more * organ, disc(GRID, 45, 9, (0, 0, 28))) == pytest.approx([0], abs=0.05)


def quick_image(shape_of, seed=0):
    """A noisy body of level 1 plus a shape, a sensitivity that falls towards both ends, and the shape's counts."""
    grid = mt.ImageGrid((14, 48, 48), (6, 6, 6))
    z, y, x = np.meshgrid(*grid.axes_mm(), indexing="ij")
    sensitivity = (42 - abs(z)) * (np.hypot(x, y) < 90)
    more = sensitivity * shape_of(z, np.hypot(x - 30, y + 20))
    counts = np.random.default_rng(seed).poisson(sensitivity + more)
    return mt.Image(counts / np.maximum(sensitivity, 1), grid), sensitivity, more.sum()


@pytest.mark.parametrize("side", [-1, 1])
def test_a_ghost_is_found_at_its_own_end_with_its_place_and_counts(side):
    image, sensitivity, counts = quick_image(lambda z, across: 8 * np.exp((side * z - 42) / 10 - across**2 / 800))
    ghost = find_ghost(image, sensitivity, side, 150)
    assert (ghost.x_mm, ghost.y_mm, ghost.sigma_mm) == pytest.approx((30, -20, 20), abs=2)
    assert ghost.counts == pytest.approx(counts, rel=0.1)
    assert find_ghost(image, sensitivity, -side, 150) is None


@pytest.mark.parametrize(
    "shape_of",
    [
        lambda z, across: 0 * z,
        lambda z, across: 5 * (across < 20),
        lambda z, across: 3 * (np.hypot(z - 42, across) < 28),
        lambda z, across: 3 * np.exp(-(np.hypot(z - 42, across) ** 2) / 800),
        lambda z, across: np.exp((z - 42) / 10),
    ],
    ids=["nothing", "a rod", "a ball", "a round blob", "whole planes"],
)
def test_other_shapes_are_no_ghost(shape_of):
    assert [find_ghost(*quick_image(shape_of, seed)[:2], 1, 150) for seed in range(2)] == [None, None]


@pytest.mark.parametrize("planes_seen", [0, 1, 14])
def test_an_empty_image_has_no_ghost(planes_seen):
    seen = np.ones((14, 9, 9)) * (np.arange(14) < planes_seen)[:, None, None]
    assert find_ghost(mt.Image(0 * seen, mt.ImageGrid(seen.shape, (6, 6, 6))), seen, -1, 150) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_a_grid_of_any_size_may_have_its_hottest_voxel_in_a_corner(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(20, (rng.integers(2, 15), *3 * rng.integers(2, 5, 2) + 1))
    counts[-1, -1, -1] *= 3
    ghost = find_ghost(mt.Image(counts, mt.ImageGrid(counts.shape, (6, 6, 6))), np.ones(counts.shape), 1, 150)
    assert ghost is None or 0 < ghost.counts < 0.1 * counts.sum()
