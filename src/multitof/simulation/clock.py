"""When a simulated scan's events come, and which of them dead time hides."""

from typing import NamedTuple

import numba
import numpy as np

from multitof.physics.isotopes import Isotope


class Times(NamedTuple):
    """Those of the events that were recorded. `is_kept` marks which of the pairs from one decay those are."""

    is_kept: np.ndarray
    pairs_s: np.ndarray
    randoms_s: np.ndarray
    delayeds_s: np.ndarray


def draw_times(
    rng: np.random.Generator, counts: tuple[int, int, int], duration_s: float, isotope: Isotope | None,
    dead_time_s: float,
) -> Times:  # fmt: skip
    """For so many pairs from one decay, randoms and delayeds. The last two decay twice as fast."""
    rate_per_s = 0.0 if isotope is None else np.log(2) / isotope.half_life_s
    speeds = np.repeat([1, 2, 2], counts)
    shares = rng.random(len(speeds))
    times_s = shares * duration_s
    if rate_per_s:
        times_s = -np.log1p(shares * np.expm1(-speeds * rate_per_s * duration_s)) / (speeds * rate_per_s)
    order, is_kept = np.argsort(times_s), np.empty(len(times_s), bool)
    is_kept[order] = _find_scanner_ready(times_s[order], order < counts[0] + counts[1], dead_time_s)
    kinds = np.split(np.arange(len(times_s)), np.cumsum(counts[:2]))
    return Times(is_kept[kinds[0]], *(times_s[rows[is_kept[rows]]] for rows in kinds))


@numba.njit(cache=True)
def _find_scanner_ready(times_s: np.ndarray, is_prompt: np.ndarray, dead_time_s: float) -> np.ndarray:
    is_ready, ready_from_s = np.empty(len(times_s), np.bool_), 0.0
    for event, time_s in enumerate(times_s):
        is_ready[event] = time_s >= ready_from_s
        if is_ready[event] and is_prompt[event]:
            ready_from_s = time_s + dead_time_s
    return is_ready
