"""Follow photon pairs from decay to detection. It shares no code with the projector, so each checks the other.

Photons travel in straight lines, are lost if they interact, and stop at the crystals' front faces.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from multitof.errors import InputError
from multitof.geometry.grid import Image
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner

_MAX_TRIES_PER_EVENT = 2_000_000


class _Source(NamedTuple):
    """Active voxels, with Walker's alias table: pick a row, then its own voxel or its alias."""

    table: np.ndarray  # Rows of (chance of the own voxel, its corner x, y, z, the alias's corner x, y, z).
    voxel_mm: tuple[float, float, float]
    max_cosine: float


class _Absorber(NamedTuple):
    relative: np.ndarray
    peak_per_mm: float
    corner_mm: tuple[float, float, float]
    voxels_per_mm: tuple[float, float, float]


class _Detector(NamedTuple):
    radius_mm: float
    half_length_mm: float
    normals: np.ndarray
    ring_z_mm: np.ndarray
    columns_per_side: int
    pitch_mm: float
    size_mm: tuple[float, float]
    acceptance: np.ndarray
    module: np.ndarray
    module_pairs: np.ndarray


class PhotonTransport:
    """The Monte Carlo for one phantom in one scanner."""

    def __init__(self, activity: Image, attenuation_per_mm: Image | None, scanner: Scanner) -> None:
        if (layout := scanner.layout) is None:
            raise InputError("the simulator needs a scanner of flat modules, as a scanner TOML file describes")
        efficiencies = scanner.efficiencies.sum(axis=1, dtype=np.float64)
        if not efficiencies.any():
            raise InputError("every crystal efficiency is zero")
        angles, ring_z_mm = layout.side_angles_rad(), layout.ring_z_mm()
        half_length_mm = float(ring_z_mm[-1]) + layout.crystal_size_mm[0] / 2
        self._detector = _Detector(
            float(layout.radius_mm), half_length_mm, np.array([np.cos(angles), np.sin(angles)]), ring_z_mm,
            layout.crystals_per_module[1], layout.crystal_pitch_mm[1], layout.crystal_size_mm,
            efficiencies / efficiencies.max(), scanner.module, scanner.module_pairs,
        )  # fmt: skip
        self._source = _source(activity, layout, half_length_mm)
        self._absorber = _absorber(attenuation_per_mm)
        # Directions that cannot be detected are never tried, and the best crystal is taken as perfect.
        self._decays_per_try = 1 / (self._source.max_cosine * efficiencies.max() ** 2)

    def detect(self, rng: np.random.Generator, crystals: np.ndarray, position_mm: np.ndarray) -> float:
        """Fill in the crystals and the true TOF positions of coincidences. Returns the decays that it took."""
        tries = _detect(rng, self._source, self._absorber, self._detector, crystals, position_mm)
        if tries < 0:
            raise InputError("the scanner detects nothing from this phantom; check its position and attenuation")
        return tries * self._decays_per_try


def _source(activity: Image, layout: ModuleLayout, half_length_mm: float) -> _Source:
    indices = np.nonzero(activity.values)
    z, y, x = (axis[index] for axis, index in zip(activity.grid.axes_mm(), indices, strict=True))
    dz, dy, dx = activity.grid.voxel_size
    reach_mm = float(np.hypot(np.abs(x) + dx / 2, np.abs(y) + dy / 2).max())
    if reach_mm >= layout.radius_mm:
        raise InputError(f"the activity reaches {reach_mm:.0f} mm from the axis, outside the scanner's bore")
    chance, alias = _alias_table(activity.values[indices].astype(np.float64))
    corners = np.column_stack([x - dx / 2, y - dy / 2, z - dz / 2])
    half_chord_mm = math.sqrt(layout.radius_mm**2 - reach_mm**2)
    table = np.column_stack([chance, corners, corners[alias]]).astype(np.float32)
    return _Source(table, (dx, dy, dz), half_length_mm / math.hypot(half_length_mm, half_chord_mm))


def _absorber(attenuation_per_mm: Image | None) -> _Absorber:
    if attenuation_per_mm is None or not attenuation_per_mm.values.any():
        return _Absorber(np.zeros((1, 1, 1), np.float32), 0.0, (0.0, 0.0, 0.0), (1.0, 1.0, 1.0))
    box = attenuation_per_mm.cropped()
    (x, y, z), (dz, dy, dx) = box.grid.first_voxel_mm, box.grid.voxel_size
    peak = box.values.max()
    return _Absorber(box.values / peak, float(peak), (x - dx / 2, y - dy / 2, z - dz / 2), (1 / dx, 1 / dy, 1 / dz))


