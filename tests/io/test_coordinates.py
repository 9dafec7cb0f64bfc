"""Maps that ITK wrote in GATE's world, and maps that are added, cut short or interpolated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import multitof as mt
from multitof.geometry.grid import as_it_lay
from multitof.simulation import Phantom, simulate
from tests import scenes
from tests.io.as_saved import AS_SAVED
from tests.io.gate_files import DEEP, branches, write_root
from tests.support import statistical

itk = pytest.importorskip("SimpleITK")

WATER_MM = (11.25, -6.0, 7.5)
OPTIONS = ["--scanner", "deep.toml", "--ctr", "300", "--no-check", "--out", "raw.h5"]


def write_map(name, origin_mm=(-18.75, -12, -7.5), direction=(1, 1, 1), **options):
    """One voxel of water, as GATE's actors would write it."""
    values = np.zeros((4, 5, 6), np.float32)
    values[3, 1, 4] = 0.096
    image = itk.GetImageFromArray(values)
    image.SetSpacing((7.5, 6, 5))
    image.SetOrigin(origin_mm)
    image.SetDirection(np.diag(direction).ravel().tolist())
    itk.WriteImage(image, str(name), **options)
    return name


def peak_mm(image):
    index = np.unravel_index(image.values.argmax(), image.grid.shape)
    return tuple(round(float(axis[i]), 3) for axis, i in zip(image.grid.axes_mm(), index, strict=True))[::-1]


@pytest.fixture
def gate_run(cli):
    pytest.importorskip("uproot")
    Path("deep.toml").write_text(DEEP)
    write_root("gate.root", Coincidences=branches())


@pytest.mark.parametrize("name", ["mu.nii.gz", "mu.mhd", "mu.mha"])
def test_a_scan_from_gate_takes_its_map_in_gates_world_by_every_way(cli, gate_run, name):
    write_map(name, useCompression=name == "mu.mha")
    cli("convert", "gate.root", *OPTIONS, "--attenuation", name)
    scan = mt.load("raw.h5")
    assert peak_mm(scan.attenuation_per_mm) == WATER_MM
    cli("convert", "raw.h5", "--attenuation", name, "--out", "again.h5")
    mt.convert(
        "gate.root", "python.h5", scan.scanner, scan.classes, attenuation_per_mm=mt.load_attenuation(name), check=False
    )
    later = replace(scan, attenuation_per_mm=mt.load_attenuation(name))
    assert {peak_mm(each.attenuation_per_mm) for each in (mt.load("again.h5"), mt.load("python.h5"), later)} == {
        WATER_MM
    }


def test_itk_finds_the_image_of_a_gate_scan_in_gates_world(cli, gate_run):
    cli("convert", "gate.root", *OPTIONS)
    cli("reconstruct", "raw.h5", "--algorithm", "decomp-mlem", "--iterations", 5, "--no-check", "--out", "x.nii")
    image = itk.ReadImage("x.nii")
    index = np.unravel_index(itk.GetArrayFromImage(image).argmax(), image.GetSize()[::-1])
    assert image.TransformIndexToPhysicalPoint([int(i) for i in index[::-1]]) == pytest.approx((40, -25, 10), abs=4)


def test_the_position_can_be_given_and_outlives_interfile(cli, gate_run):
    cli("convert", "gate.root", *OPTIONS, "--attenuation", write_map("mu.nii"), "--patient-position", "hfs")
    assert peak_mm(mt.load("raw.h5").attenuation_per_mm) == (11.25, -6, -7.5)
    mt.save_image("mu.hv", mt.load_image(write_map("mu.mhd")))
    assert mt.load_image("mu.hv").grid.patient_position == "GATE"


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP", "GATE"])
@pytest.mark.parametrize("centre_mm", [None, (1, 2, 3)])
@pytest.mark.parametrize("name", ["mu.nii", "mu.mha"])
def test_a_map_that_was_read_without_a_position_is_turned_to_its_scans(tmp_path, position, centre_mm, name):
    origin_mm = (-18.75, -12, -7.5) if position == "GATE" else (-2, 2, 4)
    path, scan = write_map(tmp_path / name, origin_mm), scenes.scan(2000)
    guessed, told = (mt.load_attenuation(path, centre_mm=centre_mm, patient_position=each) for each in (None, position))
    scan = replace(scan, grid=replace(scan.grid, patient_position=position), attenuation_per_mm=guessed)
    assert peak_mm(scan.attenuation_per_mm) == peak_mm(told)


