import numpy as np
import pytest

import multitof as mt
from tests import scenes

pydicom = pytest.importorskip("pydicom")

# A square of water in air, with one voxel of bone.
STORED = np.zeros((20, 20), np.uint16)
STORED[5:15, 5:15], STORED[6, 6] = 1024, 2024
GEOMETRY = {"PixelSpacing": [5, 5], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
RESCALING = {"RescaleSlope": 1, "RescaleIntercept": -1024}


def dataset(**tags):
    data = pydicom.Dataset()
    data.update(tags)
    return data


def write(folder, heights_mm=(0, 3, 6), stored=STORED, name="slice", **tags):
    folder.mkdir(exist_ok=True)
    for index, z_mm in enumerate(heights_mm):
        own = {"SOPClassUID": pydicom.uid.CTImageStorage, "SeriesInstanceUID": "1.2.3", "Modality": "CT", "KVP": 120}
        own |= GEOMETRY | RESCALING | {"PatientPosition": "HFS", "ImagePositionPatient": [-47.5, -47.5, z_mm]} | tags
        data = dataset(**{tag: value for tag, value in own.items() if value is not None})
        data.set_pixel_data(stored, "MONOCHROME2", 16)
        data.save_as(folder / f"{name}{index}.dcm", enforce_file_format=True)
    return folder


@pytest.fixture
def plain(tmp_path):
    return mt.load_attenuation(write(tmp_path / "plain"))


def assert_same(folder, expected):
    image = mt.load_attenuation(folder)
    assert image.grid.matches(expected.grid)
    np.testing.assert_array_equal(image.values, expected.values)


@pytest.mark.parametrize(
    "limits", [{"PixelPaddingValue": 4095}, {"PixelPaddingValue": 4000, "PixelPaddingRangeLimit": 4095}]
)
def test_padding_above_the_images_range_is_air(tmp_path, plain, limits):
    assert_same(write(tmp_path / "ct", stored=np.where(np.arange(20) < 3, np.uint16(4095), STORED), **limits), plain)


def test_screenshots_and_copies_are_passed_over(tmp_path, plain):
    folder = write(write(tmp_path / "ct"), [3], name="copy")
    picture = {"SOPClassUID": pydicom.uid.SecondaryCaptureImageStorage, "SeriesInstanceUID": "1.2.4"}
    assert_same(write(folder, [0], name="dose", ImagePositionPatient=None, PixelSpacing=None, **picture), plain)


def test_an_enhanced_file_is_the_series_of_its_frames(tmp_path, plain):
    shared = dataset(
        PixelMeasuresSequence=[dataset(**GEOMETRY)], PixelValueTransformationSequence=[dataset(**RESCALING)]
    )
    frames = [dataset(PlanePositionSequence=[dataset(ImagePositionPatient=[-47.5, -47.5, z])]) for z in (6, 0, 3)]
    tags = dict.fromkeys([*GEOMETRY, *RESCALING, "ImagePositionPatient"]) | {"SharedFunctionalGroupsSequence": [shared]}
    assert_same(
        write(tmp_path / "ct", [0], np.stack([STORED] * 3), PerFrameFunctionalGroupsSequence=frames, **tags), plain
    )


def test_rounded_positions_give_the_true_spacing(tmp_path):
    image = mt.load_attenuation(write(tmp_path, [round(0.75 * index, 1) for index in range(13)]))
    assert image.grid.voxel_size[0] == 0.75


def test_a_tilted_gantry_is_set_upright(tmp_path):
    cosine, sine = np.cos(np.radians(15)), np.sin(np.radians(15))
    tilted = [1, 0, 0, 0, round(cosine, 6), round(-sine, 6)]
    image = mt.load_attenuation(
        write(tmp_path, range(0, 60, 3), np.minimum(STORED, 1024), ImageOrientationPatient=tilted)
    )
    middle_mm = (0, -47.5 + 47.5 * cosine, -(28.5 - 47.5 * sine))
    assert scenes.centre_of_mass_mm(image.values, image.grid) == pytest.approx(middle_mm, abs=0.7)


@pytest.mark.parametrize("own", ["HFS", None])
def test_it_is_turned_to_the_scans_position(tmp_path, own, recwarn):
    image = mt.load_attenuation(write(tmp_path / "own", PatientPosition=own), patient_position="FFS")
    assert_same(write(tmp_path / "feet first", PatientPosition="FFS"), image)
    assert any("turned to match" in str(each.message) for each in recwarn) == (own is not None)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"RescaleType": "Z_EFF"}, "RescaleType is Z_EFF"),
        ({"PixelSpacing": 5}, "PixelSpacing needs 2"),
        ({"ImageOrientationPatient": [1, 0, 0]}, "ImageOrientationPatient needs 6"),
        ({"heights_mm": (0, 3, 9, 12)}, r"slice1\.dcm and slice2\.dcm are 6 mm apart"),
        ({"heights_mm": [0], "stored": np.stack([STORED] * 3)}, "3 frames without a position"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, options, cause):
    with pytest.raises(mt.InputError, match=cause):
        mt.load_attenuation(write(tmp_path, **options))


def test_two_phases_at_one_position_are_refused(tmp_path):
    with pytest.raises(mt.InputError, match="keep one phase"):
        mt.load_attenuation(write(write(tmp_path), stored=STORED[::-1].copy(), name="other"))
