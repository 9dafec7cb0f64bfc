"""NEMA's width of a sampled peak."""

import numpy as np


def peak_of(profile: np.ndarray, top: int) -> tuple[float, float]:
    """The place and the height of the parabola through the sample `top` and its neighbours."""
    if not 0 < top < len(profile) - 1:
        return np.nan, np.nan
    before, middle, after = profile[top - 1 : top + 2]
    shift = (after - before) / (2 * (2 * middle - before - after) or 1)
    return top + shift, middle + shift * (after - before) / 4


def full_width(profile: np.ndarray, share: float, top: int | None = None) -> float:
    """In samples, at this share of the peak, by linear interpolation. It is NaN if a side never falls that far."""
    top = int(np.nanargmax(profile)) if top is None else top
    level = share * peak_of(profile, top)[1]
    width = 0.0
    for side in (profile[top:], profile[top::-1]):
        below = int(np.argmax(side < level))
        if not below:
            return np.nan
        width += below - (level - side[below]) / (side[below - 1] - side[below])
    return float(width)
