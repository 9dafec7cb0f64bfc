"""How an event's likelihood changes with its own kernel, as `HitTiming` defines that."""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import erfcx, ndtr

_REACH, _STEPS = 10.0, 200
_PLACES = np.arange(_REACH * _STEPS + 2) / _STEPS
_NORMAL_TAIL, _NORMAL, _MILLS_RATIO = range(3)
_TABLES = np.column_stack(
    [
        ndtr(-_PLACES),
        np.exp(-(_PLACES**2) / 2) / math.sqrt(2 * math.pi),
        math.sqrt(math.pi / 2) * erfcx(_PLACES / math.sqrt(2)),
    ]
)


class EventKernels(NamedTuple):
    """`tails` is (events, 2)."""

    shift_mm: np.ndarray
    sigma_mm: np.ndarray
    tails: np.ndarray
    tail_mm: np.ndarray


def drops_of(profiles: np.ndarray) -> np.ndarray:
    """How far the activity falls at each edge of its bins. The density is the sum of these times the kernel's CDF."""
    return -np.diff(np.pad(profiles, ((0, 0), (1, 1))), axis=1)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "arcp"})
def density_and_slopes(drops: np.ndarray, edges_mm: np.ndarray, kernels: EventKernels) -> np.ndarray:
    """(6, events). The slopes are against the shift, log σ, the two tails' shares, and log `tail_mm`."""
    result = np.zeros((6, len(drops)))
    for event in range(len(drops)):
        sigma_mm, first, second = kernels.sigma_mm[event], kernels.tails[event, 0], kernels.tails[event, 1]
        rate = sigma_mm / kernels.tail_mm[event]
        below = height = height_z = late = late_z = early = early_z = 0.0
        for edge in range(len(edges_mm)):
            drop = drops[event, edge]
            if drop == 0:
                continue
            z = (edges_mm[edge] - kernels.shift_mm[event]) / sigma_mm
            normal, beyond = _looked_up(_NORMAL, abs(z)), _looked_up(_NORMAL_TAIL, abs(z))
            held_back, brought_on = drop * _moved_past(z, rate, normal), drop * _moved_past(-z, rate, normal)
            below += drop * (1 - beyond if z > 0 else beyond)
            height, height_z = height + drop * normal, height_z + drop * normal * z
            late, late_z = late + held_back, late_z + held_back * z
            early, early_z = early + brought_on, early_z + brought_on * z
        core, of_late, of_early = (1 - first) * (1 - second), first * (1 - second / 2), second * (1 - first / 2)
        late_by_sigma, early_by_sigma = rate * (height - rate * late), rate * (rate * early - height)
        result[0, event] = below - of_late * late + of_early * early
        result[1, event] = -(core * height + rate * (of_late * late + of_early * early)) / sigma_mm
        result[2, event] = of_late * late_by_sigma + of_early * early_by_sigma - core * height_z
        result[3, event] = -(1 - second / 2) * late - second / 2 * early
        result[4, event] = (1 - first / 2) * early + first / 2 * late
        result[5, event] = -of_late * (late_by_sigma + rate * late_z) - of_early * (early_by_sigma + rate * early_z)
    return result


@numba.njit(error_model="numpy")
def _moved_past(z: float, rate: float, normal: float) -> float:
    """The share of a standard normal that an exponential delay moves past z, where its density is `normal`."""
    gap = abs(z - rate)
    part = normal * (_looked_up(_MILLS_RATIO, gap) if gap < _REACH else gap / (gap * gap + 1))
    return math.exp(rate * (rate / 2 - z)) - part if z > rate else part


@numba.njit(error_model="numpy")
def _looked_up(table: int, z: float) -> float:
    place = min(z, _REACH) * _STEPS
    row = np.uint32(place)
    return _TABLES[row, table] + (place - row) * (_TABLES[row + np.uint32(1), table] - _TABLES[row, table])
