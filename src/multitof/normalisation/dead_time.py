"""The dead time, from how a phantom's counts fall behind its decay at high rates.

trues and scatter in a step of time = scale · decays · (1 − dead time · rate of prompts)
"""

from typing import NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.model.timeline import Timeline
from multitof.physics.isotopes import Isotope
from multitof.support.sampling import LIKELY_SIGMAS

# The scale holds at the rates where it is sure to this share, and up to this much more loss than the phantom had.
_TOLERANCE, _FURTHER_LOSS = 0.05, 0.1
# The dead time to reckon with where the phantom tells nothing: a small prototype's.
_LONG_DEAD_TIME_S = 5e-6


class DeadTime(NamedTuple):
    """`seconds` is None unless the phantom clearly shows it."""

    seconds: float | None
    scale_rates_per_s: tuple[float, float]


def fit_dead_time(timeline: Timeline, isotope: Isotope, net: np.ndarray, variance: float) -> DeadTime:
    """From the `net` counts in each step, and the `variance` of their sum."""
    decays, rates = timeline.decays(isotope), timeline.rates_per_s
    shares = decays / decays.sum()
    activity = decays / timeline.decays(None)
    # The rates have the counts' own noise, so both are held against the activity, which has none.
    contrast = activity - shares @ activity
    trend = net @ contrast / net.sum()
    trend_error = np.sqrt(variance * (shares @ contrast**2)) / net.sum()
    rate_trend, mean_rate = (shares * rates) @ contrast, shares @ rates
    if trend > LIKELY_SIGMAS * trend_error and trend > _TOLERANCE / 2 * np.sqrt(shares @ contrast**2):
        raise InputError(
            f"the counts fall faster than {isotope} decays; check the isotope, and that the phantom stayed in place"
        )
    error_s = trend_error / rate_trend if rate_trend > 0 else np.inf
    seconds, most = None, np.inf
    if trend < -LIKELY_SIGMAS * trend_error:
        # The counts per decay fall by dead time / (1 − dead time · mean rate) of their mean, for each unit of rate.
        seconds = float(f"{trend / (trend * mean_rate - rate_trend):.4g}")
        if rate_trend <= 0 or seconds * rates.max() > 0.5:
            raise InputError(
                f"the counts fall far more slowly than {isotope} decays; check the isotope, or if over half of them "
                "are lost to dead time, begin the scan later"
            )
        most = rates.max() + _FURTHER_LOSS / seconds
    else:
        error_s = min(error_s, _LONG_DEAD_TIME_S)
    reach = _TOLERANCE / error_s
    low, high = max(min(mean_rate - reach, rates.min()), 0), min(max(mean_rate + reach, rates.max()), most)
    return DeadTime(seconds, (float(np.floor(low)), float(np.ceil(high))))
