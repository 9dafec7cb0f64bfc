"""Activity at and past the scanner's ends, judged by the image from the trues alone."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.corrections.scatter.beyond import End, level_of_given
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


def scans(activity):
    """With all the prompts, and with the trues alone."""
    scanner = replace(mt.load_scanner("small"), energy_window_kev=(425, 650), energy_resolution=0.12)
    classes, transport = (
        [mt.TimingClass(mt.GaussianKernel(300), 1)],
        PhotonTransport(mt.Image(activity, LONG), WATER, scanner, True),
    )
    events, is_true, _ = coincidences(transport, scanner, classes, None, 120_000, np.random.SeedSequence(1), False)
    raw = mt.Scan(events=events, classes=classes, scanner=scanner, grid=GRID, attenuation_per_mm=WATER)
    return raw, replace(raw, events=events[is_true])


def errors(activity, *regions, correct=mt.correct):
    raw, trues = scans(activity)
    corrected, right = (mt.reconstruct(scan, "decomp-mlem", 10, check=False).image for scan in (correct(raw), trues))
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
def test_the_scatter_of_a_bladder_past_the_end_is_taken_out_given_its_image(cli, at_mm):
    """Left in, it raises the nearer planes by 30 to 45 %."""
    (x, y, z), activity = at_mm, BODY + 60.0 * disc(LONG, 30, 24, at_mm)
    near, far = (disc(GRID, 45, 9, (x, y, z * side / 3)) for side in (1, -1))

    def correct(raw):
        mt.save("raw.h5", raw)
        mt.save_image("whole.nii", mt.Image(1234 * activity, LONG))
        cli("correct", "raw.h5", "--beyond", "whole.nii", "--out", "x.h5")
        return mt.load("x.h5")

    found = errors(activity, near, far, correct=correct)
    assert abs(found[0]) < 0.1 and abs(found[1]) < 0.04


def test_a_given_image_takes_the_place_of_the_guess_as_far_as_it_reaches():
    next_bed = mt.Image(np.full((8, 36, 36), 5), mt.ImageGrid((8, 36, 36), (8, 8, 8), (0, 0, 44)))
    seen = mt.Image(np.ones(GRID.shape), GRID)
    end = End(WATER, seen, 1, 80, next_bed)
    assert end.given.values[:, 17, 17] == pytest.approx([5] * 4 + [0] * 6)
    assert (end.tissue.values[:, 17, 17] > 0).tolist() == [False] * 4 + [True] * 6
    assert level_of_given(next_bed, mt.Image(2 * seen.values, GRID), seen) == pytest.approx(2 / 5)


@pytest.mark.parametrize("z_mm", [64, 84])
def test_an_image_that_shows_too_little_in_view_to_be_scaled_is_refused(z_mm):
    organ, seen = mt.Image(disc(LONG, 20, 25, (0, 0, z_mm)), LONG), mt.Image(np.ones(GRID.shape), GRID)
    with pytest.raises(mt.InputError, match="next to none of the activity within the scanner"):
        level_of_given(organ, mt.Image(disc(GRID, 85), GRID), seen)


@pytest.mark.statistical
def test_an_organ_without_an_edge_that_rises_towards_the_end_is_kept():
    z, y, x = np.meshgrid(*LONG.axes_mm(), indexing="ij")
    organ = 3.4 * np.exp(-((x + 17) ** 2 + (y + 22) ** 2 + (z - 56) ** 2) / (2 * 19**2))
    assert errors(BODY * (1 + organ), disc(GRID, 45, 13, (-17, -22, 32))) == pytest.approx([0], abs=0.06)


@pytest.mark.parametrize(("radius_mm", "more"), [(30, 2.0), (18, 8.0)])
@pytest.mark.statistical
def test_real_activity_at_the_end_is_kept(radius_mm, more):
    organ = disc(LONG, radius_mm, radius_mm, (10, 0, 44))
    assert errors(BODY + more * organ, disc(GRID, 45, 9, (0, 0, 28))) == pytest.approx([0], abs=0.05)
