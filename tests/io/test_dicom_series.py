"""Our DICOM PET series, as other programs read it."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest

import multitof as mt
from multitof.io import dicom_series
from multitof.simulation import simulate
from tests import scenes
from tests.support import made_once, require_program

pydicom = pytest.importorskip("pydicom")
POSITIONS = ["HFS", "HFP", "FFS", "FFP", "GATE"]
FRAMES = "--frames 0-100,100-200,300-600 --units Bq/ml"


def uneven_image(position="HFS", scale=1.0):
    """Off centre and without symmetry. Its end slices are empty, and the others differ much in their level."""
    values = np.random.default_rng(0).uniform(-0.2, 1, (6, 7, 9)) * np.array([0, 1, 1e-3, 30, 2, 0])[:, None, None]
    return mt.Image(values * scale, mt.ImageGrid(values.shape, (2.5, 1.25, 3.0), (11.0, -7.5, 20.0), position))


def assert_same_values(read, expected):
    """(..., z, y, x). Half a step of 16 signed bits is 1.53e-5 of a slice's peak, or of all in a very faint image."""
    assert read.shape == expected.shape
    peaks = np.abs(expected).max(axis=(-2, -1), keepdims=True)
    assert (np.abs(read - expected) <= 1.6e-5 * (peaks if peaks.max() > 0.1 else peaks.max())).all()


def assert_dcm2niix_gives(nifti, folder):
    command = [require_program("DCM2NIIX"), "-g", "i", "-f", "theirs", "-o", folder.parent, folder]
    subprocess.run(command, check=True, capture_output=True)
    theirs, ours = (nibabel.as_closest_canonical(nibabel.load(p)) for p in (folder.with_name("theirs.nii"), nifti))
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-4)
    assert_same_values(theirs.get_fdata().T, ours.get_fdata().T)
    return json.loads(folder.with_name("theirs.json").read_text())


@pytest.mark.parametrize("position", POSITIONS)
def test_simpleitk_and_we_read_the_positions_and_values_of_the_nifti(position, tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    for name in ("x.dcm", "x.nii"):
        mt.save_image(tmp_path / name, image := uneven_image(position))
    series = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "x.dcm")))
    nifti = sitk.DICOMOrient(sitk.ReadImage(tmp_path / "x.nii"), "LPS")
    for getter in ("GetOrigin", "GetSpacing", "GetDirection"):
        np.testing.assert_allclose(getattr(series, getter)(), getattr(nifti, getter)(), atol=1e-4)
    assert_same_values(sitk.GetArrayFromImage(series), sitk.GetArrayFromImage(nifti))
    own = mt.load_image(tmp_path / "x.dcm", patient_position="GATE" if position == "GATE" else None)
    assert own.grid == image.grid
    assert_same_values(own.values, image.values)


@pytest.mark.parametrize(("position", "scale"), list(zip(POSITIONS, [1, 1e9, 1e-2, 1e-4, 1e-9], strict=True)))
def test_dcm2niix_reads_the_positions_and_values_of_the_nifti(position, scale, tmp_path):
    for name in ("x.dcm", "x.nii"):
        mt.save_image(tmp_path / name, uneven_image(position, scale))
    assert_dcm2niix_gives(tmp_path / "x.nii", tmp_path / "x.dcm")


@made_once
def timed_scan():
    scanner = replace(scenes.scanner(), absolute_scale=1.0)
    classes = [mt.TimingClass(mt.GaussianKernel(300), 1.0)]
    return simulate(scenes.phantom(), scanner, classes, events=5000, duration_s=600, isotope="C-11")


def reconstructed(cli, options, scan=None, out="x.dcm"):
    mt.save("scan.h5", scan or timed_scan())
    cli("reconstruct", "scan.h5", "--iterations", 2, "--no-check", "--out", out, *options.split())
    return [pydicom.dcmread(path) for path in sorted(Path(out).glob("*"))]


