"""Compton scatter on free electrons. Energies are in units of the annihilation photon's 511 keV."""

import math

import numba

ANNIHILATION_KEV = 511.0


@numba.njit(cache=True)
def scattered_energy(energy: float, cosine: float) -> float:
    return energy / (1 + energy * (1 - cosine))


@numba.njit(cache=True)
def klein_nishina(energy: float, cosine: float) -> float:
    """The cross-section per steradian, in units of the classical electron radius squared."""
    kept = 1 / (1 + energy * (1 - cosine))
    return kept * kept * (kept + 1 / kept - 1 + cosine * cosine) / 2


@numba.njit(cache=True)
def cross_section(energy: float) -> float:
    """`klein_nishina` over all directions."""
    double = 1 + 2 * energy
    log = math.log(double)
    bracket = (1 + energy) / energy**2 * (2 * (1 + energy) / double - log / energy)
    return 2 * math.pi * (bracket + log / (2 * energy) - (1 + 3 * energy) / double**2)


@numba.njit(inline="always")
def turned(x: float, y: float, z: float, cosine: float, azimuth_rad: float) -> tuple[float, float, float]:
    """The unit vector that makes the angle of `cosine` with the unit vector (x, y, z)."""
    sine = math.sqrt(max(1 - cosine * cosine, 0.0))
    a, b = sine * math.cos(azimuth_rad), sine * math.sin(azimuth_rad)
    planar = math.hypot(x, y)
    if planar < 1e-9:
        return a, b, cosine * z
    return (
        cosine * x + (a * x * z - b * y) / planar,
        cosine * y + (a * y * z + b * x) / planar,
        cosine * z - a * planar,
    )
