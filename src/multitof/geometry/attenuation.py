"""The checks that an attenuation map can be right: its unit, its air and its place."""

import numpy as np

from multitof.errors import InputError
from multitof.geometry.grid import Image
from multitof.support.arrays import finite_array
from multitof.support.quantiles import usual_level

# Lung is about 0.003 and dense bone 0.017 per mm at 511 keV, so a factor of ten falls outside.
_PLAUSIBLE_PER_MM = (0.002, 0.025)
_HALF_WATER_PER_MM = 0.0048
# Two metres of real air stop this share of the photons.
_MOST_LOST_IN_AIR = 0.02


def check_attenuation(attenuation_per_mm: Image) -> Image:
    """Returns the map without any negative values of rounding size."""
    values = finite_array("attenuation", attenuation_per_mm.values, non_negative=True)
    checked = attenuation_per_mm if values is attenuation_per_mm.values else Image(values, attenuation_per_mm.grid)
    if not values.any():
        return checked
    typical = usual_level(values)
    if not _PLAUSIBLE_PER_MM[0] <= typical <= _PLAUSIBLE_PER_MM[1]:
        raise InputError(
            f"attenuation is typically {typical:.3g} per mm, but water is 0.0096 per mm (0.096 per cm) "
            "at 511 keV; check the map's unit"
        )
    return checked


def check_air(attenuation_per_mm: Image) -> None:
    """The air is what lies between the map's sides and its dense matter, so that lungs are no part of it."""
    values, grid = attenuation_per_mm.values, attenuation_per_mm.grid
    width_mm, is_faint = grid.shape[2] * grid.voxel_size[2], values <= _HALF_WATER_PER_MM
    if is_faint.all() or values.sum(where=is_faint) / values.size * width_mm < _MOST_LOST_IN_AIR:
        return  # It has no dense matter, or too little of any other.
    from scipy import ndimage

    body = ndimage.maximum_filter(~is_faint, 3)  # With the voxels that its surface cuts.
    if np.concatenate([body[:, [0, -1]], body[..., [0, -1]]], axis=None).mean() > 0.5:
        return  # It is cut from within the body, so lungs may reach its sides.
    is_behind = np.logical_or.accumulate(body, axis=2) & np.logical_or.accumulate(body[..., ::-1], axis=2)[..., ::-1]
    # Noise that was clipped at 0 has a median of 0, until it is smoothed.
    air = ndimage.uniform_filter(values * ~body, 3)[~is_behind]
    air_per_mm = float(np.median(air)) if air.size else 0.0
    path_mm = air.size / values.size * width_mm
    if (lost := -np.expm1(-air_per_mm * path_mm)) > _MOST_LOST_IN_AIR:
        raise InputError(
            f"the attenuation map's air is {10 * air_per_mm:.2g} per cm, where real air is 0.0001, and would stop "
            f"{lost:.0%} of the photons; set it to 0. If it is foam or lung, widen the map until most around it is air"
        )


def check_in_view(attenuation_per_mm: Image, detectors_mm: np.ndarray) -> None:
    """No line between the (x, y, z) points `detectors_mm` leaves the box or the cylinder that holds them."""
    values, grid = attenuation_per_mm.values, attenuation_per_mm.grid
    is_matter = values > values.max() / 100  # GATE's maps give air its thousandth of water.
    low_mm, high_mm = detectors_mm.min(axis=0)[::-1], detectors_mm.max(axis=0)[::-1]
    half_mm = np.array(grid.voxel_size) / 2
    _, y, x = axes_mm = np.ix_(*grid.axes_mm())
    in_view = is_matter & (np.hypot(x, y) <= np.hypot(*detectors_mm.T[:2]).max() + np.hypot(*half_mm[1:]))
    for axis_mm, first_mm, last_mm in zip(axes_mm, low_mm - half_mm, high_mm + half_mm, strict=True):
        in_view &= (axis_mm >= first_mm) & (axis_mm <= last_mm)
    if is_matter.any() and not in_view.any():
        middle = ", ".join(f"{mm:.0f}" for mm in Image(is_matter, grid).cropped().grid.centre_mm)
        raise InputError(
            f"the attenuation map misses the scanner: its matter lies around ({middle}) mm, where no line passes, and "
            "coordinates count from the scanner's middle; give the map again with --attenuation-centre X,Y,Z"
        )
