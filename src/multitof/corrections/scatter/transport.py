"""The Monte Carlo. It shares only the cross-sections with the simulator.

Each history is a decay whose first photon is made to reach one node, straight or scattered. The second photon is made
to scatter, again and again, and each of its scatter points sends its due share to every node. So one history adds to
a whole row of node pairs, and a few thousand give a smooth estimate.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from multitof.corrections.scatter.nodes import Nodes
from multitof.corrections.scatter.response import COSINE_STEPS, ENERGY_STEPS, Response
from multitof.geometry.grid import Image
from multitof.physics.compton import cross_section, klein_nishina, scattered_energy, turned
from multitof.support.arrays import ratio
from multitof.support.threads import over_ranges

_MAX_SCATTERS = 8
# Of the histories with one more scatter, one in so many is followed, and weighs as much more.
_THINNING = 2
# A first photon that scatters is aimed at its node with the density ((1 + cosine) / 2) ** _AIM.
_AIM = 4.0
# A history of no weight would end early, and leave the later ones with other random numbers.
_NEXT_TO_NOTHING = 1e-12
# Its place in mm, its direction, its energy over 511 keV, and the path in mm that it has flown.
_PHOTON = np.dtype([(name, float) for name in ("x", "y", "z", "dx", "dy", "dz", "energy", "path_mm", "weight")])
_Photon = Any


class _Volume(NamedTuple):
    """All triples are (x, y, z)."""

    values: np.ndarray
    corner_mm: tuple[float, float, float]
    voxel_mm: tuple[float, float, float]


def _volume(image: Image) -> _Volume:
    (x, y, z), (dz, dy, dx) = image.grid.first_voxel_mm, image.grid.voxel_size
    return _Volume(image.values, (x - dx / 2, y - dy / 2, z - dz / 2), (dx, dy, dz))


class ScatterTransport:
    """For one attenuation map, which must be coarse: it keeps the attenuation from every voxel to every node."""

    def __init__(self, attenuation_per_mm: Image, nodes: Nodes, response: Response) -> None:
        self._object, self._nodes, self._response = _volume(attenuation_per_mm), nodes, response
        self._depths = np.zeros((attenuation_per_mm.values.size, len(nodes.positions_mm)), np.float32)
        over_ranges(
            lambda *part: _fill_depths(self._object, nodes.positions_mm, self._depths, *part), len(self._depths)
        )

    def run(
        self, activity: Image, drawn_from: Image, histories: int, step_mm: float, bins: int, multiple: bool, seed: int
    ) -> np.ndarray:
        """(node, node, TOF bin): the scatter for a unit of face area at each end. The bins are centred on 0."""
        count, decays = len(self._nodes.positions_mm), np.cumsum(drawn_from.values, dtype=np.float64)
        worth = Image(np.maximum(ratio(activity.values, drawn_from.values), _NEXT_TO_NOTHING), activity.grid)
        table = np.zeros((count, count, bins), np.float32)
        weight = decays[-1] * math.prod(activity.grid.voxel_size) / histories

        def work(begin: int, end: int) -> None:
            for node in range(begin, end):
                _fill_row(
                    np.random.default_rng(seed * count + node), _volume(worth), decays, self._object, self._depths,
                    self._nodes, self._response, node, histories, weight, multiple, step_mm, table[node],
                )  # fmt: skip

        over_ranges(work, count)
        return table + table.transpose(1, 0, 2)[..., ::-1]


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _fill_depths(volume: _Volume, nodes_mm: np.ndarray, depths: np.ndarray, begin: int, end: int) -> None:
    photon = np.zeros(1, _PHOTON)[0]
    for voxel in range(begin, end):
        if volume.values.flat[voxel] > 0:
            _place(volume, voxel, 0.5, 0.5, 0.5, photon)
            for node in range(len(nodes_mm)):
                _aim(photon, nodes_mm[node])
                depths[voxel, node] = _march(volume, photon, np.inf)[0]


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _fill_row(
    rng: np.random.Generator, worth: _Volume, decays: np.ndarray, volume: _Volume, depths: np.ndarray, nodes: Nodes,
    response: Response, node: int, histories: int, weight: float, multiple: bool, step_mm: float, row: np.ndarray,
) -> None:  # fmt: skip
    records, scatters = np.zeros(2, _PHOTON), _MAX_SCATTERS if multiple else 1
    decay, photon = records[0], records[1]
    for history in range(histories):
        voxel = np.searchsorted(decays, (history + rng.random()) / histories * decays[-1], side="right")
        voxel = min(voxel, len(decays) - 1)
        own_weight = weight * worth.values.flat[voxel]
        _place(worth, voxel, rng.random(), rng.random(), rng.random(), decay)
        decay.energy, decay.path_mm = 1, 0
        distance_mm = _aim(decay, nodes.positions_mm[node])
        # Either of the two photons can be the one that goes straight, hence 2π and not 4π.
        reaching = _area(response, 1.0, _incidence(decay, nodes.normals[node])) / (2 * np.pi * distance_mm**2)
        decay.weight = own_weight * reaching * math.exp(-_march(volume, decay, np.inf)[0])
        records[1] = decay
        _spread(rng, volume, depths, nodes, response, photon, scatters, distance_mm, step_mm, row)
        if multiple and history % _THINNING == 0:
            nearness = rng.random() ** (1 / (_AIM + 1))
            _turn(decay, 2 * nearness - 1, 2 * np.pi * rng.random())
            records[1] = decay
            photon.weight = own_weight * _THINNING / ((_AIM + 1) * nearness**_AIM)
            decay.weight, path_mm = _reach_scattered(rng, volume, depths, nodes, response, photon, node)
            _spread(rng, volume, depths, nodes, response, decay, scatters, path_mm, step_mm, row)


@numba.njit(cache=True, error_model="numpy")
def _reach_scattered(
    rng: np.random.Generator, volume: _Volume, depths: np.ndarray, nodes: Nodes, response: Response, photon: _Photon,
    node: int,
) -> tuple[float, float]:  # fmt: skip
    """The weight with which a photon reaches one node after any scatters, and the path of one way that it does."""
    reached = path_mm = 0.0
    for _ in range(_MAX_SCATTERS):
        voxel = _collide(rng, volume, response, photon)
        if voxel < 0:
            break
        share, distance_mm = _send(nodes, response, photon, node, depths[voxel, node], -1.0)
        share *= photon.weight / cross_section(photon.energy)
        reached += share
        if rng.random() * reached < share:
            path_mm = photon.path_mm + distance_mm
        _deflect(rng, response, photon)
    return reached, path_mm


@numba.njit(cache=True, error_model="numpy", fastmath={"contract", "arcp", "afn"})
def _spread(
    rng: np.random.Generator, volume: _Volume, depths: np.ndarray, nodes: Nodes, response: Response, photon: _Photon,
    scatters: int, first_path_mm: float, step_mm: float, row: np.ndarray,
) -> None:  # fmt: skip
    """Send the second photon, which flies the opposite way to `photon`, to all nodes."""
    photon.dx, photon.dy, photon.dz = -photon.dx, -photon.dy, -photon.dz
    last_bin = row.shape[1] - 1
    for _ in range(scatters):
        voxel = _collide(rng, volume, response, photon)
        if voxel < 0 or photon.weight <= 0:
            return
        weight, least_cosine = photon.weight / cross_section(photon.energy), _least_cosine(response, photon)
        for node in range(len(row)):
            share, distance_mm = _send(nodes, response, photon, node, depths[voxel, node], least_cosine)
            if share > 0:
                place = (first_path_mm - photon.path_mm - distance_mm) / (2 * step_mm) + last_bin / 2
                place = min(max(place, 0.0), last_bin - 1e-3)
                low = int(place)
                row[node, low] += weight * share * (1 + low - place)
                row[node, low + 1] += weight * share * (place - low)
        if rng.random() > 1 / _THINNING:
            return
        photon.weight *= _THINNING
        _deflect(rng, response, photon)


@numba.njit(inline="always")
def _send(
    nodes: Nodes, response: Response, photon: _Photon, node: int, depth: float, least_cosine: float
) -> tuple[float, float]:
    """The cross-section for a photon to scatter into a node and be counted there, and the node's distance."""
    x = nodes.positions_mm[node, 0] - photon.x
    y = nodes.positions_mm[node, 1] - photon.y
    z = nodes.positions_mm[node, 2] - photon.z
    distance_mm = math.sqrt(x * x + y * y + z * z) + 1e-3
    along_mm = x * photon.dx + y * photon.dy + z * photon.dz
    if along_mm < least_cosine * distance_mm:
        return 0.0, distance_mm
    cosine, per_mm = along_mm / distance_mm, 1 / distance_mm
    energy = scattered_energy(photon.energy, cosine)
    incidence = (x * nodes.normals[node, 0] + y * nodes.normals[node, 1] + z * nodes.normals[node, 2]) * per_mm
    escape = math.exp(-depth * response.attenuation[int(energy * ENERGY_STEPS + 0.5)])
    return klein_nishina(photon.energy, cosine) * _area(response, energy, incidence) * escape * per_mm**2, distance_mm


