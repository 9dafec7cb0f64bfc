"""Follow photon pairs from decay to detection. It shares no code with the projector, so each checks the other."""

import math
from typing import NamedTuple

import numba
import numpy as np

from multitof.errors import InputError
from multitof.geometry.grid import Image
from multitof.geometry.scanner import Scanner
from multitof.physics.materials import least_detected_energy, window_acceptance
from multitof.simulation.absorber import ENERGY, Absorber, absorber_of, through_object
from multitof.simulation.detector import MISSED, Detector, crystal_hit, detector_of, in_coincidence

_MAX_TRIES_PER_EVENT = 2_000_000
_MAX_EVENTS_PER_TRUE = 20


class _Source(NamedTuple):
    """Active voxels, with an alias table (Walker, 1977): pick a row, then its own voxel or its alias."""

    table: np.ndarray  # Rows of (chance of the own voxel, its corner x, y, z, the alias's corner x, y, z).
    voxel_mm: tuple[float, float, float]
    max_cosine: float


class PhotonTransport:
    """The Monte Carlo for one phantom in one scanner. Without `scatter`, a photon that interacts is lost."""

    def __init__(self, activity: Image, attenuation_per_mm: Image | None, scanner: Scanner, scatter: bool) -> None:
        self._detector, self._window = detector_of(scanner), (0.0, math.inf, 0.0)
        if scatter:
            if scanner.energy_window_kev is None or attenuation_per_mm is None:
                raise InputError("scatter needs an attenuation map, and energy_window_kev in the scanner's file")
            self._window = (*scanner.energy_window_kev, scanner.energy_resolution or 0.0)
        self._absorber = absorber_of(attenuation_per_mm, least_detected_energy(*self._window[::2]) if scatter else 1.0)
        self._source = _source(activity, self._detector, scatter)
        # Directions that cannot be detected are never tried, and the best crystal is taken as perfect.
        best = scanner.efficiencies.sum(axis=1, dtype=np.float64).max() / window_acceptance(1.0, *self._window)
        self._decays_per_try = 1 / (self._source.max_cosine * best**2)
        self._room_per_true = _MAX_EVENTS_PER_TRUE if scatter else 1

    def detect(self, rng: np.random.Generator, trues: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """For `trues` and the scatter among them: crystals, exact TOF positions, which are true, and the decays."""
        room = (trues + 50) * self._room_per_true
        crystals, tof_mm, is_true = np.empty((room, 2), np.int32), np.empty(room, np.float32), np.empty(room, bool)
        found, tries = _detect(
            rng, self._source, self._absorber, self._detector, self._window, trues, crystals, tof_mm, is_true
        )
        if tries < 0:
            raise InputError(
                "the scanner detects nothing from this phantom unscattered; check its position and attenuation"
            )
        return crystals[:found].copy(), tof_mm[:found].copy(), is_true[:found].copy(), tries * self._decays_per_try


def _source(activity: Image, detector: Detector, scatter: bool) -> _Source:
    indices = np.nonzero(activity.values)
    z, y, x = (axis[index] for axis, index in zip(activity.grid.axes_mm(), indices, strict=True))
    dz, dy, dx = activity.grid.voxel_size
    reach_mm = float(np.hypot(np.abs(x) + dx / 2, np.abs(y) + dy / 2).max())
    (nx, ny), sides = detector.normals[:, 0], detector.normals.shape[1]
    outwards_mm = reach_mm if sides > 2 else float(np.abs(x * nx + y * ny).max() + (dx * abs(nx) + dy * abs(ny)) / 2)
    if outwards_mm >= detector.radius_mm:
        raise InputError(f"the activity reaches {outwards_mm:.0f} mm from the axis, outside the scanner's bore")
    chance, alias = _alias_table(activity.values[indices].astype(np.float64))
    corners = np.column_stack([x - dx / 2, y - dy / 2, z - dz / 2])
    table = np.column_stack([chance, corners, corners[alias]]).astype(np.float32)
    if scatter or reach_mm >= detector.radius_mm:
        return _Source(table, (dx, dy, dz), 1.0)
    half_chord_mm = math.sqrt(detector.radius_mm**2 - reach_mm**2)
    return _Source(table, (dx, dy, dz), detector.half_length_mm / math.hypot(detector.half_length_mm, half_chord_mm))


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
    rng: np.random.Generator, source: _Source, absorber: Absorber, detector: Detector,
    window: tuple[float, float, float], trues: int, crystals: np.ndarray, position_mm: np.ndarray, is_true: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    table, tries, found, last_find = source.table, 0, 0, 0
    while trues:
        tries += 1
        if tries - last_find > _MAX_TRIES_PER_EVENT or found == len(position_mm):
            return found, -1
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
        if source.max_cosine < 1:
            along, planar = x * dx + y * dy, 1 - dz * dz
            half_chord = math.sqrt(along * along + planar * (detector.radius_mm**2 - x * x - y * y))
            if abs(z * planar - along * dz) + abs(dz) * half_chord > detector.half_length_mm * planar:
                continue
        first = through_object(rng, absorber, x, y, z, dx, dy, dz)
        if first[ENERGY] == 0:
            continue
        second = through_object(rng, absorber, x, y, z, -dx, -dy, -dz)
        if second[ENERGY] == 0:
            continue
        one, one_mm = crystal_hit(rng, detector, first)
        if one == MISSED:
            continue
        other, other_mm = crystal_hit(rng, detector, second)
        if other == MISSED or not in_coincidence(detector, one, other):
            continue
        chance = detector.acceptance[one] * detector.acceptance[other]
        if absorber.least_energy < 1:
            for energy in (first[ENERGY], second[ENERGY]):
                chance *= window_acceptance(energy, window[0], window[1], window[2])
        if rng.random() < chance:
            crystals[found, 0], crystals[found, 1] = min(one, other), max(one, other)
            position_mm[found] = (one_mm - other_mm) / 2 if one < other else (other_mm - one_mm) / 2
            is_true[found] = min(first[ENERGY], second[ENERGY]) == 1
            trues -= is_true[found]
            found, last_find = found + 1, tries
    return found, tries