@pytest.mark.parametrize(
    ("name", "origin_mm", "direction"),
    [
        ("mu.mhd", (18.75, 12, -7.5), (-1, -1, 1)),
        ("mu.mha", (-250, 170, -900), (1, -1, 1)),
        ("mu.mhd", (0, 0, 0), (1, 1, 1)),
        ("mu.nii", (-22.5, -15, -10), (1, 1, 1)),
    ],
)
def test_opengates_map_and_its_source_lie_as_opengate_laid_them(tmp_path, name, origin_mm, direction):
    path = write_map(tmp_path / name, origin_mm, direction)
    for load in (mt.load_attenuation, mt.load_image):
        assert peak_mm(load(path, patient_position="GATE")) == WATER_MM
        with pytest.raises(mt.InputError, match="read this file with the patient position GATE"):
            as_it_lay(load(path), "GATE")


@pytest.mark.parametrize(
    ("name", "direction", "claim"),
    [("mu.mhd", (1, 1, 1), "--attenuation-centre 16.75,14,11.5"), ("mu.nii", (-1, -1, 1), "turned or mirrored")],
)
def test_a_header_that_may_or_may_not_be_meant_is_refused_until_the_middle_is_given(tmp_path, name, direction, claim):
    path = write_map(tmp_path / name, (-2, 2, 4), direction)
    with pytest.raises(mt.InputError, match=claim):
        mt.load_attenuation(path, patient_position="GATE")
    with pytest.raises(mt.InputError, match="patient position GATE"):
        as_it_lay(mt.load_attenuation(path), "GATE")
    assert peak_mm(mt.load_attenuation(path, patient_position="GATE", centre_mm=(0, 0, 10))) == (11.25, -6, 17.5)
    mt.save_image(tmp_path / "meant.nii", mt.load_image(path, patient_position="GATE"))
    by_header_mm = tuple(np.multiply(direction, (30, 6, 15)) + np.array([-2, 2, 4]))
    assert peak_mm(mt.load_attenuation(tmp_path / "meant.nii", patient_position="GATE")) == by_header_mm


def test_a_mirrored_header_is_taken_only_if_the_map_is_symmetric(tmp_path):
    path = write_map(tmp_path / "mu.nii", (-18.75, -12, 7.5), (1, 1, -1))
    with pytest.raises(mt.InputError, match="turned or mirrored"):
        mt.load_attenuation(path, patient_position="GATE")
    (image := itk.ReadImage(str(path)))[4, 1, 0] = 0.096
    itk.WriteImage(image, str(path))
    assert peak_mm(as_it_lay(mt.load_attenuation(path), "GATE")) == (11.25, -6, -7.5)


def test_stirs_origin_is_refused_until_the_middle_is_given(tmp_path):
    path = write_map(tmp_path / "mu.nii", (-22.5, -12, 0), (1, 1, -1))
    with pytest.raises(mt.InputError, match=r"mu.nii: .*as STIR writes"):
        replace(scenes.scan(2000), attenuation_per_mm=mt.load_attenuation(path))
    assert peak_mm(mt.load_attenuation(path, patient_position="HFS", centre_mm=(0, 0, 0))) == WATER_MM


CHANGES = {
    "title": lambda text, _: f"My map\n\n{text}".encode(),
    "quoted name": lambda text, _: text.replace("mu.raw", '"mu.raw"').encode(),
    "moved from Windows": lambda text, _: text.replace("mu.raw", "C:\\my maps\\mu.raw").encode(),
}