@numba.njit(inline="always")
def _area(response: Response, energy: float, incidence: float) -> float:
    return response.area[int(energy * ENERGY_STEPS + 0.5), int(min(max(incidence, 0.0), 1.0) * COSINE_STEPS + 0.5)]


@numba.njit(inline="always")
def _least_cosine(response: Response, photon: _Photon) -> float:
    """Of the widest scatter that leaves enough energy."""
    return min(max(1 - 1 / response.least_energy + 1 / photon.energy, -1.0), 1.0)


@numba.njit(cache=True, error_model="numpy")
def _collide(rng: np.random.Generator, volume: _Volume, response: Response, photon: _Photon) -> int:
    """Move the photon to a scatter point, and weigh it by the chance that it has one. Returns the voxel, or −1."""
    scale = response.attenuation[int(photon.energy * ENERGY_STEPS + 0.5)]
    chance = -math.expm1(-scale * _march(volume, photon, np.inf)[0])
    if chance <= 0:
        return -1
    _, distance_mm, voxel = _march(volume, photon, -math.log1p(-chance * rng.random()) / scale)
    photon.x += distance_mm * photon.dx
    photon.y += distance_mm * photon.dy
    photon.z += distance_mm * photon.dz
    photon.path_mm += distance_mm
    photon.weight *= chance
    return voxel