def test_frames_have_their_times_decay_and_values(cli):
    slices = reconstructed(cli, FRAMES)
    reconstructed(cli, FRAMES, out="x.nii")
    values = np.array([each.pixel_array * float(each.RescaleSlope) for each in slices]).reshape(3, *scenes.GRID.shape)
    assert_same_values(values[:, ::-1], nibabel.load("x.nii").get_fdata().T)
    last = slices[-1]
    assert (last.Units, last.DecayCorrection, last.SeriesType[0]) == ("BQML", "START", "DYNAMIC")
    assert set(last.CorrectedImage) == {"DECY", "DCAL", "ATTN", "NORM"}
    assert (last.NumberOfTimeSlices, last.NumberOfSlices, last.ImageIndex) == (3, 8, 24)
    assert (float(last.SeriesTime), float(last.AcquisitionTime)) == (0, 500)  # 00:05:00
    assert (last.ActualFrameDuration, last.FrameReferenceTime) == (300_000, 450_000)
    assert last.DecayFactor == pytest.approx(1 / np.mean(0.5 ** (np.linspace(300, 600, 999) / 1221.66)), rel=1e-4)
    tracer = last.RadiopharmaceuticalInformationSequence[0]
    assert (tracer.RadionuclideHalfLife, tracer.RadionuclideCodeSequence[0].CodeMeaning) == (1221.66, "^11^Carbon")


def test_dcm2niix_reads_frames(cli):
    require_program("DCM2NIIX")
    for out in ("x.dcm", "x.nii"):
        reconstructed(cli, FRAMES, out=out)
    theirs, ours = assert_dcm2niix_gives("x.nii", Path("x.dcm").resolve()), json.loads(Path("x.json").read_text())
    for key in ("FrameTimesStart", "FrameDuration", "DecayCorrectionFactor"):
        assert theirs[key] == pytest.approx(ours[key], rel=1e-5)
    assert (theirs["Units"], theirs["TracerRadionuclide"]) == ("Bq/mL", "11Carbon")


def test_a_plain_image_claims_no_units_and_text_stays_text(cli):
    scan = timed_scan()
    scan = replace(scan, description="=é\\1:\n" + "ü" * 99, attenuation_per_mm=None, isotope=mt.Isotope(99.0))
    first = reconstructed(cli, "", replace(scan, events=scan.events.replace(background=np.zeros(5000))))[0]
    assert (first.Units, first.DecayCorrection, set(first.CorrectedImage)) == ("PROPCNTS", "NONE", {"RAN", "NORM"})
    assert first.SeriesDescription == "=é/1: " + "ü" * 28
    assert first.ActualFrameDuration == 600_000 and "DecayFactor" not in first


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_series_is_replaced_whole_or_not_at_all(cli, monkeypatch):
    mt.save_image("x.dcm", mt.Image(np.ones(scenes.GRID.shape), scenes.GRID))
    mt.save_image("x.dcm", uneven_image())
    assert len(before := contents()) == 6
    write = pydicom.Dataset.save_as

    def fill_the_disk(dataset, *arguments, **options):
        if dataset.InstanceNumber == 3:
            raise OSError(28, "No space left on device")
        write(dataset, *arguments, **options)

    monkeypatch.setattr(pydicom.Dataset, "save_as", fill_the_disk)
    with pytest.raises(mt.InputError, match=r"x\.dcm: cannot be written: No space"):
        mt.save_image("x.dcm", uneven_image())
    assert contents() == before and len(list(Path().iterdir())) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out ct.dcm", "ct.dcm: holds '1.dcm', which would be lost"),
        ("--out ct.dcm/1.dcm", "1.dcm: is in the way"),
        ("--out x.dcm --initial x.dcm", "is also an input"),
        ("--out x.dcm --frames 1000x0.5 --shape 66,4,4", "66,000 is more than the limit"),
    ],
)
def test_an_output_is_refused_before_the_work(cli, options, cause):
    mt.save("scan.h5", timed_scan())
    mt.save_image("x.dcm", uneven_image())
    Path("ct.dcm").mkdir()
    Path("ct.dcm/1.dcm").write_text("a slice")
    before = contents()
    assert cause in cli("reconstruct", "scan.h5", *options.split(), status=1)
    assert contents() == before


def test_every_known_isotope_has_its_code():
    for name in mt.physics.isotopes._KNOWN:
        [code] = dicom_series._isotope_tags(mt.physics.isotopes.isotope_of(name))["RadionuclideCodeSequence"]
        assert code["CodeMeaning"].startswith(f"^{name.partition('-')[2]}^")
