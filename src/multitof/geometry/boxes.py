"""Deep crystals: where they stop photons, and how large each looks from any direction."""

from dataclasses import dataclass

import numba
import numpy as np

from multitof.errors import InputError
from multitof.physics.materials import mean_depth_mm
from multitof.support.arrays import check_shape, finite_array
from multitof.support.cache import CACHE_VERSION, cached_image
from multitof.support.digest import digest
from multitof.support.threads import over_ranges

# A direction's two sines across the crystal are tabulated at their signed roots. That is finest head-on, where
# photons can slip down the gaps between crystals.
AREA_STEPS = 10
LEAST_COSINE = 0.2
_POINTS_PER_FACE = 21
_BATCH = 256
GOLDEN = (5**0.5 - 1) / 2
_SHADOW_FREE_PATHS, _MAX_SHADOW_MM = 3.5, 60.0


@dataclass(frozen=True, eq=False)
class CrystalBoxes:
    """The body of each crystal.

    Attributes:
        fronts_mm: (crystals, 3). The middle of the face towards the object.
        normals: (crystals, 3). Unit vectors from that face into the crystal.
        sizes_mm: (crystals, 3). Axial, transaxial and deep.
        absorption_per_mm: (crystals, 2). Photoelectric and Compton attenuation at 511 keV.
    """

    fronts_mm: np.ndarray
    normals: np.ndarray
    sizes_mm: np.ndarray
    absorption_per_mm: np.ndarray

    def __post_init__(self) -> None:
        for name, columns in (("fronts_mm", 3), ("normals", 3), ("sizes_mm", 3), ("absorption_per_mm", 2)):
            check_shape(name, array := finite_array(name, getattr(self, name)), (len(self.fronts_mm), columns))
            object.__setattr__(self, name, array)
        if not ((self.sizes_mm > 0).all() and (self.per_mm > 0).all()):
            raise InputError("the crystals' sizes_mm and absorption_per_mm must be positive")

    @property
    def per_mm(self) -> np.ndarray:
        return self.absorption_per_mm.sum(axis=1)

    def centres_mm(self) -> np.ndarray:
        return self.fronts_mm + self.normals * self.sizes_mm[:, 2:] / 2

    def shadow_mm(self) -> float:
        """Crystals that are farther apart do not shade each other."""
        return min(_SHADOW_FREE_PATHS / self.per_mm.min(), _MAX_SHADOW_MM) + self.sizes_mm[:, 2].max() / 2

    def line_ends_mm(self) -> np.ndarray:
        """Where each crystal stops photons, on average."""
        return self.fronts_mm + self.normals * mean_depth_mm(self.sizes_mm[:, 2], self.per_mm.astype(float))[:, None]


def frames_of(normals: np.ndarray) -> np.ndarray:
    """(crystals, 3, 3): each crystal's axial, transaxial and deep direction. One that faces along z has x as axial."""
    axial = np.where(np.abs(normals[:, 2:]) < 0.999, [0.0, 0.0, 1.0], [1.0, 0.0, 0.0])
    axial -= normals * (axial * normals).sum(axis=1, keepdims=True)
    axial /= np.linalg.norm(axial, axis=1, keepdims=True)
    return np.stack([axial, np.cross(axial, normals), normals], axis=1).astype(np.float32)


def area_tables(boxes: CrystalBoxes, crystals: np.ndarray) -> np.ndarray:
    """For `scale_by_areas`, one table for each of `crystals`. They are cached on disk.

    A crystal's effective area is that of the photons which stop in it. Its neighbours shade it, so one at the edge of
    a module looks larger from that side.
    """

    def compute() -> np.ndarray:
        from scipy.spatial import KDTree

        centres_mm, frames, per_mm = boxes.centres_mm(), frames_of(boxes.normals), boxes.per_mm
        reach_mm = boxes.shadow_mm()
        tree, tables = KDTree(centres_mm), np.empty((len(crystals), 2 * AREA_STEPS + 1, 2 * AREA_STEPS + 1), np.float32)

        def work(begin: int, end: int) -> None:
            for crystal, table in zip(crystals[begin:end], tables[begin:end], strict=True):
                near = np.array([crystal, *{*tree.query_ball_point(centres_mm[crystal], reach_mm)} - {crystal}])
                own = frames[crystal].T.astype(np.float64)
                offsets_mm = (centres_mm[near] - centres_mm[crystal]) @ own
                _tabulate(offsets_mm, frames[near] @ own, boxes.sizes_mm[near] / 2, per_mm[near], table)

        over_ranges(work, len(crystals))
        return tables

    return cached_image(digest(CACHE_VERSION, boxes, crystals), compute)


