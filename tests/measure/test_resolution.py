"""The widths of drawn point sources."""

import numpy as np
import pytest

import multitof as mt
from multitof.measure import resolution
from tests.measure.drawn import body, finished, own_axes

GRID = mt.ImageGrid((50, 150, 160), (1.1, 0.8, 0.75))
FWHMS_MM = (5.5, 4.0, 4.6)
FWTM_PER_FWHM = np.sqrt(np.log(10) / np.log(2))


def gaussian(place_mm, grid=GRID):
    """With `FWHMS_MM` along its radius, across that, and along z."""
    axes = own_axes(grid, (np.degrees(np.arctan2(place_mm[1], place_mm[0])), 0, 0), place_mm)
    return 0.5 ** sum((2 * axis / fwhm_mm) ** 2 for axis, fwhm_mm in zip(axes, FWHMS_MM, strict=True))


@pytest.mark.parametrize("background", [0, 0.05])
def test_gaussians_on_and_off_the_axes_have_their_widths(background):
    places_mm = [(0, 10.2, 0.3), (-30.1, 0, -8), (30, -35.3, 9)]
    values = background + sum(height * gaussian(at) for height, at in zip((1, 0.3, 0.6), places_mm, strict=True))
    found = resolution(finished(values, GRID, noise=0.003), "fbp")
    assert np.column_stack([found["x_mm"], found["y_mm"], found["z_mm"]]) == pytest.approx(np.array(places_mm), abs=0.1)
    for direction, fwhm_mm in zip(("radial", "tangential", "axial"), FWHMS_MM, strict=True):
        assert found[f"{direction}_fwhm_mm"] == pytest.approx([fwhm_mm] * 3, rel=0.02)
        assert found[f"{direction}_fwtm_mm"] == pytest.approx([fwhm_mm * FWTM_PER_FWHM] * 3, rel=0.03)


def test_a_source_between_voxels_counts_once_and_coarse_voxels_are_named():
    grid = mt.ImageGrid((20, 40, 40), (2, 2, 2))
    with pytest.warns(mt.MultitofWarning, match="NEMA asks for 3"):
        assert resolution(mt.Image(gaussian((10, 0, 0), grid), grid))["x_mm"] == pytest.approx([10])


def test_an_origin_at_the_corner_is_not_taken_for_the_axis():
    middle_mm = tuple(-np.array(GRID.first_voxel_mm))
    image = mt.Image(gaussian((0, 30, 0)), mt.ImageGrid(GRID.shape, GRID.voxel_size, middle_mm))
    with pytest.warns(mt.MultitofWarning, match="origin is at its corner"):
        assert resolution(image)["radial_fwhm_mm"] == pytest.approx([5.5], rel=0.02)


def test_a_source_that_the_edge_cuts_is_left_out():
    with pytest.warns(mt.MultitofWarning, match=r"left out, such as that at \(0, 30, 25\) mm: .* edge"):
        assert len(resolution(mt.Image(gaussian((0, 10, 0)) + gaussian((0, 30, 24.5)) / 2, GRID))["x_mm"]) == 1


@pytest.mark.parametrize(
    "make",
    [
        lambda: finished(np.ones(GRID.shape), GRID, noise=0.5),
        lambda: mt.Image(np.zeros(GRID.shape), GRID),
        lambda: mt.Image(np.broadcast_to(gaussian((0, 10, 0))[25], GRID.shape), GRID),
        lambda: mt.Image(gaussian((0, 30, 0)) + 0.9 * gaussian((7, 30, 0)), GRID),
        lambda: finished(body(grid := mt.ImageGrid((30, 80, 80), (4, 4, 4))), grid, blur_mm=6, noise=0.2),
    ],
    ids=["noise", "nothing", "a line", "two that touch", "spheres"],
)
def test_what_is_no_point_source_is_refused(make):
    with pytest.raises(mt.InputError, match="is no point source"):
        resolution(make())
