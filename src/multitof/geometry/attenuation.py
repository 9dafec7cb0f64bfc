"""The check that an attenuation map is in the units we need."""

import numpy as np

from multitof.errors import InputError
from multitof.geometry.grid import Image
from multitof.support.arrays import finite_array

# Lung is about 0.003 and dense bone 0.017 per mm at 511 keV, so a factor of ten falls outside.
_PLAUSIBLE_PER_MM = (0.002, 0.025)


def check_attenuation(attenuation_per_mm: Image) -> Image:
    """Returns the map without any negative values of rounding size."""
    values = finite_array("attenuation", attenuation_per_mm.values, non_negative=True)
    checked = attenuation_per_mm if values is attenuation_per_mm.values else Image(values, attenuation_per_mm.grid)
    if not values.any():
        return checked
    # Weighting by value ignores faint air, and the median ignores a few voxels of metal.
    ordered = np.sort(values[values > 0])
    mass = np.cumsum(ordered, dtype=np.float64)
    typical = float(ordered[np.searchsorted(mass, mass[-1] / 2)])
    if not _PLAUSIBLE_PER_MM[0] <= typical <= _PLAUSIBLE_PER_MM[1]:
        raise InputError(
            f"attenuation is typically {typical:.3g} per mm, but water is 0.0096 per mm (0.096 per cm) "
            "at 511 keV; check the map's unit"
        )
    return checked
