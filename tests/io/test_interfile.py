import re

import numpy as np
import pytest

import multitof as mt
from multitof.io.interfile.sinogram import open_sinogram, write_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.sinograms import Sinogram
from tests import sinogram_scenes
from tests.io.as_saved import AS_SAVED
from tests.sinogram_scenes import with_keys

IMAGE = mt.Image(np.arange(60).reshape(3, 4, 5), mt.ImageGrid((3, 4, 5), (2.5, 3, 4), (10, -20, 5)))


@pytest.fixture
def image_header(tmp_path):
    mt.save_image(path := tmp_path / "tête 1.hv", IMAGE)
    return path


@pytest.fixture
def sinogram(tmp_path):
    """A header whose data file holds 0, 1, 2, ... in its own order: TOF, segment, view, plane, tangential."""
    path = sinogram_scenes.template(tmp_path)
    np.arange(11 * 7 * 15 * 21, dtype="<f4").tofile(path.with_suffix(".s"))
    return path


def edit(path, changes=None, append=""):
    text = with_keys(path.read_text(encoding="utf-8"), changes or {})
    path.write_text(text.replace("!END OF", append + "\n!END OF"), encoding="utf-8")
    return path


def assert_is_the_image(path):
    image = mt.load_image(path)
    np.testing.assert_array_equal(image.values, IMAGE.values)
    assert image.grid == IMAGE.grid


@pytest.mark.parametrize("name", AS_SAVED)
def test_headers_as_people_save_them(image_header, sinogram, name):
    clean = open_sinogram(sinogram)
    image_header.with_suffix(".v").rename(image_header.with_name("head.v"))
    for path in (image_header, sinogram):
        path.write_bytes(AS_SAVED[name](path.read_text(encoding="utf-8").replace("tête 1.v", "head.v"), ";"))
    assert_is_the_image(image_header)
    assert open_sinogram(sinogram).layout == clean.layout
    np.testing.assert_array_equal(open_sinogram(sinogram).to_array(), clean.to_array())


@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        lambda text: "Exported by hand\n" + text.replace("!", "").replace(" [", "[").replace(" := ", ":="),
        lambda text: text.replace(":= 2.5", ":= 2,5 ; mm"),
        lambda text: text.replace(":= tête 1.v", ":= C:\\Daten\\te\u0302te 1.v"),
    ],
    ids=["upper case", "title and spacing", "decimal comma and comment", "foreign path"],
)
def test_headers_as_people_type_them(image_header, change):
    image_header.write_text(change(image_header.read_text(encoding="utf-8")), encoding="utf-8")
    assert_is_the_image(image_header)


def test_a_data_file_name_in_a_dos_code_page_is_not_guessed(image_header):
    image_header.write_bytes(image_header.read_text(encoding="utf-8").encode("cp850"))
    with pytest.raises(mt.InputError, match="save the header as UTF-8"):
        mt.load_image(image_header)


@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize("kind", ["u1", "i2", "u2", "i4", "u8", "f4", "f8"])
def test_number_formats_byte_orders_scale_factors_and_offsets(image_header, order, kind):
    image_header.with_suffix(".v").write_bytes(bytes(13) + (2 * IMAGE.values).astype(order + kind).tobytes())
    changes = {
        "imagedata byte order": {"<": "LITTLEENDIAN", ">": "BIGENDIAN"}[order],
        "!number format": {"u": "unsigned integer", "i": "signed integer", "f": "float"}[kind[0]],
        "!number of bytes per pixel": kind[1],
    }
    assert_is_the_image(edit(image_header, changes, "data offset in bytes[1] := 13\nimage scaling factor[1] := 0.5"))


def test_each_plane_may_have_its_own_scale_factor(image_header):
    values = mt.load_image(edit(image_header, append="image scaling factor[1] := {1, 2, 3}")).values
    np.testing.assert_array_equal(values, IMAGE.values * [[[1]], [[2]], [[3]]])


def test_bins_come_in_sirfs_order_from_either_axis_order(sinogram, tmp_path):
    stored = np.arange(11 * 7 * 15 * 21).reshape(11, -1)
    low, direct, high = (part.reshape(11, 15, -1, 21) for part in np.split(stored, [2 * 315, 5 * 315], axis=1))
    expected = np.concatenate([direct, high, low], axis=2).transpose(0, 2, 1, 3)
    np.testing.assert_array_equal(open_sinogram(sinogram).to_array(), expected)

    other = sinogram_scenes.write(tmp_path / "other.hs", expected, SinogramHeader.read(sinogram))
    assert "matrix axis label [2] := view" in other.read_text()
    np.testing.assert_array_equal(open_sinogram(other).to_array(), expected)
    edit(other, append="TOF bin order := {5,4,3,2,1,0,-1,-2,-3,-4,-5}\nimage scaling factor[1] := 2")
    np.testing.assert_array_equal(open_sinogram(other).to_array(), 2 * expected[::-1])


