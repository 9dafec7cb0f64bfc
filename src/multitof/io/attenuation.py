"""Attenuation maps as users have them: at 511 keV, or as a CT."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming, one_of, warn
from multitof.geometry.attenuation import check_attenuation
from multitof.geometry.grid import GuessedImage, Image, as_it_lay
from multitof.geometry.resample import resample, summed
from multitof.io.dicom import is_dicom, read_ct
from multitof.io.images import is_on_scanner_axes, load_image
from multitof.io.nifti import read_nibabel
from multitof.physics.ct import attenuation_from_hu
from multitof.support.atomic import PathLike

_MM_PER_LENGTH = {"1/cm": 10, "1/mm": 1}
UNITS = (*_MM_PER_LENGTH, "HU")
_USUAL_KVP = 120.0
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
        kvp: A CT's tube voltage. DICOM files give their own.
        centre_mm: The (x, y, z) point of the scanner at which to put the image's middle. By default it stays where
            its file says.
        patient_position: As for `load_image`. By default DICOM has its own.
        added_to: Another map, per mm, to which this one is added, as a bed's or a coil's is to the patient's. Give both
            the scan's `patient_position`.
    """
    one_of("unit", unit, UNITS)
    if added_to is not None and not isinstance(added_to, GuessedImage):
        patient_position = patient_position or added_to.grid.patient_position
    with naming(path):
        if is_series := is_dicom(Path(path)):
            (image, own_kvp), unit = read_ct(Path(path), patient_position), "HU"
            kvp = own_kvp if kvp is None else kvp
        elif is_on_scanner_axes(path):
            image = load_image(path)
        else:
            image = read_nibabel(path, patient_position, is_placed=centre_mm is None)
        is_guess = isinstance(image, GuessedImage)
        if centre_mm is not None:
            image = Image(image.values, replace(image.grid, centre_mm=tuple(centre_mm)))  # type: ignore[arg-type]
        if unit == "HU" and not is_series and 0 <= image.values.min() < image.values.max():
            raise InputError("has no negative value, but air is −1000 HU; is it in Hounsfield units?")
        per_mm = _from_ct(image, kvp, path) if unit == "HU" else _from_map(image, unit, path)
    if added_to is not None:
        per_mm, is_guess = summed(as_it_lay(added_to, per_mm.grid.patient_position), per_mm), False
    with naming(f"{path}, read with --attenuation-unit {unit}"):
        per_mm = per_mm if unit == "HU" else check_attenuation(per_mm)
    return GuessedImage(per_mm.values, per_mm.grid, is_centred=centre_mm is not None) if is_guess else per_mm


def _from_map(image: Image, unit: str, path: PathLike) -> Image:
    lowest, highest = float(image.values.min()), float(image.values.max())
    if lowest < _AIR_AT_MOST_HU:
        raise InputError(f"goes down to {lowest:.0f}; if it is a CT, give --attenuation-unit HU")
    if lowest < -_RINGING * highest:
        raise InputError(f"attenuation must not be negative, but it goes from {lowest:.3g} to {highest:.3g}")
    if lowest < -_ROUNDING * highest:
        warn(f"{path}: dips to {lowest:.3g}, as after interpolation with splines; its negative values are set to 0")
    return Image(np.maximum(image.values, 0) / _MM_PER_LENGTH[unit], image.grid)


def _from_ct(ct: Image, kvp: float | None, path: PathLike) -> Image:
    if kvp is None:
        warn(f"{path}: the CT's tube voltage is not known, so {_USUAL_KVP:g} kVp is assumed; give --kvp")
    per_mm = Image(attenuation_from_hu(ct.values, _USUAL_KVP if kvp is None else kvp), ct.grid)
    extent_mm = np.multiply(ct.grid.shape, ct.grid.voxel_size)
    shape = np.minimum(ct.grid.shape, np.ceil(extent_mm / extent_mm[1:].max() * _CT_VOXELS_ACROSS)).astype(int)
    grid = replace(ct.grid, shape=tuple(shape), voxel_size=tuple(extent_mm / shape))
    return per_mm if grid.shape == ct.grid.shape else Image(resample(per_mm, grid), grid)
