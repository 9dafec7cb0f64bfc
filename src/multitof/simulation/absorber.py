"""A photon's way through the object, by delta tracking (Woodcock et al., 1965)."""

from typing import NamedTuple

import numba
import numpy as np

from multitof.geometry.grid import Image
from multitof.physics.compton import cross_section, klein_nishina, scattered_energy, turned

ENERGY = 6
LOST = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
Photon = tuple[float, float, float, float, float, float, float, float]
"""Its place and direction, its energy in units of 511 keV (0 once it is lost), and its path so far in mm."""


class Absorber(NamedTuple):
    """A photon is lost once its energy falls to `least_energy`. At 1, that is any that interacts."""

    relative: np.ndarray
    peak_per_mm: float
    corner_mm: tuple[float, float, float]
    voxels_per_mm: tuple[float, float, float]
    least_energy: float


def absorber_of(attenuation_per_mm: Image | None, least_energy: float) -> Absorber:
    if attenuation_per_mm is None or not attenuation_per_mm.values.any():
        return Absorber(np.zeros((1, 1, 1), np.float32), 0.0, (0.0, 0.0, 0.0), (1.0, 1.0, 1.0), least_energy)
    box = attenuation_per_mm.cropped()
    (x, y, z), (dz, dy, dx) = box.grid.first_voxel_mm, box.grid.voxel_size
    peak, corner_mm = box.values.max(), (x - dx / 2, y - dy / 2, z - dz / 2)
    return Absorber(box.values / peak, float(peak), corner_mm, (1 / dx, 1 / dy, 1 / dz), least_energy)


@numba.njit(inline="always")
def through_object(
    rng: np.random.Generator, absorber: Absorber, x: float, y: float, z: float, dx: float, dy: float, dz: float
) -> Photon:
    """Fly as if all were the densest material, and accept collisions in proportion. Every one is a Compton scatter.

    Returns the photon as it starts on its last straight stretch.
    """
    (x0, y0, z0), (sx, sy, sz) = absorber.corner_mm, absorber.voxels_per_mm
    nz, ny, nx = absorber.relative.shape
    i, j, k = (x - x0) * sx, (y - y0) * sy, (z - z0) * sz
    energy, per_mm, path_mm, stretch_mm = 1.0, absorber.peak_per_mm, 0.0, 0.0
    while per_mm > 0:
        flight_mm = rng.standard_exponential() / per_mm
        i, j, k = i + flight_mm * dx * sx, j + flight_mm * dy * sy, k + flight_mm * dz * sz
        stretch_mm += flight_mm
        if (i >= 0) & (i < nx) & (j >= 0) & (j < ny) & (k >= 0) & (k < nz):
            if rng.random() < absorber.relative[int(k), int(j), int(i)]:
                if absorber.least_energy >= 1:
                    return LOST
                cosine = 2 * rng.random() - 1
                while rng.random() > klein_nishina(energy, cosine):
                    cosine = 2 * rng.random() - 1
                energy = scattered_energy(energy, cosine)
                if energy <= absorber.least_energy:
                    return LOST
                x, y, z = x + stretch_mm * dx, y + stretch_mm * dy, z + stretch_mm * dz
                dx, dy, dz = turned(dx, dy, dz, cosine, 2 * np.pi * rng.random())
                path_mm, stretch_mm = path_mm + stretch_mm, 0.0
                per_mm = absorber.peak_per_mm * cross_section(energy) / cross_section(1.0)
        elif _leaving(i, dx, nx) | _leaving(j, dy, ny) | _leaving(k, dz, nz):
            break
    return x, y, z, dx, dy, dz, energy, path_mm


@numba.njit(inline="always")
def _leaving(position: float, direction: float, size: int) -> bool:
    return ((position < 0) & (direction <= 0)) | ((position >= size) & (direction >= 0))
