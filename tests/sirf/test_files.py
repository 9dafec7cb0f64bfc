"""Real STIR reads what we write, and we read what it writes."""

import nibabel
import numpy as np
import pytest

import multitof as mt
from multitof.io.interfile.sinogram import open_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from tests import scenes
from tests.support import require_framework

STIR = require_framework("sirf.STIR")

from multitof.sirf.containers import grid_of, header_kernel, layout_of  # noqa: E402


@pytest.mark.parametrize(
    "grid", [mt.ImageGrid((3, 4, 5), (2, 3, 4)), mt.ImageGrid((4, 7, 6), (3.221, 3, 3), (10, -20, 5))]
)
def test_images_keep_their_values_and_place(stir, grid):
    image = mt.Image(np.random.default_rng(0).random(grid.shape), grid)
    mt.save_image("ours é.hv", image)
    theirs = STIR.ImageData("ours é.hv")
    np.testing.assert_array_equal(theirs.as_array(), image.values)
    assert grid_of(theirs).matches(grid)
    theirs.write("theirs.hv")
    np.testing.assert_array_equal(mt.load_image("theirs.hv").values, image.values)
    assert mt.load_image("theirs.hv").grid.matches(grid)


def test_nifti_axes_point_where_stir_says_the_patient_is(stir):
    image = mt.Image(np.ones((3, 4, 5)), mt.ImageGrid((3, 4, 5), (2, 3, 4), (7, 8, 9)))
    mt.save_image("image.hv", image)
    mt.save_image("image.nii", image)
    lps = STIR.ImageData("image.hv").transf_matrix()
    np.testing.assert_allclose((np.diag([-1, -1, 1, 1]) @ lps)[:, :3], nibabel.load("image.nii").affine[:, :3])


def assert_same(path):
    theirs, ours = STIR.AcquisitionData(str(path)), open_sinogram(path)
    np.testing.assert_array_equal(theirs.as_array(), ours.to_array())
    ours.layout.check_matches(layout_of(theirs))
    return theirs


def test_sinograms_from_project_and_convert_keep_their_values_and_geometry(stir, cli, tmp_path):
    mt.save("scan.h5", scenes.scan())
    mt.save_image("truth.nii", scenes.phantom().activity)
    cli("project", "truth.nii", "--template", "slow", "--ctr", "123", "--out", "y.hs")
    cli("convert", "scan.h5", "--out", "z.hs")
    assert header_kernel(assert_same("y.hs")).fwhm_ps == 123
    for name in ("z_fast", "z_slow", "z_mult_factors"):
        assert_same(f"{name}.hs").write("again.hs")
        assert_same("again.hs")


@pytest.mark.parametrize("name", ["fast.hs", "slow.hs"])
def test_the_templates_give_stirs_default_image(stir, name):
    template = STIR.AcquisitionData(str(mt.template_path(name)))
    assert grid_of(template.create_uniform_image()).matches(
        SinogramHeader.read(mt.template_path(name)).layout.default_grid()
    )