@numba.njit(cache=True)
def _alias_table(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chance, alias = weights / weights.mean(), np.arange(len(weights))
    small, large = list(np.flatnonzero(chance < 1)), list(np.flatnonzero(chance >= 1))
    while small and large:
        poor, rich = small.pop(), large[-1]
        alias[poor] = rich
        chance[rich] -= 1 - chance[poor]
        if chance[rich] < 1:
            small.append(large.pop())
    return chance, alias


@numba.njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
def _detect(
    rng: np.random.Generator, source: _Source, absorber: _Absorber, detector: _Detector,
    crystals: np.ndarray, position_mm: np.ndarray,
) -> int:  # fmt: skip
    table, tries, found, last_find = source.table, 0, 0, 0
    while found < len(position_mm):
        tries += 1
        if tries - last_find > _MAX_TRIES_PER_EVENT:
            return -1
        pick = rng.random() * len(table)
        row = int(pick)
        corner = 1 + 3 * (pick - row >= table[row, 0])
        # A point in the unit disc, with its angle doubled, is a direction without trigonometry.
        a, b = 1.0, 1.0
        while not 0 < a * a + b * b < 1:
            a, b = 2 * rng.random() - 1, rng.random()
        disc = a * a + b * b
        dz = (2 * disc - 1) * source.max_cosine
        scale = math.sqrt(1 - dz * dz) / disc
        dx, dy = (a * a - b * b) * scale, 2 * a * b * scale
        x = table[row, corner] + rng.random() * source.voxel_mm[0]
        y = table[row, corner + 1] + rng.random() * source.voxel_mm[1]
        z = table[row, corner + 2] + rng.random() * source.voxel_mm[2]

        # The cheap tests come first: leaving through the ends, then attenuation, then the crystals.
        along, planar = x * dx + y * dy, 1 - dz * dz
        half_chord = math.sqrt(along * along + planar * (detector.radius_mm**2 - x * x - y * y))
        if abs(z * planar - along * dz) + abs(dz) * half_chord > detector.half_length_mm * planar:
            continue
        if not (_escapes(rng, absorber, x, y, z, dx, dy, dz) and _escapes(rng, absorber, x, y, z, -dx, -dy, -dz)):
            continue
        one, one_mm = _crystal_hit(detector, x, y, z, dx, dy, dz)
        if one < 0:
            continue
        other, other_mm = _crystal_hit(detector, x, y, z, -dx, -dy, -dz)
        if other < 0 or detector.module_pairs[detector.module[one], detector.module[other]] == NO_COINCIDENCE:
            continue
        if rng.random() < detector.acceptance[one] * detector.acceptance[other]:
            crystals[found, 0], crystals[found, 1] = min(one, other), max(one, other)
            position_mm[found] = (one_mm - other_mm) / 2 if one < other else (other_mm - one_mm) / 2
            found, last_find = found + 1, tries
    return tries


@numba.njit(inline="always")
def _escapes(
    rng: np.random.Generator,
    absorber: _Absorber,
    x: float,
    y: float,
    z: float,
    dx: float,
    dy: float,
    dz: float,
) -> bool:
    """Woodcock tracking: fly as if all were the densest material, and accept collisions in proportion."""
    if absorber.peak_per_mm == 0:
        return True
    (x0, y0, z0), (sx, sy, sz) = absorber.corner_mm, absorber.voxels_per_mm
    nz, ny, nx = absorber.relative.shape
    i, j, k = (x - x0) * sx, (y - y0) * sy, (z - z0) * sz
    while True:
        flight_mm = rng.standard_exponential() / absorber.peak_per_mm
        i, j, k = i + flight_mm * dx * sx, j + flight_mm * dy * sy, k + flight_mm * dz * sz
        if (i >= 0) & (i < nx) & (j >= 0) & (j < ny) & (k >= 0) & (k < nz):
            if rng.random() < absorber.relative[int(k), int(j), int(i)]:
                return False
        elif _leaving(i, dx, nx) | _leaving(j, dy, ny) | _leaving(k, dz, nz):
            return True


@numba.njit(inline="always")
def _leaving(position: float, direction: float, size: int) -> bool:
    return ((position < 0) & (direction <= 0)) | ((position >= size) & (direction >= 0))


@numba.njit(inline="always")
def _crystal_hit(
    detector: _Detector, x: float, y: float, z: float, dx: float, dy: float, dz: float
) -> tuple[int, float]:
    """The crystal that a photon meets and its flight path, or -1 for a gap."""
    normals, side, nearness = detector.normals, 0, 0.0
    for candidate in range(normals.shape[1]):
        nx, ny = normals[0, candidate], normals[1, candidate]
        inverse_mm = (dx * nx + dy * ny) / (detector.radius_mm - x * nx - y * ny)
        side, nearness = (candidate, inverse_mm) if inverse_mm > nearness else (side, nearness)
    path_mm = 1 / nearness
    across_mm = (y + path_mm * dy) * normals[0, side] - (x + path_mm * dx) * normals[1, side]
    across = across_mm / detector.pitch_mm + detector.columns_per_side / 2
    column, hit_z_mm = math.floor(across), z + path_mm * dz
    if not 0 <= column < detector.columns_per_side:
        return -1, path_mm
    if abs(across - column - 0.5) * detector.pitch_mm > detector.size_mm[1] / 2:
        return -1, path_mm
    ring = 0
    for candidate in range(len(detector.ring_z_mm) - 1):
        ring += detector.ring_z_mm[candidate] + detector.size_mm[0] / 2 < hit_z_mm
    if abs(hit_z_mm - detector.ring_z_mm[ring]) > detector.size_mm[0] / 2:
        return -1, path_mm
    return (ring * normals.shape[1] + side) * detector.columns_per_side + column, path_mm