@numba.njit(cache=True, error_model="numpy")
def _deflect(rng: np.random.Generator, response: Response, photon: _Photon) -> None:
    """Scatter the photon by an angle that leaves it enough energy, and weigh it by the chance of that."""
    energy, span = photon.energy, 1 - _least_cosine(response, photon)
    cosine = 1 - span * rng.random()
    photon.weight *= 2 * np.pi * span * klein_nishina(energy, cosine) / cross_section(energy)
    photon.energy = scattered_energy(energy, cosine)
    _turn(photon, cosine, 2 * np.pi * rng.random())


@numba.njit(inline="always")
def _turn(photon: _Photon, cosine: float, azimuth_rad: float) -> None:
    photon.dx, photon.dy, photon.dz = turned(photon.dx, photon.dy, photon.dz, cosine, azimuth_rad)


@numba.njit(cache=True, error_model="numpy")
def _march(volume: _Volume, photon: _Photon, limit: float) -> tuple[float, float, int]:
    """Follow a ray out of the volume, or until its optical depth is `limit`: that depth, the distance and the voxel."""
    nz, ny, nx = volume.values.shape
    (x0, y0, z0), (sx, sy, sz) = volume.corner_mm, volume.voxel_mm
    i, j, k = (photon.x - x0) / sx, (photon.y - y0) / sy, (photon.z - z0) / sz
    di, dj, dk = photon.dx / sx, photon.dy / sy, photon.dz / sz
    enter_mm, leave_mm = 0.0, np.inf
    for start, slope, size in ((i, di, nx), (j, dj, ny), (k, dk, nz)):
        inverse = 1 / (slope if abs(slope) > 1e-12 else 1e-12)
        one, other = -start * inverse, (size - start) * inverse
        enter_mm, leave_mm = max(enter_mm, min(one, other)), min(leave_mm, max(one, other))
    if leave_mm <= enter_mm:
        return 0.0, 0.0, -1
    steps = 1 + int((leave_mm - enter_mm) * max(abs(di), abs(dj), abs(dk)) * 1.5)
    depth, step_mm = 0.0, (leave_mm - enter_mm) / steps
    for step in range(steps):
        at_mm = enter_mm + (step + 0.5) * step_mm
        x, y, z = min(int(i + at_mm * di), nx - 1), min(int(j + at_mm * dj), ny - 1), min(int(k + at_mm * dk), nz - 1)
        per_mm = volume.values[z, y, x]
        if depth + per_mm * step_mm > limit:
            return limit, at_mm - step_mm / 2 + (limit - depth) / per_mm, (z * ny + y) * nx + x
        depth += per_mm * step_mm
    return depth, leave_mm, -1


@numba.njit(inline="always")
def _place(volume: _Volume, voxel: int, x: float, y: float, z: float, photon: _Photon) -> None:
    """Put the photon at the shares (x, y, z) of a voxel's width."""
    _, ny, nx = volume.values.shape
    photon.x = volume.corner_mm[0] + (voxel % nx + x) * volume.voxel_mm[0]
    photon.y = volume.corner_mm[1] + (voxel // nx % ny + y) * volume.voxel_mm[1]
    photon.z = volume.corner_mm[2] + (voxel // (nx * ny) + z) * volume.voxel_mm[2]


@numba.njit(inline="always")
def _aim(photon: _Photon, point_mm: np.ndarray) -> float:
    """Turn the photon towards a point, and return its distance."""
    x, y, z = point_mm[0] - photon.x, point_mm[1] - photon.y, point_mm[2] - photon.z + 1e-6
    distance_mm = math.sqrt(x * x + y * y + z * z)
    photon.dx, photon.dy, photon.dz = x / distance_mm, y / distance_mm, z / distance_mm
    return distance_mm


@numba.njit(inline="always")
def _incidence(photon: _Photon, normal: np.ndarray) -> float:
    return photon.dx * normal[0] + photon.dy * normal[1] + photon.dz * normal[2]