@pytest.mark.parametrize("name", [*AS_SAVED, *CHANGES])
def test_a_header_as_people_save_it(tmp_path, name):
    (path := write_map(tmp_path / "mu.mhd")).write_bytes((AS_SAVED | CHANGES)[name](path.read_text(), "#"))
    assert peak_mm(mt.load_attenuation(path)) == WATER_MM


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("mu.raw", "gone.raw", "gone.raw is missing"),
        ("6 5 4", "6 5 40", "mu.raw is truncated"),
        ("6 5 4", "4000 4000 4000", "limit"),
        ("6 5 4", "6 5 3", "mu.raw is too long"),
        ("DimSize", "Size", "DimSize is missing"),
        ("ElementSpacing", "Spacing", "ElementSpacing is missing"),
        ("NDims = 3", "NDims = 100000", "the form 'NDims = 3'"),
        ("Offset", "OFFSET", "the form 'Offset = "),
        ("-18.75", "\u221218.75", "the form 'Offset = "),
        ("7.5 6 5", "7,5 6 5", "the form 'ElementSpacing = "),
        ("MSB = False", 'MSB = "True"', "the form 'BinaryDataByteOrderMSB = "),
    ],
)
def test_a_bad_header_is_named(cli, old, new, cause):
    (path := write_map(Path("mu.mhd"))).write_text(path.read_text().replace(old, new), "utf-8")
    assert cause in cli("info", path, status=1)


@pytest.mark.parametrize("name", ["LIST_mu.raw", "mu_50%.raw", "local.raw", "µ map.raw"])
def test_the_data_may_have_any_name(tmp_path, name):
    (path := write_map(tmp_path / "mu.mhd")).write_text(path.read_text().replace("mu.raw", name), "utf-8")
    (tmp_path / "mu.raw").rename(tmp_path / name)
    assert peak_mm(mt.load_image(path)) == WATER_MM


@pytest.mark.parametrize("skipped", [-1, 7])
def test_bytes_before_the_data_are_skipped(tmp_path, skipped):
    path, data = write_map(tmp_path / "mu.mhd"), tmp_path / "mu.raw"
    path.write_text(path.read_text().replace("ElementType", f"HeaderSize = {skipped}\nElementType"))
    data.write_bytes(b"leading" + data.read_bytes())
    assert peak_mm(mt.load_image(path)) == WATER_MM


@pytest.mark.parametrize(("name", "data"), [("mu.mhd", "mu.zraw"), ("mu.mha", "mu.mha")])
@pytest.mark.parametrize("tail", [b"", bytes(12)])
@pytest.mark.parametrize("size_key", [b"CompressedDataSize", b"Comment"])
def test_damaged_compressed_data_are_refused(tmp_path, name, data, tail, size_key):
    path, data = write_map(tmp_path / name, useCompression=True), tmp_path / data
    path.write_bytes(path.read_bytes().replace(b"CompressedDataSize", size_key))
    data.write_bytes(data.read_bytes()[:-12] + tail)
    with pytest.raises(mt.InputError, match=f"{data.name} is (truncated|damaged)"):
        mt.load_image(path)


def test_a_header_without_an_offset_places_nothing(tmp_path):
    (path := write_map(tmp_path / "mu.mhd")).write_text(path.read_text().replace("Offset", "Comment"))
    with pytest.raises(mt.InputError, match="has no Offset"):
        mt.load_attenuation(path, patient_position="HFS")


def test_a_bed_on_another_grid_is_added_in_its_place_and_in_full(cli):
    mt.save("scan.h5", scan := scenes.scan(2000))
    bed = mt.Image(np.full((30, 2, 9), 0.05), mt.ImageGrid((30, 2, 9), (4, 2.5, 10), (5, 71, 20)))
    mt.save_image("bed.nii", bed)
    cli("convert", "scan.h5", "--add-attenuation", "bed.nii", "--out", "both.h5")
    both = mt.load("both.h5").attenuation_per_mm
    masses = [each.values.sum() * np.prod(each.grid.voxel_size) for each in (scan.attenuation_per_mm, bed, both)]
    assert masses[2] == pytest.approx(masses[0] + masses[1] / 10, rel=1e-4)
    below = both.values * (both.grid.axes_mm()[1] > 60)[:, None]
    assert scenes.centre_of_mass_mm(below, both.grid) == pytest.approx(bed.grid.centre_mm, abs=1.5)


