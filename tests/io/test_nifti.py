import gzip
import itertools

import nibabel
import numpy as np
import pytest

import multitof as mt
from multitof.io.nifti import write_nifti

IMAGE = mt.Image(np.arange(60).reshape(3, 4, 5), mt.ImageGrid((3, 4, 5), (3.221, 3, 4), (10, -20, 5)))


@pytest.fixture
def path(tmp_path):
    mt.save_image(path := tmp_path / "é 1.nii.gz", IMAGE)
    return path


def test_a_voxel_has_its_position_in_ras(path):
    volume = nibabel.load(path)
    index = np.argwhere(volume.get_fdata() == IMAGE.values[2, 1, 4])[0]
    assert nibabel.affines.apply_affine(volume.affine, index) == pytest.approx([-18, 21.5, -8.221])


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_any_axis_orientation_gives_the_same_image(path, tmp_path, axes):
    for flips in itertools.product((1, -1), repeat=3):
        nibabel.save(nibabel.load(path).as_reoriented(np.column_stack([axes, flips])), tmp_path / "turned.nii")
        image = mt.load_image(tmp_path / "turned.nii")
        np.testing.assert_array_equal(image.values, IMAGE.values)
        assert image.grid.matches(IMAGE.grid)


def test_metres_scaled_integers_and_a_fourth_axis_of_one(tmp_path):
    volume = nibabel.Nifti1Image(np.full((2, 2, 2, 1), 0.5), np.diag([0.002, 0.003, 0.004, 1]), dtype=np.int16)
    volume.header.set_xyzt_units("meter")
    nibabel.save(volume, tmp_path / "a.nii")
    image = mt.load_image(tmp_path / "a.nii")
    assert image.grid.voxel_size == pytest.approx((4, 3, 2)) and (image.values == 0.5).all()


@pytest.mark.parametrize(
    ("values", "affine", "cause"),
    [
        (np.ones((2, 2, 2, 3)), np.eye(4).tolist(), "one volume"),
        (np.full((2, 2, 2), np.nan), np.eye(4).tolist(), "must be finite"),
        (np.ones((2, 2, 2)), None, "has no axes"),
        (np.ones((2, 2, 2)), [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], "has no axes"),
    ],
)
def test_unusable_volumes_are_refused(tmp_path, values, affine, cause):
    nibabel.save(nibabel.Nifti1Image(values, affine and np.array(affine)), tmp_path / "a.nii")
    with pytest.raises(mt.InputError, match=f"a.nii: .*{cause}"):
        mt.load_image(tmp_path / "a.nii")


def test_truncated_and_absurd_files_are_refused(tmp_path):
    mt.save_image(path := tmp_path / "a.nii", IMAGE)
    whole = path.read_bytes()
    for content, cause in ((whole[:400], "cannot be read"), (whole[:42] + b"\xff\x7f" * 3 + whole[48:], "limit")):
        path.write_bytes(content)
        with pytest.raises(mt.InputError, match=cause):
            mt.load_image(path)


def test_a_changed_byte_in_zipped_voxels_is_refused(tmp_path):
    mt.save_image(path := tmp_path / "a.nii.gz", mt.Image(np.ones((30, 30, 30)), mt.ImageGrid((30, 30, 30), (1, 1, 1))))
    content = bytearray(gzip.compress(gzip.decompress(path.read_bytes()), compresslevel=0))
    content[-100] ^= 1
    path.write_bytes(content)
    with pytest.raises(mt.InputError, match=r"a.nii.gz: .*CRC"):
        mt.load_image(path)


@pytest.mark.parametrize(
    ("frames_s", "step_s"),
    [
        ([(30, 90)], 60),
        ([(30, 90), (90, 150), (150, 210)], 60),
        ([(30, 40), (130, 140)], 100),
        ([(30, 40), (40, 90)], 0),
    ],
)
def test_frames_have_their_start_and_any_even_step(tmp_path, frames_s, step_s):
    write_nifti(tmp_path / "a.nii", np.stack([IMAGE.values] * len(frames_s)), IMAGE.grid, frames_s)
    header = nibabel.load(tmp_path / "a.nii").header
    assert (header["toffset"], header.get_zooms()[3], header.get_xyzt_units()[1]) == (30, step_s, "sec")