@numba.njit(cache=True, error_model="numpy")
def frontal_areas_mm2(
    tables: np.ndarray, rows: np.ndarray, frames: np.ndarray, positions_mm: np.ndarray, sources_mm: np.ndarray,
    free_paths: float,
) -> np.ndarray:  # fmt: skip
    """For each crystal, its head-on area as part of an endless slab that catches as many photons from some sources.

    The slab is `free_paths` deep, so it too stops more of the photons that come at a slant.
    """
    areas_mm2 = np.empty(len(rows))
    for crystal in range(len(rows)):
        deep = flat = 0.0
        for source in range(len(sources_mm)):
            local = np.zeros(3)
            for axis in range(3):
                for k in range(3):
                    local[axis] += frames[crystal, axis, k] * (positions_mm[crystal, k] - sources_mm[source, k])
            distance_mm = np.sqrt(np.sum(local**2))
            axial, across, cosine = local / distance_mm
            deep += _effective_area_mm2(tables, rows[crystal], axial, across, cosine) / distance_mm**2
            cosine = max(cosine, LEAST_COSINE)
            flat += cosine * np.expm1(-free_paths / cosine) / distance_mm**2
        areas_mm2[crystal] = deep / flat * np.expm1(-free_paths)
    return areas_mm2


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "nnan", "nsz"})
def scale_by_areas(
    tables: np.ndarray, rows: np.ndarray, frames: np.ndarray, positions_mm: np.ndarray, pairs: np.ndarray,
    values: np.ndarray,
) -> None:  # fmt: skip
    """By the measure of the lines that both crystals catch, A₁ A₂ / L², out of 2π directions.

    The roots and divisions have a loop of their own, which vectorises.
    """
    local, factors = np.zeros(6 * _BATCH, np.float32), np.empty(_BATCH, np.float32)
    for begin in range(0, len(pairs), _BATCH):
        some, scaled = pairs[begin : begin + _BATCH], values[begin : begin + _BATCH]
        for k in range(len(some)):
            i, j = np.uint32(some[k, 0]), np.uint32(some[k, 1])
            x, y = positions_mm[i, 0] - positions_mm[j, 0], positions_mm[i, 1] - positions_mm[j, 1]
            z = positions_mm[i, 2] - positions_mm[j, 2]
            for axis in range(3):
                local[axis * _BATCH + k] = x * frames[i, axis, 0] + y * frames[i, axis, 1] + z * frames[i, axis, 2]
                local[(3 + axis) * _BATCH + k] = (
                    -x * frames[j, axis, 0] - y * frames[j, axis, 1] - z * frames[j, axis, 2]
                )
        for k in range(_BATCH):
            squared = local[k] ** 2 + local[_BATCH + k] ** 2 + local[2 * _BATCH + k] ** 2
            inverse = np.float32(squared > 0) / np.sqrt(max(squared, np.float32(1e-12)))
            factor = inverse * inverse * np.float32(0.5 / np.pi)
            for end in range(2):
                first = 3 * end * _BATCH + k
                local[first] = _place(local[first] * inverse)
                local[first + _BATCH] = _place(local[first + _BATCH] * inverse)
                factor *= max(local[first + 2 * _BATCH] * inverse, np.float32(LEAST_COSINE))
            factors[k] = factor
        for k in range(len(some)):
            one = _between(tables, rows[np.uint32(some[k, 0])], local[k], local[_BATCH + k])
            other = _between(tables, rows[np.uint32(some[k, 1])], local[3 * _BATCH + k], local[4 * _BATCH + k])
            scaled[k] *= factors[k] * one * other


@numba.njit(inline="always")
def _effective_area_mm2(tables: np.ndarray, row: int, axial: float, across: float, cosine: float) -> float:
    """For photons whose direction has these components in the crystal's frame."""
    return _between(tables, row, _place(np.float32(axial)), _place(np.float32(across))) * max(cosine, LEAST_COSINE)


@numba.njit(inline="always")
def _place(sine: np.float32) -> np.float32:
    """In a table. It stays short of the last entry."""
    steps = np.float32(AREA_STEPS)
    return steps + steps * np.copysign(np.sqrt(min(abs(sine), np.float32(0.99999))), sine)