def test_the_undershoot_of_splines_is_set_to_0_and_a_difference_image_is_refused(tmp_path):
    values = ndimage.shift(10 * scenes.phantom().attenuation_per_mm.values, (0, 0.5, 0.5), order=3)
    mt.save_image(path := tmp_path / "mu.nii", mt.Image(values, scenes.GRID))
    with pytest.warns(mt.MultitofWarning, match=f"dips to {values.min():.3g}"):
        np.testing.assert_allclose(10 * mt.load_attenuation(path).values, values.clip(0), atol=1e-7)
    mt.save_image(path, mt.Image(values - 0.05, scenes.GRID))
    with pytest.raises(mt.InputError, match="must not be negative"):
        mt.load_attenuation(path)


@pytest.mark.parametrize(("body_planes", "kinds"), [(30, ["attenuation-end"]), (7, [])])
@pytest.mark.parametrize("randoms", [0, statistical(0.85)])
@pytest.mark.slow
def test_a_map_that_ends_inside_the_body_is_found_and_one_that_ends_with_it_is_not(body_planes, kinds, randoms):
    def disc(planes):
        grid = mt.ImageGrid((planes, 24, 24), (8, 8, 8))
        return mt.Image(np.broadcast_to(np.hypot(*np.ix_(*grid.axes_mm()[1:])) < 85, grid.shape), grid)

    def water(planes):
        return replace(disc(planes), values=0.0096 * disc(planes).values)

    scanner, classes = mt.load_scanner("small"), [mt.TimingClass(mt.GaussianKernel(300), 1.0)]
    phantom = Phantom(disc(body_planes), water(body_planes))
    scan = simulate(phantom, scanner, classes, events=300_000 if randoms else 100_000, randoms_fraction=randoms)
    assert [finding.kind for finding in mt.check(replace(scan, attenuation_per_mm=water(7)))] == kinds


@pytest.mark.parametrize(("position", "z_sign"), [([], 1), (["--patient-position", "HFS"], -1)])
def test_metaimage_makes_a_table_gates_unless_its_position_is_given(cli, position, z_sign):
    Path("events.csv").write_text("crystal1,crystal2,dt\n1500,1596,10\n")
    options = ["--scanner", "small", "--ctr", 300, "--time-unit", "ps", "--time-sign", "t1-t2", "--no-check"]
    maps = ["--attenuation", write_map("mu.mha"), "--add-attenuation", "mu.mha"]
    cli("convert", "events.csv", *options, *maps, *position, "--out", "a.h5")
    cli("convert", "a.h5", *maps, "--out", "b.h5")
    assert {peak_mm(mt.load(name).attenuation_per_mm) for name in ("a.h5", "b.h5")} == {(11.25, -6, 7.5 * z_sign)}


@pytest.mark.parametrize(("air_per_mm", "x_mm", "cause"), [(0, -800, "misses the scanner"), (9e-4, 0, "map's air")])
def test_a_stored_scan_with_a_wrong_map_opens_but_gives_no_image(cli, air_per_mm, x_mm, cause):
    values = np.pad(np.full((8, 8, 8), 0.0096), 4, constant_values=air_per_mm)
    wrong = mt.Image(values, mt.ImageGrid(values.shape, (8, 8, 8), (x_mm, 0, 0)))
    mt.save("scan.h5", replace(scenes.scan(2000), attenuation_per_mm=wrong))
    assert cause in cli("info", "scan.h5") and cause in cli("reconstruct", "scan.h5", "--no-check", status=1)