def test_bins_past_2_to_the_31_are_addressed(tmp_path):
    """The file is sparse, so it takes no room."""
    path = sinogram_scenes.template(tmp_path)
    edit(
        path, {"!matrix size [5]": 8001, "Maximum number of (unmashed) TOF time bins": 24003, "!matrix size [3]": 2000}
    )
    bins = np.prod(SinogramHeader.read(path).layout.shape, dtype=np.int64)
    assert bins > 2**31
    with path.with_suffix(".s").open("wb") as file:
        file.seek(4 * (bins - 1))
        file.write(np.float32(7).tobytes())
    assert open_sinogram(path).block(8000, 1)[-1, -1, -1] == 7


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"!matrix size [1]": 10**12}, "limit"),
        ({"!matrix size [3]": 10**12}, "limit"),
        ({"!matrix size [5]": 10**12 + 1}, "limit"),
        ({"!matrix size [1]": 22}, "truncated"),
        ({"!matrix size [1]": "many"}, "'matrix size .1.' must hold numbers"),
        ({"!matrix size [1]": "1,024"}, "decimals or thousands"),
        ({"!matrix size [5]": 10}, "TOF mashing factor"),
        ({"!matrix size [2]": "{2,3}"}, "2 values for 3 segments"),
        ({"Number of rings": 1}, "do not fit 1 rings"),
        ({"Inner ring diameter (cm)": "nan"}, "must be finite"),
        ({"Default bin size (cm)": "1e-320"}, "default_bin_mm must lie"),
        ({"name of data file": "absent.s"}, "no such file"),
        ({"!number format": "complex"}, "not supported"),
        ({"number of time frames": 3}, "time frames"),
        ({"Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "Generic"}, "only Cylindrical"),
    ],
)
def test_bad_headers_name_the_file_and_the_cause(sinogram, changes, cause):
    with pytest.raises(mt.InputError, match=f"{re.escape(str(sinogram))}: .*{cause}"):
        open_sinogram(edit(sinogram, changes))


def test_an_absurd_image_is_refused_before_any_allocation(image_header):
    with pytest.raises(mt.InputError, match="limit"):
        mt.load_image(edit(image_header, {f"!matrix size [{axis}]": 4000 for axis in (1, 2, 3)}))


def test_a_failed_write_leaves_the_earlier_files_alone(sinogram, tmp_path):
    good, before = open_sinogram(sinogram), {path: path.read_bytes() for path in tmp_path.iterdir()}
    failing = Sinogram(good.layout, lambda tof_bin, segment: good.block(tof_bin, segment) + 1 // (5 - tof_bin))
    with pytest.raises(ZeroDivisionError):
        write_sinogram(sinogram, failing, SinogramHeader.read(sinogram))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("step", range(4))
def test_header_and_data_fit_each_other_wherever_a_write_stops(image_header, monkeypatch, step):
    replace, calls = type(image_header).replace, []

    def dying(path, target):
        if len(calls) == step:
            raise KeyboardInterrupt
        calls.append(target)
        return replace(path, target)

    monkeypatch.setattr(type(image_header), "replace", dying)
    with pytest.raises(KeyboardInterrupt):
        mt.save_image(image_header, mt.Image(np.full((5, 5, 5), 9), mt.ImageGrid((5, 5, 5), (1, 1, 1))))
    values = mt.load_image(image_header).values
    np.testing.assert_array_equal(values, IMAGE.values if step < 2 else np.full((5, 5, 5), 9))


SAMPLES = {
    "PET_Interfile_header.hs": (1, 8, 32, 35),
    "PET_TOF_Interfile_header_Signa_PETMR.hs": (27, 1981, 224, 357),
    "template_span11.hs": (1, 837, 252, 344),
    "safir_20.hs": (1, 8281, 90, 90),
    "SPECT_Interfile_header.hs": "SPECT",
    "Utahscat600k_ca_seg4.hs": "inner ring diameter",
}


@pytest.mark.parametrize("name", SAMPLES)
def test_stirs_sample_headers_are_read_or_refused_with_their_cause(shared, name):
    path, expected = shared / "samples" / "stir_headers" / name, SAMPLES[name]
    if isinstance(expected, str):
        with pytest.raises(mt.InputError, match=f": .*{expected}"):
            SinogramHeader.read(path)
    else:
        assert SinogramHeader.read(path).layout.shape == expected