@numba.njit(inline="always")
def _between(tables: np.ndarray, row: int, u: np.float32, v: np.float32) -> np.float32:
    own, i, j = np.uint32(row), np.uint32(u), np.uint32(v)
    next_i, next_j, u, v = np.uint32(i + 1), np.uint32(j + 1), u - np.float32(i), v - np.float32(j)
    low = tables[own, i, j] + v * (tables[own, i, next_j] - tables[own, i, j])
    high = tables[own, next_i, j] + v * (tables[own, next_i, next_j] - tables[own, next_i, j])
    return low + u * (high - low)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _tabulate(
    centres: np.ndarray, frames: np.ndarray, halves: np.ndarray, per_mm: np.ndarray, table: np.ndarray
) -> None:
    """Row 0 is the crystal itself, in whose frame all the rest is given."""
    direction, entry = np.empty(3), np.empty(3)
    shading, slopes = np.empty(len(centres), np.int64), np.empty((len(centres), 3))
    for i in range(2 * AREA_STEPS + 1):
        for j in range(2 * AREA_STEPS + 1):
            for axis, step in enumerate((i, j)):
                direction[axis] = (step / AREA_STEPS - 1) * abs(step / AREA_STEPS - 1)
            direction[:2] /= max(1.0, 1.005 * np.hypot(direction[0], direction[1]))
            direction[2] = np.sqrt(1 - direction[0] ** 2 - direction[1] ** 2)
            count, area_mm2 = _in_the_way(centres, frames, halves, direction, shading, slopes), 0.0
            for face in range(3):
                first, second = (face + 1) % 3, (face + 2) % 3
                share_mm2 = 4 * halves[0, first] * halves[0, second] * abs(direction[face]) / _POINTS_PER_FACE
                entry[face] = -np.copysign(halves[0, face], direction[face])
                for point in range(_POINTS_PER_FACE if share_mm2 > 0 else 0):
                    entry[first] = halves[0, first] * ((2 * point + 1) / _POINTS_PER_FACE - 1)
                    entry[second] = halves[0, second] * (2 * (((point - 10) * GOLDEN + 0.5) % 1) - 1)
                    own = shade = 0.0
                    for k in range(count):
                        box = shading[k]
                        enter, leave = _crossing(entry, centres, frames, halves, box, slopes)
                        if box == 0:
                            own = per_mm[0] * max(leave, 0.0)
                        else:
                            shade += per_mm[box] * max(min(leave, 0.0) - enter, 0.0)
                    area_mm2 += share_mm2 * np.exp(-shade) * (1 - np.exp(-own))
            table[i, j] = area_mm2 / max(direction[2], LEAST_COSINE)


@numba.njit(inline="always")
def _in_the_way(
    centres: np.ndarray, frames: np.ndarray, halves: np.ndarray, direction: np.ndarray, shading: np.ndarray,
    slopes: np.ndarray,
) -> int:  # fmt: skip
    """List the boxes that photons may cross before they enter box 0, and their inverse direction in each."""
    count, origin, grown = 0, np.zeros(3), np.empty((1, 3))
    for box in range(len(centres)):
        for axis in range(3):
            along = margin = 0.0
            for k in range(3):
                along += frames[box, axis, k] * direction[k]
                margin += abs(frames[box, axis, k]) * halves[0, k]
            slopes[box, axis] = 1 / (along if abs(along) > 1e-12 else 1e-12)
            grown[0, axis] = halves[box, axis] + margin
        enter, leave = _crossing(origin, centres[box:], frames[box:], grown, 0, slopes[box:])
        if enter < min(leave, 1e-6):
            shading[count] = box
            count += 1
    return count


@numba.njit(inline="always")
def _crossing(
    point: np.ndarray, centres: np.ndarray, frames: np.ndarray, halves: np.ndarray, box: int, slopes: np.ndarray
) -> tuple[float, float]:
    """How far from `point` a ray enters and leaves a box."""
    enter, leave = -np.inf, np.inf
    for axis in range(3):
        inside = 0.0
        for k in range(3):
            inside += frames[box, axis, k] * (point[k] - centres[box, k])
        middle, half = -inside * slopes[box, axis], halves[box, axis] * abs(slopes[box, axis])
        enter, leave = max(enter, middle - half), min(leave, middle + half)
    return enter, leave
