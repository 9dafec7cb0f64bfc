"""How an event's likelihood changes with its own kernel, which is `HitTiming.kernel`."""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import ndtr

_REACH_SIGMAS, _STEPS_PER_SIGMA = 5.0, 200
_PLACES = np.arange(2 * _REACH_SIGMAS * _STEPS_PER_SIGMA + 2) / _STEPS_PER_SIGMA - _REACH_SIGMAS
_NORMAL = np.column_stack([ndtr(_PLACES), np.exp(-(_PLACES**2) / 2) / math.sqrt(2 * math.pi)])


class EventKernels(NamedTuple):
    """`tails` is (events, 2). The last two are the same for all events."""

    shift_mm: np.ndarray
    sigma_mm: np.ndarray
    tails: np.ndarray
    tail_width: float
    tail_delay: float


def drops_of(profiles: np.ndarray) -> np.ndarray:
    """How far the activity falls at each edge of its bins. The density is the sum of these times the kernel's CDF."""
    return -np.diff(np.pad(profiles, ((0, 0), (1, 1))), axis=1)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "arcp"})
def density_and_slopes(drops: np.ndarray, edges_mm: np.ndarray, kernels: EventKernels) -> np.ndarray:
    """(7, events). The slopes are against the shift, log σ, the two tails, log `tail_width` and `tail_delay`."""
    result = np.zeros((7, len(drops)))
    for event in range(len(drops)):
        shift_mm, sigma_mm = kernels.shift_mm[event], kernels.sigma_mm[event]
        core, by_shift, by_width = _under_gaussian(drops[event], edges_mm, shift_mm, sigma_mm)
        share = 1 - kernels.tails[event, 0] - kernels.tails[event, 1]
        result[0, event], result[1, event], result[2, event] = share * core, share * by_shift, share * by_width
        for hit in range(2):
            share, step_mm = kernels.tails[event, hit], (1 - 2 * hit) * sigma_mm
            late_mm, wide_mm = shift_mm + kernels.tail_delay * step_mm, kernels.tail_width * sigma_mm
            tail, by_shift, by_width = _under_gaussian(drops[event], edges_mm, late_mm, wide_mm)
            result[0, event] += share * tail
            result[1, event] += share * by_shift
            result[2, event] += share * (by_width + by_shift * kernels.tail_delay * step_mm)
            result[3 + hit, event] = tail - core
            result[5, event] += share * by_width
            result[6, event] += share * by_shift * step_mm
    return result


@numba.njit(inline="always")
def _under_gaussian(drops: np.ndarray, edges_mm: np.ndarray, mean_mm: float, sigma_mm: float) -> tuple[float, ...]:
    """The density, and its slopes against the mean and log σ."""
    density = by_mean = by_width = 0.0
    for edge in range(len(edges_mm)):
        z = (edges_mm[edge] - mean_mm) / sigma_mm
        if z >= _REACH_SIGMAS:
            density += drops[edge]
        elif z > -_REACH_SIGMAS:
            place = (z + _REACH_SIGMAS) * _STEPS_PER_SIGMA
            row = np.uint32(place + 0.5)
            height = drops[edge] * _NORMAL[row, 1]
            density += drops[edge] * _NORMAL[row, 0] + height * (place - row) / _STEPS_PER_SIGMA
            by_mean -= height / sigma_mm
            by_width -= height * z
    return density, by_mean, by_width
