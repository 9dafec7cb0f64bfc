"""How scintillators stop photons, and how the energy window judges them."""

import math

import numba
import numpy as np

from multitof.errors import InputError, finite, positive
from multitof.physics.compton import ANNIHILATION_KEV, cross_section

# Photoelectric and Compton attenuation per mm at 511 keV, from the tables of Elam, Ravel and Sieber (2002).
# Rayleigh scatter leaves no energy, and is left out.
MATERIALS = {
    "BGO": (0.03964, 0.05095),
    "LSO": (0.02806, 0.05389),
    "LYSO": (0.02537, 0.05199),
    "GSO": (0.01750, 0.04928),
    "LuAP": (0.02898, 0.06139),
    "LuYAP": (0.01983, 0.05320),
    "GAGG": (0.01228, 0.04976),
    "LaBr3": (0.00591, 0.03713),
    "NaI": (0.00585, 0.02675),
    "CsI": (0.00904, 0.03192),
    "BaF2": (0.00852, 0.03523),
    "PbF2": (0.05151, 0.05368),
    "PWO": (0.04850, 0.05800),
    "TlBr": (0.04196, 0.05229),
    "CZT": (0.00883, 0.04112),
    "plastic": (0.0, 0.00963),
}
USUAL_WINDOW_KEV, USUAL_RESOLUTION = (425.0, 650.0), 0.12
WATER_PER_MM = 0.00958
_PHOTOELECTRIC_EXPONENT = 2.5  # Within 0.1 for all of these crystals, from 350 to 511 keV.
_TYPICAL_PHOTOELECTRIC_SHARE = 0.35
_MAX_PER_MM = 0.3


def absorption_per_mm(material: str | float) -> tuple[float, float]:
    """The photoelectric and the Compton part at 511 keV, for a name or a total attenuation per mm."""
    if not isinstance(material, str):
        if (total := positive("crystal_material", material)) > _MAX_PER_MM:
            raise InputError(f"crystal_material is {total:g} per mm, but BGO is 0.09; is it per cm?")
        return total * _TYPICAL_PHOTOELECTRIC_SHARE, total * (1 - _TYPICAL_PHOTOELECTRIC_SHARE)
    for name, parts in MATERIALS.items():
        if name.casefold() == material.strip().casefold():
            return parts
    raise InputError(
        f"crystal_material must be one of {', '.join(MATERIALS)}, or an attenuation per mm at 511 keV, not {material!r}"
    )


@numba.njit(cache=True)
def absorption_at(energy: float, photoelectric: float, compton: float) -> tuple[float, float]:
    """The two parts at another energy, which is in units of 511 keV."""
    return photoelectric * energy**-_PHOTOELECTRIC_EXPONENT, compton * cross_section(energy) / cross_section(1.0)


def mean_depth_mm(depth_mm: np.ndarray, per_mm: np.ndarray) -> np.ndarray:
    """Where the photons that enter a crystal head-on, and stop in it, do so on average."""
    return 1 / per_mm - depth_mm / np.expm1(per_mm * depth_mm)


@numba.njit(cache=True)
def window_acceptance(energy: float, low_kev: float, high_kev: float, resolution: float) -> float:
    """The chance that a deposit is measured inside the window. The blur grows with the root of the energy."""
    width_kev = max(resolution, 1e-6) * ANNIHILATION_KEV * math.sqrt(energy / (4 * math.log(2)))
    kev = energy * ANNIHILATION_KEV
    return (math.erf((high_kev - kev) / width_kev) - math.erf((low_kev - kev) / width_kev)) / 2


def least_detected_energy(low_kev: float, resolution: float) -> float:
    """In units of 511 keV. Less than one in a thousand photons with less energy pass the window."""
    low = low_kev / ANNIHILATION_KEV
    return max(low - 1.32 * resolution * math.sqrt(low), 0.1)


def check_energy_window(window_kev: tuple[float, ...]) -> tuple[float, float]:
    edges = tuple(finite("energy_window_kev", edge) for edge in window_kev)
    if len(edges) != 2 or not 0 <= edges[0] < ANNIHILATION_KEV < edges[1]:
        raise InputError(
            f"energy_window_kev must be [lowest, highest] in keV, with 511 between them, not {list(edges)}"
        )
    return edges[0], edges[1]


def check_energy_resolution(resolution: float) -> float:
    if not 0 <= finite("energy_resolution", resolution) < 1:
        raise InputError(f"energy_resolution is the FWHM over 511 keV, such as 0.12 for 12 %, not {resolution:g}")
    return float(resolution)
