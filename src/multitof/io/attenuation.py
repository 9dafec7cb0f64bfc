"""Attenuation maps as users have them: at 511 keV, or as a CT."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming, one_of, warn
from multitof.geometry.attenuation import check_attenuation
from multitof.geometry.grid import Image
from multitof.geometry.resample import resample
from multitof.io.dicom import is_dicom, read_ct
from multitof.io.images import image_suffix, load_image
from multitof.io.nifti import read_nibabel
from multitof.physics.ct import attenuation_from_hu
from multitof.support.atomic import PathLike

_MM_PER_LENGTH = {"1/cm": 10, "1/mm": 1}
UNITS = (*_MM_PER_LENGTH, "HU")
_USUAL_KVP = 120.0
_AIR_AT_MOST_HU = -500.0
# A CT's own voxels would make every projection of the map many times slower.
_CT_VOXELS_ACROSS = 200


def load_attenuation(
    path: PathLike, unit: str = "1/cm", *, kvp: float | None = None, centre_mm: Sequence[float] | None = None,
    patient_position: str | None = None,
) -> Image:  # fmt: skip
    """Read an attenuation map or a CT, and return the attenuation per mm at 511 keV.

    Args:
        path: A NIfTI or Interfile image, a folder with a DICOM series, or one DICOM slice.
        unit: `"1/cm"`, `"1/mm"` or `"HU"`. DICOM is always in Hounsfield units.
        kvp: A CT's tube voltage. DICOM files give their own.
        centre_mm: The (x, y, z) point of the scanner at which to put the image's middle. By default it stays where
            its file says.
        patient_position: As for `load_image`.
    """
    one_of("unit", unit, UNITS)
    with naming(path):
        if is_series := is_dicom(Path(path)):
            (image, own_kvp), unit = read_ct(Path(path)), "HU"
            kvp = own_kvp if kvp is None else kvp
        elif image_suffix(path) == ".hv":
            image = load_image(path)
        else:
            image = read_nibabel(path, patient_position, is_placed=centre_mm is None)
        if centre_mm is not None:
            image = Image(image.values, replace(image.grid, centre_mm=tuple(centre_mm)))  # type: ignore[arg-type]
        if unit == "HU":
            if not is_series and 0 <= image.values.min() < image.values.max():
                raise InputError("has no negative value, but air is −1000 HU; is it in Hounsfield units?")
            return _from_ct(image, kvp, path)
        if image.values.min() < _AIR_AT_MOST_HU:
            raise InputError(f"goes down to {image.values.min():.0f}; if it is a CT, give --attenuation-unit HU")
    per_mm = Image(image.values / _MM_PER_LENGTH[unit], image.grid)
    with naming(f"{path}, read with --attenuation-unit {unit}"):
        return check_attenuation(per_mm)


def _from_ct(ct: Image, kvp: float | None, path: PathLike) -> Image:
    if kvp is None:
        warn(f"{path}: the CT's tube voltage is not known, so {_USUAL_KVP:g} kVp is assumed; give --kvp")
    per_mm = Image(attenuation_from_hu(ct.values, _USUAL_KVP if kvp is None else kvp), ct.grid)
    extent_mm = np.multiply(ct.grid.shape, ct.grid.voxel_size)
    shape = np.minimum(ct.grid.shape, np.ceil(extent_mm / extent_mm[1:].max() * _CT_VOXELS_ACROSS)).astype(int)
    grid = replace(ct.grid, shape=tuple(shape), voxel_size=tuple(extent_mm / shape))
    return per_mm if grid.shape == ct.grid.shape else Image(resample(per_mm, grid), grid)
