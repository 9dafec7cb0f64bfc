"""Write an image as a DICOM PET series, with one file for each slice. The section numbers are those of its part 3."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import import_extra, naming
from multitof.geometry.axes import PATIENT_POSITIONS, lps_signs
from multitof.geometry.grid import ImageGrid
from multitof.model.events import has_column
from multitof.model.frames import parse_stretches
from multitof.model.scan import Corrections
from multitof.model.sinograms import AnyScan
from multitof.model.timeline import timeline_of
from multitof.physics.isotopes import Isotope
from multitof.support.atomic import PathLike, atomic_folder, check_folder
from multitof.support.limits import check_limit
from multitof.support.version import __version__

Tags = dict[str, Any]
"""By their keywords. A sequence is a list of `Tags`."""

_OWN_NAMES = r"multitof-\d{5}\.dcm"
_MOST_SLICES = 2**16 - 1
_GREATEST_STORED = 2**15 - 1
# DICOM needs a date, and a scan has none.
_TIME_ZERO = datetime(2000, 1, 1)
# The standard wants these, and lets them be empty where they are not known.
_UNKNOWN = (
    "PatientName PatientID PatientBirthDate PatientSex ReferringPhysicianName StudyID AccessionNumber Manufacturer "
    "PositionReferenceIndicator CollimatorType CorrectedImage ActualFrameDuration PatientOrientationCodeSequence "
    "PatientGantryRelationshipCodeSequence RadiopharmaceuticalInformationSequence Laterality"
)


class Series(NamedTuple):
    """What a scan and its reconstruction say of all slices, and of those of each frame."""

    tags: Tags
    frame_tags: list[Tags]
    isotope: Isotope | None = None


def is_series_name(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".dcm"


def check_series_folder(path: PathLike) -> None:
    """For before the long work, as `check_slices` is."""
    import_extra("pydicom", "Writing DICOM", "dicom")
    check_folder(path, _OWN_NAMES)


def check_slices(path: PathLike, grid: ImageGrid, frames: str | int | None) -> None:
    """`frames` is their number, or their text. ImageIndex has 16 bits."""
    count = len(parse_stretches("frames", frames)) if isinstance(frames, str) else frames or 1
    with naming(path):
        check_limit("slices in all frames of a DICOM series", count * grid.shape[0], _MOST_SLICES)


def series_of(scan: AnyScan, settings: Mapping[str, Any], sidecar: Mapping[str, Any] | None) -> Series:
    """`settings` and `sidecar` are a result's. It needs no pydicom."""
    is_absolute, has_frames = settings["units"] is not None, bool(settings["frames"])
    listed: Any = scan if hasattr(scan, "events") else None
    tags: Tags = {
        "Units": "BQML" if is_absolute else "PROPCPS" if has_frames else "PROPCNTS",
        "DecayCorrection": "START" if is_absolute else "NONE",
        "CorrectedImage": _corrections(scan, listed, is_absolute, has_frames),
        "ReconstructionMethod": _short_text("{method}, iterations {iterations}, subsets {subsets}".format(**settings)),
    }
    if settings["post_filter_fwhm_mm"]:
        tags["ConvolutionKernel"] = f"Gauss {settings['post_filter_fwhm_mm']:.3g} mm"
    if listed is None:
        return Series(tags, [{}])
    tags["ManufacturerModelName"] = _short_text(listed.scanner.name)
    tags["SeriesDescription"] = _short_text(listed.description)
    frame_tags: list[Tags] = [{}]
    if sidecar is not None:
        factors = sidecar.get("DecayCorrectionFactor") or [None] * len(sidecar["FrameDuration"])
        frame_tags = list(map(_frame_tags, sidecar["FrameTimesStart"], sidecar["FrameDuration"], factors))
    elif listed.duration_s is not None:
        timeline = timeline_of(listed)
        frame_tags = [_frame_tags(timeline.starts_s[0], timeline.ends_s[-1] - timeline.starts_s[0], None)]
    return Series(tags, frame_tags, listed.isotope)


def _corrections(scan: AnyScan, listed: Any, is_absolute: bool, has_frames: bool) -> list[str]:
    """C.8.9.1. A background that came with the data counts as randoms, as it does for `correct`."""
    found = scan.corrections or Corrections()
    applied = {
        "DECY": is_absolute,
        "DCAL": is_absolute,
        "ATTN": scan.attenuation_per_mm is not None and scan.attenuation_per_mm.values.any(),
        "SCAT": found.scatter_share > 0,
        "RAN": found.randoms_share > 0,
    }
    if listed is not None:
        scanner = listed.scanner
        has_dead_time = listed.alive_fractions is not None or scanner.dead_time_s
        applied["RAN"] |= scan.corrections is None and has_column(listed.events, "background")
        applied["NORM"] = np.ptp(scanner.efficiencies) > 0 or scanner.pair_tables is not None
        applied["DTIM"] = has_dead_time and (is_absolute or has_frames)
    return [name for name, is_applied in applied.items() if is_applied]


def _frame_tags(start_s: float, duration_s: float, decay_factor: float | None) -> Tags:
    duration_ms = round(1000 * duration_s)
    tags = _dated("Acquisition", start_s) | {"FrameReferenceTime": 1000 * (start_s + duration_s / 2)}
    tags["ActualFrameDuration"] = duration_ms if duration_ms < 2**31 else None  # The tag holds 24 days.
    return tags if decay_factor is None else tags | {"DecayFactor": decay_factor}


