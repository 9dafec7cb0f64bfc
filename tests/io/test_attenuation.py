from pathlib import Path

import numpy as np
import pytest

import multitof as mt

# Padding, noisy air, lung, water and bone.
HOUNSFIELD = np.array([-3024, -990, -700, 0, 1000])


@pytest.mark.parametrize(("kvp", "bone_per_cm"), [(80, 0.1373), (120, 0.1493), (140, 0.1540)])
def test_a_nifti_ct_follows_the_bilinear_rule(tmp_path, kvp, bone_per_cm):
    mt.save_image(
        path := tmp_path / "ct.nii", mt.Image(HOUNSFIELD.reshape(1, 1, 5), mt.ImageGrid((1, 1, 5), (2, 2, 2)))
    )
    image = mt.load_attenuation(path, "HU", kvp=kvp, centre_mm=(1, 2, 3))
    assert 10 * image.values.ravel() == pytest.approx([0, 0, 0.0288, 0.096, bone_per_cm], abs=1e-4)
    assert image.grid.centre_mm == (1, 2, 3)
    with pytest.raises(mt.InputError, match="--attenuation-unit HU"):
        mt.load_attenuation(path)


def write_series(folder, position, heights_mm=(10, 4, 7)):
    """Water, with bone at the patient's (left, back, head) = (−6, 22, 10) mm."""
    pydicom = pytest.importorskip("pydicom")
    for name, z_mm in zip("abc", heights_mm, strict=True):
        data, stored = pydicom.Dataset(), np.full((3, 4), 1024, np.uint16)
        stored[1, 2] += 1000 * (z_mm == 10)
        data.SOPClassUID, data.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
        data.set_pixel_data(stored, "MONOCHROME2", 16)
        data.update({"Modality": "CT", "KVP": 140, "PatientPosition": position, "PixelSpacing": [2, 5]})
        data.update({"ImagePositionPatient": [-16, 20, z_mm], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
        data.update({"RescaleSlope": 1, "RescaleIntercept": -1024})
        data.save_as(folder / name, enforce_file_format=True)
    Path(folder, "notes.txt").write_text("not a slice")


@pytest.mark.parametrize(
    ("position", "bone_mm"), [("HFS", (-6, 22, -10)), ("FFS", (6, 22, 10)), ("HFP", (6, -22, -10))]
)
def test_a_dicom_series_lands_on_the_scanners_axes(tmp_path, position, bone_mm):
    write_series(tmp_path, position)
    image = mt.load_attenuation(tmp_path)
    index = np.unravel_index(image.values.argmax(), image.grid.shape)
    assert [axis[i] for axis, i in zip(image.grid.axes_mm(), index, strict=True)][::-1] == pytest.approx(bone_mm)
    assert image.grid.voxel_size == (3, 2, 5) and image.values.max() == pytest.approx(0.0154, abs=1e-5)


def test_a_missing_slice_is_refused(tmp_path):
    write_series(tmp_path, "HFS", (10, 1, 7))
    with pytest.raises(mt.InputError, match="not evenly spaced"):
        mt.load_attenuation(tmp_path)


@pytest.mark.parametrize("name", ["693_UNCR.dcm", "CT_small.dcm"])
def test_real_slices_have_soft_tissue_near_water(shared, name):
    pytest.importorskip("pydicom")
    values = mt.load_attenuation(shared / "samples" / "dicom" / name).values
    assert np.median(values[values > 0.005]) == pytest.approx(0.0098, abs=0.0004)
