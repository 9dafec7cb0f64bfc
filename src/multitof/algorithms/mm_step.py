"""ADMM's subsolver: one majorise-minimise step on a class, in any array library, and compiled for NumPy."""

import numba
import numpy as np

from multitof.algorithms.solver import without_specks
from multitof.likelihood.term import Subset
from multitof.support.arrays import NEGLIGIBLE, Array

_NEGLIGIBLE = float(NEGLIGIBLE)
Step = float | Array
"""ρ: one for all voxels, or an image."""


def mm_step(term: Subset, image: Array, centre: Array, rho: Step) -> Array:
    """Maximise the EM surrogate of `term` at `image` (De Pierro, 1995), less Σ (u − centre)² / 2ρ."""
    backprojection = term.em_backprojection(image)
    if not isinstance(backprojection, np.ndarray):
        return without_specks(_root(image, backprojection, centre, term.sensitivity, rho))
    roots, steps = np.empty(image.shape, backprojection.dtype), np.broadcast_to(np.ravel(rho), image.size)
    _fill_roots(image.ravel(), backprojection.ravel(), centre.ravel(), term.sensitivity.ravel(), steps, roots.ravel())
    return roots


def _root(image: Array, backprojection: Array, centre: Array, sensitivity: Array, rho: Step) -> Array:
    """For whole images and single voxels alike."""
    b, c = centre - rho * sensitivity, rho * (image * backprojection)
    # The root (b + √(b² + 4c)) / 2 cancels where b < 0. This is the same, as max(b, 0) and the conjugate of the rest.
    return (b + abs(b)) / 2 + 2 * c / (abs(b) + (b * b + 4 * c) ** 0.5 + _NEGLIGIBLE)


_voxel_root = numba.njit(inline="always")(_root)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"ninf", "nsz"})
def _fill_roots(
    image: np.ndarray, backprojection: np.ndarray, centre: np.ndarray, sensitivity: np.ndarray, rho: np.ndarray,
    roots: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(roots)):
        root = _voxel_root(image[i], backprojection[i], centre[i], sensitivity[i], rho[i])
        roots[i] = root if root > _NEGLIGIBLE else 0