def _dated(event: str, time_s: float = 0.0) -> Tags:
    moment = _TIME_ZERO + timedelta(seconds=float(time_s))
    return {f"{event}Date": f"{moment:%Y%m%d}", f"{event}Time": f"{moment:%H%M%S.%f}"}


def _short_text(text: str) -> str:
    """A long string has one line of 64 bytes, and a backslash would part it into two values."""
    line = "".join(character if character.isprintable() else " " for character in text).replace("\\", "/")
    return line.encode()[:64].decode(errors="ignore")


def write_series(path: PathLike, values: np.ndarray, grid: ImageGrid, series: Series | None = None) -> None:
    """`values` are (z, y, x), or (frame, z, y, x) with the times of each frame in `series`."""
    pydicom = import_extra("pydicom", "Writing DICOM", "dicom")
    tags, frame_tags, isotope = series or Series({}, [{}])
    check_slices(path, grid, len(frame_tags))
    signs = lps_signs(grid.patient_position)
    # Viewers expect rows, columns and slices to run along the patient's axes.
    frames = values.reshape(-1, *grid.shape)[:, :: signs[2], :: signs[1], :: signs[0]]
    x_mm, y_mm, z_mm = (np.sort(sign * axis) for sign, axis in zip(signs, grid.axes_mm()[::-1], strict=True))
    shared = _shared_tags(pydicom, grid, len(frames)) | tags
    if isotope is not None:
        shared["RadiopharmaceuticalInformationSequence"] = [_isotope_tags(isotope)]
    slopes = _slopes(frames)
    with atomic_folder(path, _OWN_NAMES) as folder:
        for number, (frame, plane) in enumerate(np.ndindex(slopes.shape), 1):
            own = {
                "SOPInstanceUID": pydicom.uid.generate_uid(None),
                "InstanceNumber": number,
                "ImageIndex": number,
                "ImagePositionPatient": [x_mm[0], y_mm[0], z_mm[plane]],
                "SliceLocation": z_mm[plane],
                "RescaleSlope": slopes[frame, plane],
                "PixelData": np.rint(frames[frame, plane] / slopes[frame, plane]).astype("<i2").tobytes(),
            }
            dataset = _dataset(pydicom, shared | frame_tags[frame] | own)
            dataset.ensure_file_meta()
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
            dataset.save_as(folder / f"multitof-{number:05}.dcm", enforce_file_format=True)


def _slopes(frames: np.ndarray) -> np.ndarray:
    """(frames, slices). As on scanners, a faint slice has a slope of its own, and so keeps its precision."""
    peaks = np.maximum(frames.max(axis=(2, 3)), -frames.min(axis=(2, 3))).astype(float)
    # ITK reads a whole series as integers if its first slope is a whole number, which an empty slice's must not be.
    slopes = np.where(peaks > 0, peaks, peaks.max() or 1.0) / (_GREATEST_STORED - 0.1)
    # dcm2niix takes the first slope for all, if they differ by less than about 1e-7.
    return slopes if np.ptp(slopes) > 1e-6 else np.full_like(slopes, slopes.max())


def _shared_tags(pydicom: Any, grid: ImageGrid, frames: int) -> Tags:
    """A.21: the PET Image IOD."""
    tags: Tags = dict.fromkeys(_UNKNOWN.split()) | _dated("Study") | _dated("Series") | _dated("Acquisition")
    for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
        tags[name] = pydicom.uid.generate_uid(None)
    if grid.patient_position in PATIENT_POSITIONS:
        tags["PatientPosition"] = grid.patient_position
    if frames > 1:
        tags["NumberOfTimeSlices"] = frames
    return tags | {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": pydicom.uid.PositronEmissionTomographyImageStorage,
        "Modality": "PT",
        "SoftwareVersions": f"multitof {__version__}",
        "ImageType": ["ORIGINAL", "PRIMARY"],
        "SeriesNumber": 1,
        "SeriesType": ["DYNAMIC" if frames > 1 else "STATIC", "IMAGE"],
        "CountsSource": "EMISSION",
        "Units": "NONE",
        "DecayCorrection": "NONE",
        "FrameReferenceTime": 0,
        "NumberOfSlices": grid.shape[0],
        "Rows": grid.shape[1],
        "Columns": grid.shape[2],
        "SliceThickness": grid.voxel_size[0],
        "PixelSpacing": list(grid.voxel_size[1:]),
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "RescaleIntercept": 0,
    }


def _dataset(pydicom: Any, tags: Tags) -> Any:
    def stored(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(stored, value))
        if isinstance(value, dict):
            return _dataset(pydicom, value)
        return f"{value:.9g}" if isinstance(value, float) else value  # A decimal string has 16 characters.

    dataset = pydicom.Dataset()
    dataset.update({name: stored(value) for name, value in tags.items()})
    return dataset


def _isotope_tags(isotope: Isotope) -> Tags:
    from pydicom.sr.codedict import codes

    symbol, _, mass = isotope.name.partition("-")
    start = f"^{mass}^" + {"Na": "So", "Cu": "Co", "Rb": "Ru", "Zr": "Zi"}.get(symbol, symbol)  # As in ^22^Sodium.
    found = [code for code in codes.cid4020.concepts.values() if code.meaning.startswith(start)]
    keys = ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")
    return {
        "RadionuclideCodeSequence": [dict(zip(keys, code[:3], strict=True)) for code in found],
        "RadionuclideHalfLife": isotope.half_life_s,
        "RadionuclidePositronFraction": isotope.positron_fraction,
    }
