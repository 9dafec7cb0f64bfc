"""Activity at and past the scanner's ends, judged by the image from the trues alone."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.corrections.scatter.beyond import End
from multitof.simulation.photons import PhotonTransport
from multitof.simulation.simulate import coincidences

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


@pytest.mark.slow
def test_an_organ_that_the_end_cuts_has_the_scatter_of_its_other_part():
    liver = disc(LONG, 45, 45, (-30, 0, -65))
    assert errors(BODY + 4.0 * liver, disc(GRID, 40, 13, (-30, 0, -32))) == pytest.approx([0], abs=0.02)
