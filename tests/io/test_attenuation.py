from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import multitof as mt
from multitof.geometry.attenuation import check_in_view
from multitof.geometry.grid import as_it_lay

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
    with pytest.raises(mt.InputError, match="give --kvp"):
        mt.load_attenuation(path, "HU")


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


@pytest.mark.parametrize(("scans", "position", "x_mm"), [("HFS", "FFS", 8.5), ("FFP", "FFP", -8.5)])
def test_a_cts_position_overrules_only_a_scans_default(tmp_path, scans, position, x_mm):
    write_series(tmp_path, "FFS")
    grid = as_it_lay(mt.load_attenuation(tmp_path), scans).grid
    assert (grid.patient_position, grid.centre_mm[0]) == (position, x_mm)


def test_a_missing_slice_is_refused(tmp_path):
    write_series(tmp_path, "HFS", (10, 1, 7))
    with pytest.raises(mt.InputError, match="not evenly spaced"):
        mt.load_attenuation(tmp_path)


@pytest.mark.parametrize("name", ["693_UNCR.dcm", "CT_small.dcm"])
def test_real_slices_have_soft_tissue_near_water(shared, name):
    pytest.importorskip("pydicom")
    values = mt.load_attenuation(shared / "samples" / "dicom" / name).values
    assert np.median(values[values > 0.005]) == pytest.approx(0.0098, abs=0.0004)


GRID = mt.ImageGrid((5, 60, 60), (6, 6, 6))
_, Y, X = np.meshgrid(*GRID.axes_mm(), indexing="ij")
CHEST_PER_CM = 0.096 * (np.hypot(X, 1.4 * Y) < 130) - 0.07 * (np.hypot(abs(X) - 55, Y) < 45)


def load(tmp_path, per_cm):
    mt.save_image(tmp_path / "mu.nii", mt.Image(per_cm, mt.ImageGrid(per_cm.shape, GRID.voxel_size)))
    return mt.load_attenuation(tmp_path / "mu.nii")


@pytest.mark.parametrize(
    "per_cm",
    [
        np.maximum(CHEST_PER_CM, 0.009),
        np.maximum(CHEST_PER_CM, 0.03),
        CHEST_PER_CM + 0.002,
        np.maximum(0.096 * (np.hypot(X, Y) < 40), 0.009),
        np.maximum(CHEST_PER_CM, 0.009) * (np.hypot(X, Y) < 180),
        CHEST_PER_CM + np.abs(np.random.default_rng(0).normal(0, 0.005, GRID.shape)),
        np.maximum(CHEST_PER_CM + np.random.default_rng(0).normal(0, 0.01, GRID.shape), 0),
        np.maximum(0.096 * (np.hypot(X, Y) < 40), np.random.default_rng(0).normal(-0.003, 0.01, GRID.shape)),
    ],
)
def test_air_that_attenuates_is_refused(tmp_path, per_cm):
    with pytest.raises(mt.InputError, match=r"mu.nii.*air is 0.0\d+ per cm"):
        load(tmp_path, per_cm)


@pytest.mark.parametrize(
    "per_cm",
    [
        np.maximum(CHEST_PER_CM, 1.04e-4),
        ndimage.gaussian_filter(CHEST_PER_CM, 2),
        ndimage.gaussian_filter(CHEST_PER_CM, 1)[:, 13:-13, 7:-7],
        CHEST_PER_CM[:, 20:-20, 18:-18],
        np.maximum(CHEST_PER_CM, 0.005 * (Y > 95) * (Y < 150)),
        np.full((4, 4, 4), 0.03),
    ],
    ids=["real air", "blurred", "tight", "cut through the lungs", "mattress", "lung alone"],
)
def test_faint_matter_is_not_taken_for_air(tmp_path, per_cm):
    np.testing.assert_allclose(10 * load(tmp_path, per_cm).values, per_cm, atol=1e-7)


@pytest.mark.parametrize(
    ("centre_mm", "is_seen"),
    [((0, 0, 0), True), ((90, 0, 35), True), ((-800, 0, 0), False), ((0, 0, 60), False), ((95, 95, 0), False)],
)
def test_a_map_misses_the_scanner_if_its_matter_does(centre_mm, is_seen):
    angle, z_mm = np.meshgrid(np.radians(np.arange(360)), [-40, 40])
    ring_mm = np.column_stack([100 * np.cos(angle.ravel()), 100 * np.sin(angle.ravel()), z_mm.ravel()])
    cube = mt.Image(np.pad(np.full((4, 4, 4), 0.0096), 20) + 1e-5, mt.ImageGrid((44, 44, 44), (5, 5, 5), centre_mm))
    with nullcontext() if is_seen else pytest.raises(mt.InputError, match="misses the scanner"):
        check_in_view(cube, ring_mm)
