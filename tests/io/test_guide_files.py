from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import multitof as mt
from multitof.io.guide import guide_for
from tests import scenes

BLOB_LPS_MM, SHAPE = np.array([14.0, -9.0, 6.0]), (40, 36, 30)
STEPS_MM = Rotation.from_euler("xz", (25, 10), degrees=True).as_matrix() * (1.5, 2.0, 2.5)
CORNER_MM = -STEPS_MM @ np.divide(SHAPE, 2)


def oblique_blob():
    places_mm = np.moveaxis(np.indices(SHAPE), 0, -1) @ STEPS_MM.T + CORNER_MM
    return 1000 * np.exp(-np.square(places_mm - BLOB_LPS_MM).sum(axis=-1) / 50)


def write_nifti(path):
    affine = np.vstack([np.column_stack([STEPS_MM, CORNER_MM]) * [[-1], [-1], [1]], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(oblique_blob(), affine), path := path / "t1.nii.gz")
    return path


def write_dicom(path):
    pydicom = pytest.importorskip("pydicom")
    for index, plane in enumerate(oblique_blob().T):
        data = pydicom.Dataset()
        data.SOPClassUID, data.SOPInstanceUID = pydicom.uid.MRImageStorage, pydicom.uid.generate_uid()
        data.Modality, data.PixelSpacing = "MR", [2.0, 1.5]
        data.ImageOrientationPatient = (STEPS_MM[:, :2] / (1.5, 2.0)).T.ravel().round(6).tolist()
        data.ImagePositionPatient = (CORNER_MM + index * STEPS_MM[:, 2]).round(4).tolist()
        data.set_pixel_data(plane.round().astype(np.uint16, order="C"), "MONOCHROME2", 16)
        data.save_as(path / f"{99 - index}.dcm", enforce_file_format=True)
    return path


def write_metaimage(path):
    itk = pytest.importorskip("SimpleITK")
    image = itk.GetImageFromArray(oblique_blob().T)
    image.SetSpacing((1.5, 2.0, 2.5))
    image.SetOrigin(CORNER_MM)
    image.SetDirection((STEPS_MM / (1.5, 2.0, 2.5)).ravel())
    itk.WriteImage(image, str(path := path / "t1.mha"))
    return path


@pytest.mark.parametrize("write", [write_nifti, write_dicom, write_metaimage])
@pytest.mark.parametrize(
    ("position", "blob_mm"),
    [("HFS", (14, -9, -6)), ("HFP", (-14, 9, -6)), ("FFS", (-14, -9, 6)), ("FFP", (14, 9, 6)), ("GATE", (14, -9, 6))],
)
def test_an_oblique_image_lands_in_its_place_in_every_format_and_position(write, position, blob_mm, tmp_path):
    path, grid = write(tmp_path), replace(scenes.GRID, patient_position=position)
    for image in (
        guide_for(path, grid),
        mt.load_image(path, patient_position=position),
        guide_for(mt.load_image(path), grid),
    ):
        assert scenes.centre_of_mass_mm(image.values, image.grid) == pytest.approx(blob_mm, abs=0.1)


@pytest.mark.parametrize("degrees", [0.1, 10, 45])
def test_a_tilted_map_keeps_its_matter_and_gains_none(tmp_path, degrees):
    steps_mm = Rotation.from_euler("x", degrees, degrees=True).as_matrix() * (2, 2, 5)
    water = nibabel.Nifti1Image(np.full((20, 30, 12), 0.096), nibabel.affines.from_matvec(steps_mm, (5, 6, 7)))
    nibabel.save(water, tmp_path / "mu.nii")
    image = mt.load_attenuation(tmp_path / "mu.nii")
    assert image.values.sum() * np.prod(image.grid.voxel_size) == pytest.approx(0.0096 * 40 * 60 * 60, rel=0.01)


def test_interfile_that_names_another_position_is_turned_like_dicom(tmp_path):
    grid = mt.ImageGrid((1, 1, 1), (2, 2, 2), (-14, -9, 6), "FFS")
    mt.save_image(path := tmp_path / "a.hv", mt.Image(np.ones(grid.shape), grid))
    with pytest.warns(mt.MultitofWarning, match="turned to match"):
        assert mt.load_image(path, patient_position="HFP").grid.centre_mm == (-14, 9, -6)
    assert mt.load_image(path, patient_position="HFS").grid == grid


@pytest.mark.parametrize(
    ("values", "x_mm", "message"),
    [
        (np.ones((4, 4, 4)), 500, "does not overlap the image"),
        (np.full((4, 4, 4), np.nan), 0, "must be finite"),
        (np.ones((4, 4, 4, 2)), 0, "one volume is needed"),
    ],
)
def test_a_guide_that_cannot_serve_is_refused_by_name(cli, tmp_path, values, x_mm, message):
    mt.save("scan.h5", scenes.scan())
    nibabel.save(nibabel.Nifti1Image(values, nibabel.affines.from_matvec(np.eye(3), (x_mm, 5, 5))), "t1.nii")
    told = cli("reconstruct", "scan.h5", "--self-tune", "--guide", "t1.nii", "--out", "x.nii", status=1)
    assert "t1.nii: " in told and message in told and not (tmp_path / "x.nii").exists()
