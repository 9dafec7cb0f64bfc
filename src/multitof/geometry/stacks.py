"""A scanner whose crystals stand in equal stacks along z, as those of rings and panels do."""

from typing import NamedTuple

import numpy as np

from multitof.geometry.scanner import NO_COINCIDENCE, Scanner

_DECIMALS = 2


class Stacks(NamedTuple):
    """
    Attributes:
        crystals: (rings, stacks), with the rings along +z and the stacks in order around the axis.
        feet_mm: (stacks, 3). The lowest crystal of each.
        heights_mm: (rings,). How far each ring is above that.
        in_coincidence: (stacks, stacks). Whether any two of their crystals are.
        max_ring_difference: No pair of rings that is farther apart is in coincidence.
    """

    crystals: np.ndarray
    feet_mm: np.ndarray
    heights_mm: np.ndarray
    in_coincidence: np.ndarray
    max_ring_difference: int


def stacks_of(scanner: Scanner) -> Stacks | None:
    """None for any other arrangement, such as a helmet."""
    points_mm = scanner.positions_mm.astype(np.float64)
    places_mm, stack, sizes = np.unique(
        points_mm[:, :2].round(_DECIMALS) + 0.0, axis=0, return_inverse=True, return_counts=True
    )
    if np.ptp(sizes) or sizes[0] == 1:
        return None
    x, y = (places_mm - places_mm.mean(axis=0)).T
    by_stack = np.lexsort((points_mm[:, 2], stack.ravel())).reshape(len(sizes), -1)
    crystals = np.ascontiguousarray(by_stack[np.argsort(np.arctan2(y, x), kind="stable")].T, np.int32)
    heights_mm = points_mm[crystals, 2] - points_mm[crystals[0], 2]
    if np.ptp(heights_mm, axis=1).max() > 10.0**-_DECIMALS:
        return None
    has_module = np.zeros((len(sizes), len(scanner.module_pairs)), np.float32)
    has_module[np.arange(len(sizes)), scanner.module[crystals]] = 1
    in_coincidence = has_module @ (scanner.module_pairs != NO_COINCIDENCE).astype(np.float32) @ has_module.T > 0
    limit = scanner.max_ring_difference
    if limit is None or np.ptp(scanner.rings()[crystals], axis=1).any():
        limit = len(crystals)
    return Stacks(crystals, points_mm[crystals[0]], heights_mm[:, 0], in_coincidence, limit)
