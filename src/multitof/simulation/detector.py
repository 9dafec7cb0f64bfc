"""Which crystal a photon stops in. It leaves all its energy where it first interacts."""

from typing import NamedTuple

import numba
import numpy as np

from multitof.errors import InputError
from multitof.geometry.modules import depth_layers
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.physics.materials import absorption_at
from multitof.simulation.absorber import Photon

MISSED = -1


class Detector(NamedTuple):
    """`layers` has rows of (the depth of the layer's back, photoelectric and Compton attenuation), or none."""

    radius_mm: float
    half_length_mm: float
    normals: np.ndarray
    side_z_mm: np.ndarray
    ring_z_mm: np.ndarray
    column_mm: np.ndarray
    size_mm: tuple[float, float]
    layers: np.ndarray
    acceptance: np.ndarray
    module: np.ndarray
    module_pairs: np.ndarray
    max_ring_difference: int


def detector_of(scanner: Scanner) -> Detector:
    """Its best crystal is perfect."""
    if (layout := scanner.layout) is None:
        raise InputError("the simulator needs a scanner of flat modules, as a scanner TOML file describes")
    efficiencies = scanner.efficiencies.sum(axis=1, dtype=np.float64)
    if not efficiencies.any():
        raise InputError("every crystal efficiency is zero")
    angles, ring_z_mm, side_z_mm = layout.side_angles_rad(), layout.ring_z_mm(), layout.side_z_mm()
    layers = depth_layers(layout.crystal_depth_mm, layout.crystal_material)
    return Detector(
        float(layout.radius_mm), float(ring_z_mm[-1] + np.abs(side_z_mm).max()) + layout.crystal_size_mm[0] / 2,
        np.array([np.cos(angles), np.sin(angles)]), side_z_mm, ring_z_mm, layout.column_mm(), layout.crystal_size_mm,
        np.empty((0, 3)) if layers is None else np.column_stack([np.cumsum(layers[0]), layers[1]]),
        efficiencies / efficiencies.max(), scanner.module, scanner.module_pairs,
        layout.rings if scanner.max_ring_difference is None else scanner.max_ring_difference,
    )  # fmt: skip


@numba.njit(inline="always")
def in_coincidence(detector: Detector, one: int, other: int) -> bool:
    per_ring = len(detector.module) // len(detector.ring_z_mm)
    return (detector.module_pairs[detector.module[one], detector.module[other]] != NO_COINCIDENCE) & (
        abs(one // per_ring - other // per_ring) <= detector.max_ring_difference
    )


@numba.njit(inline="always")
def crystal_hit(rng: np.random.Generator, detector: Detector, photon: Photon) -> tuple[int, float]:
    """The crystal, or `MISSED`, and the photon's whole path."""
    x, y, z, dx, dy, dz, energy, before_mm = photon
    normals, side, nearness = detector.normals, 0, 1e-9
    for candidate in range(normals.shape[1]):
        nx, ny = normals[0, candidate], normals[1, candidate]
        inverse_mm = (dx * nx + dy * ny) / (detector.radius_mm - x * nx - y * ny)
        side, nearness = (candidate, inverse_mm) if inverse_mm > nearness else (side, nearness)
    path_mm = 1 / nearness
    if len(detector.layers):
        return _deep_hit(rng, detector, (x, y, z, dx, dy, dz, energy, before_mm), path_mm)
    return _crystal_at(detector, side, 0, x + path_mm * dx, y + path_mm * dy, z + path_mm * dz), before_mm + path_mm


@numba.njit(cache=True, _nrt=False)
def _deep_hit(rng: np.random.Generator, detector: Detector, photon: Photon, path_mm: float) -> tuple[int, float]:
    """Woodcock tracking, from the front faces on."""
    x, y, z, dx, dy, dz, energy, before_mm = photon
    layers, normals, peak_per_mm = detector.layers, detector.normals, 0.0
    for layer in range(len(layers)):
        peak_per_mm = max(peak_per_mm, _per_mm(layers, layer, energy))
    while True:
        path_mm += rng.standard_exponential() / peak_per_mm
        px, py, pz = x + path_mm * dx, y + path_mm * dy, z + path_mm * dz
        if abs(pz) > detector.half_length_mm and pz * dz >= 0:
            return MISSED, path_mm
        side, depth_mm = 0, -np.inf
        for candidate in range(normals.shape[1]):
            behind_mm = px * normals[0, candidate] + py * normals[1, candidate] - detector.radius_mm
            side, depth_mm = (candidate, behind_mm) if behind_mm > depth_mm else (side, depth_mm)
        if not -1e-6 <= depth_mm < layers[-1, 0]:
            return MISSED, path_mm
        layer = 0
        while depth_mm >= layers[layer, 0]:
            layer += 1
        crystal = _crystal_at(detector, side, layer, px, py, pz)
        if crystal != MISSED and rng.random() * peak_per_mm < _per_mm(layers, layer, energy):
            return crystal, before_mm + path_mm


@numba.njit(inline="always")
def _per_mm(layers: np.ndarray, layer: int, energy: float) -> float:
    photoelectric, compton = absorption_at(energy, layers[layer, 1], layers[layer, 2])
    return photoelectric + compton


@numba.njit(inline="always")
def _crystal_at(detector: Detector, side: int, layer: int, x: float, y: float, z: float) -> int:
    normals = detector.normals
    column = _index_at(detector.column_mm, detector.size_mm[1], y * normals[0, side] - x * normals[1, side])
    ring = _index_at(detector.ring_z_mm, detector.size_mm[0], z - detector.side_z_mm[side])
    row = (ring * max(len(detector.layers), 1) + layer) * normals.shape[1] + side
    return MISSED if min(ring, column) == MISSED else row * len(detector.column_mm) + column


@numba.njit(inline="always")
def _index_at(centres_mm: np.ndarray, size_mm: float, place_mm: float) -> int:
    index = 0
    for candidate in range(len(centres_mm) - 1):
        index += centres_mm[candidate] + size_mm / 2 < place_mm
    return index if abs(place_mm - centres_mm[index]) <= size_mm / 2 else MISSED
