"""Attenuation maps as users have them: at 511 keV, or as a CT."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming, one_of, warn
from multitof.geometry.affine import NEEDS_GATES_POSITION, OPENGATE_IGNORES, Axes, Volume, placed
from multitof.geometry.attenuation import check_air, check_attenuation
from multitof.geometry.axes import GATE_WORLD
from multitof.geometry.grid import GuessedImage, Image, as_it_lay
from multitof.geometry.resample import resample, summed
from multitof.io.dicom import is_dicom
from multitof.io.images import read_volume
from multitof.physics.ct import attenuation_from_hu
from multitof.support.atomic import PathLike

_MM_PER_LENGTH = {"1/cm": 10, "1/mm": 1}
UNITS = (*_MM_PER_LENGTH, "HU")
_AIR_AT_MOST_HU = -500.0
# Shares of the greatest value. A cubic spline undershoots a sharp corner by up to a third.
_ROUNDING, _RINGING = 1e-3, 0.4
# A CT's own voxels would make every projection of the map many times slower.
_CT_VOXELS_ACROSS = 200


def load_attenuation(
    path: PathLike, unit: str = "1/cm", *, kvp: float | None = None, centre_mm: Sequence[float] | None = None,
    patient_position: str | None = None, added_to: Image | None = None,
) -> Image:  # fmt: skip
    """Read an attenuation map or a CT, and return the attenuation per mm at 511 keV.

    Args:
        path: A NIfTI, Interfile or MetaImage file, a folder with a DICOM series, or one DICOM file.
        unit: `"1/cm"`, `"1/mm"` or `"HU"`. DICOM is always in Hounsfield units.
        kvp: A CT's tube voltage, which it needs. DICOM files give their own.
        centre_mm: The (x, y, z) point of the scanner at which to put the image's middle. By default it stays where
            its file says, or for GATE where opengate puts it.
        patient_position: As for `load_image`.
        added_to: Another map, per mm, to which this one is added, as a bed's or a coil's is to the patient's. Give both
            the scan's `patient_position`.
    """
    one_of("unit", unit, UNITS)
    if added_to is not None and not isinstance(added_to, GuessedImage):
        patient_position = patient_position or added_to.grid.patient_position
    with naming(path):
        volume = read_volume(Path(path), ("CT",), patient_position)
        is_series = is_dicom(Path(path))
        is_ct = is_series or unit == "HU"
        if is_ct and not is_series and 0 <= volume.values.min() < volume.values.max():
            raise InputError("has no negative value, but air is −1000 HU; is it in Hounsfield units?")
        volume = replace(volume, values=_from_ct(volume, kvp) if is_ct else _from_map(volume, unit))
        if added_to is not None and volume.axes is Axes.GUESSED:
            patient_position = patient_position or added_to.grid.patient_position
        per_mm = _placed_map(volume, patient_position, centre_mm, is_added=added_to is not None)
        per_mm = _coarser(per_mm) if is_ct else per_mm
    if added_to is not None:
        per_mm = summed(as_it_lay(added_to, per_mm.grid.patient_position), per_mm)
    with naming(path if is_ct else f"{path}, read with --attenuation-unit {unit}"):
        check_air(per_mm)  # First, since much of such air passes for a wrong unit.
        if not is_ct:
            check_attenuation(per_mm)
    return per_mm


def _placed_map(volume: Volume, position: str | None, centre_mm: Sequence[float] | None, *, is_added: bool) -> Image:
    """A map for a scan from GATE may be opengate's, or placed by its header, and the file does not always say which."""
    if volume.axes is not Axes.GUESSED:
        return placed(volume, position, centre_mm)
    if position == GATE_WORLD and centre_mm is not None:
        return placed(volume.as_opengate_lays_it(), position, centre_mm)
    needs_no_middle = centre_mm is not None or is_added  # A bed is never in the middle.
    readings_differ = not volume.is_opengates and (volume.is_turned or not needs_no_middle)
    is_ambiguous = readings_differ and position in (None, GATE_WORLD) and not _lies_alike(volume)
    if is_ambiguous and position == GATE_WORLD:
        raise InputError(_ambiguity(volume))
    image = placed(volume, position, centre_mm)
    if is_ambiguous and isinstance(image, GuessedImage):
        return replace(image, refusals=(*image.refusals, (GATE_WORLD, f"{volume.name}: {NEEDS_GATES_POSITION}")))
    return image


def _lies_alike(volume: Volume) -> bool:
    """By its header and as in opengate, as a centred cylinder does."""
    if np.abs(volume.middle_mm).max() > volume.voxel_mm.max():
        return False
    by_header, laid = (placed(each, GATE_WORLD) for each in (volume, volume.as_opengate_lays_it()))
    return by_header.grid.matches(laid.grid) and np.allclose(by_header.values, laid.values, rtol=1e-3, atol=1e-7)


def _ambiguity(volume: Volume) -> str:
    middle = ",".join(f"{mm:g}" for mm in volume.middle_mm.round(3) + 0.0)
    claim, way_out = f"puts its middle at ({middle}) mm", f"give --attenuation-centre {middle}"
    if volume.is_turned:
        claim, way_out = "has it turned or mirrored", 'save_image what load_image reads with patient_position="GATE"'
    return (
        f"its header {claim}, and {OPENGATE_IGNORES}. If it lies as opengate lays a phantom, give --attenuation-centre "
        f"0,0,0, or the phantom's translation. If the header is right, {way_out}"
    )


def _from_map(volume: Volume, unit: str) -> np.ndarray:
    lowest, highest = float(volume.values.min()), float(volume.values.max())
    if lowest < _AIR_AT_MOST_HU:
        raise InputError(f"goes down to {lowest:.0f}; if it is a CT, give --attenuation-unit HU")
    if lowest < -_RINGING * highest:
        raise InputError(f"attenuation must not be negative, but it goes from {lowest:.3g} to {highest:.3g}")
    if lowest < -_ROUNDING * highest:
        warn(f"{volume.name}: dips to {lowest:.3g}, as after interpolation with splines; negative values are set to 0")
    return np.maximum(volume.values, 0) / _MM_PER_LENGTH[unit]


def _from_ct(ct: Volume, kvp: float | None) -> np.ndarray:
    if (kvp := ct.kvp if kvp is None else kvp) is None:
        raise InputError("the CT's tube voltage is not known, and the attenuation of bone depends on it; give --kvp")
    return attenuation_from_hu(ct.values, kvp)


def _coarser(ct: Image) -> Image:
    extent_mm = np.multiply(ct.grid.shape, ct.grid.voxel_size)
    shape = np.minimum(ct.grid.shape, np.ceil(extent_mm / extent_mm[1:].max() * _CT_VOXELS_ACROSS)).astype(int)
    grid = replace(ct.grid, shape=tuple(shape), voxel_size=tuple(extent_mm / shape))
    return ct if grid.shape == ct.grid.shape else replace(ct, values=resample(ct, grid), grid=grid)
