"""How well a detector sees a photon, by its energy and its angle of incidence."""

from typing import NamedTuple

import numpy as np

from multitof.geometry.scanner import Scanner
from multitof.physics.compton import cross_section
from multitof.physics.materials import absorption_at, least_detected_energy, window_acceptance

ENERGY_STEPS, COSINE_STEPS = 256, 64
# A photon that scatters in a crystal keeps about this much of its energy.
_KEPT_IN_CRYSTAL = 0.65


class Response(NamedTuple):
    """Energies run from 0 to 511 keV, and cosines from 0 to 1, each in equal steps with both ends.

    Attributes:
        area: (energy, cosine). The effective area, over that for a 511 keV photon which arrives head-on.
        attenuation: The object's attenuation at each energy, over that at 511 keV.
        least_energy: The lowest that is worth following, in units of 511 keV.
    """

    area: np.ndarray
    attenuation: np.ndarray
    least_energy: float


def detector_response(window_kev: tuple[float, float], resolution: float, scanner: Scanner | None = None) -> Response:
    """Crystals of unknown depth stop photons of all energies equally well."""
    energies = np.maximum(np.linspace(0, 1, ENERGY_STEPS + 1), 0.01)
    cosines = np.linspace(0, 1, COSINE_STEPS + 1)
    area = np.outer([window_acceptance(energy, *window_kev, resolution) for energy in energies], cosines)
    if scanner is not None and scanner.boxes is not None:
        parts = scanner.boxes.absorption_per_mm.mean(axis=0, dtype=np.float64)
        depth_mm = scanner.depth_mm()
        for row, energy in zip(area, energies, strict=True):
            photoelectric, compton = absorption_at(energy, *parts)
            caught_again = -np.expm1(-sum(absorption_at(_KEPT_IN_CRYSTAL * energy, *parts)) * depth_mm / 2)
            row *= -np.expm1(-(photoelectric + compton) * depth_mm / np.maximum(cosines, 1e-3))
            row *= (photoelectric + compton * caught_again) / (photoelectric + compton)
    area /= area[-1, -1]
    attenuation = np.array([cross_section(energy) for energy in energies]) / cross_section(1.0)
    return Response(area, attenuation, least_detected_energy(window_kev[0], resolution))
