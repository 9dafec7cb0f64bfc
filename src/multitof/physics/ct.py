"""From Hounsfield units to attenuation at 511 keV, by a bilinear rule (Burger et al., 2002)."""

import numpy as np

from multitof.errors import InputError, finite

# The slopes that STIR ships for GE scanners: water's slope up to 50 HU, and above it one for each tube voltage.
_SOFT_PER_MM_AND_HU, _KNEE_HU = 9.6e-6, 50.0
_BONE_PER_MM_AND_HU = {80: 3.84e-6, 100: 4.56e-6, 120: 5.11e-6, 140: 5.60e-6}
_AIR_BELOW_HU = -950.0
_KVP_RANGE = (70, 150)


def attenuation_from_hu(hounsfield: np.ndarray, kvp: float) -> np.ndarray:
    """Per mm. Noisy air and the padding outside a CT's circle become 0."""
    if not _KVP_RANGE[0] <= finite("kvp", kvp) <= _KVP_RANGE[1]:
        raise InputError(f"the CT's tube voltage must lie from {_KVP_RANGE[0]} to {_KVP_RANGE[1]} kVp, not {kvp:g}")
    bone = np.float32(np.interp(kvp, list(_BONE_PER_MM_AND_HU), list(_BONE_PER_MM_AND_HU.values())))
    soft_per_mm = (np.minimum(hounsfield, _KNEE_HU) + 1000) * _SOFT_PER_MM_AND_HU
    per_mm = soft_per_mm + np.maximum(hounsfield - _KNEE_HU, 0) * bone
    return np.where(hounsfield < _AIR_BELOW_HU, 0, per_mm).astype(np.float32)
