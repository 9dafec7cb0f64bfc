"""Quantiles of values that each have a weight."""

import numpy as np


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: list[float]) -> np.ndarray:
    """They are 0 if all the weights are."""
    if not weights.any():
        return np.zeros(len(shares))
    order = np.argsort(values, axis=None)
    running = np.cumsum(weights.ravel()[order], dtype=np.float64)
    return values.ravel()[order[np.searchsorted(running, np.multiply(shares, running[-1]))]].astype(np.float64)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(weighted_quantiles(values, weights, [0.5])[0])


def usual_level(values: np.ndarray) -> float:
    """Half of an image's sum lies in voxels below this. Neither air nor small hot spots move it."""
    filled = values[values > 0]
    return weighted_median(filled, filled)
