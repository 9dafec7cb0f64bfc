"""The relative difference prior (Nuyts et al., 2002), in any array library, and compiled for NumPy."""

import itertools
from collections.abc import Iterator
from functools import partial

import numba
import numpy as np
from array_api_compat import array_namespace

from multitof.errors import non_negative, positive
from multitof.geometry.grid import ImageGrid
from multitof.support.arrays import Array, ratio, total
from multitof.support.threads import over_planes

_Box = tuple[slice, ...]
_OFFSETS = list(itertools.product((-1, 0, 1), repeat=3))


class RelativeDifferencePrior:
    """R(x) = strength · Σ w κ_i κ_j (x_i − x_j)² / (x_i + x_j + γ |x_i − x_j| + ε), as STIR scales it.

    The sum takes each pair among 26 neighbours once, and w is the x voxel size over their distance.
    `epsilon` has the image's units; PETRIC takes a thousandth of the image's maximum.
    """

    def __init__(
        self, grid: ImageGrid, strength: float, *, epsilon: float, gamma: float = 2.0, kappa: Array | None = None
    ) -> None:
        self.grid = grid
        self.strength = non_negative("strength", strength)
        self.epsilon = positive("epsilon", epsilon)
        self.gamma = non_negative("gamma", gamma)
        self.kappa = kappa
        distances_mm = np.linalg.norm(np.multiply(_OFFSETS, grid.voxel_size), axis=1)
        self._nearness = ratio(grid.voxel_size[2], distances_mm).astype(np.float32).reshape(3, 3, 3)

    def __call__(self, image: Array) -> float:
        return sum(total(weight * difference * relative) for *_, weight, difference, relative in self._pairs(image))

    def scaled(self, factor: float) -> "RelativeDifferencePrior":
        strength = factor * self.strength
        return RelativeDifferencePrior(self.grid, strength, epsilon=self.epsilon, gamma=self.gamma, kappa=self.kappa)

    def gradient(self, image: Array) -> Array:
        xp = array_namespace(image)
        gradient = xp.zeros_like(image)
        if isinstance(image, np.ndarray) and image.dtype == np.float32:
            weights = np.float32(self.strength) * self._nearness
            kappa = np.ones_like(image) if self.kappa is None else self.kappa
            gamma, epsilon = np.float32(self.gamma), np.float32(self.epsilon)
            over_planes(partial(_add_gradient, image, kappa, weights, gamma, epsilon, gradient), image.shape)
            return gradient
        for here, there, weight, _, relative in self._pairs(image):
            odd, even = relative * (2 - self.gamma * xp.abs(relative)), relative * relative
            gradient[here] += weight * (odd - even)
            gradient[there] -= weight * (odd + even)
        return gradient

    def _pairs(self, image: Array) -> Iterator[tuple[_Box, _Box, Array | float, Array, Array]]:
        xp = array_namespace(image)
        for offset in _OFFSETS:
            if offset > (0, 0, 0):
                here, there = (self._box([sign * step for step in offset]) for sign in (-1, 1))
                difference = image[here] - image[there]
                scale = image[here] + image[there] + self.gamma * xp.abs(difference) + self.epsilon
                weight = self.strength * float(self._nearness[tuple(1 + step for step in offset)])
                weight = weight * (1 if self.kappa is None else self.kappa[here] * self.kappa[there])
                yield here, there, weight, difference, difference / scale

    def _box(self, offset: list[int]) -> _Box:
        return tuple(slice(max(step, 0), n + min(step, 0)) for step, n in zip(offset, self.grid.shape, strict=True))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _add_gradient(
    image: np.ndarray, kappa: np.ndarray, weights: np.ndarray, gamma: float, epsilon: float, gradient: np.ndarray,
    begin: int, end: int,
) -> None:  # fmt: skip
    """For planes `begin` to `end`. Each voxel asks its own neighbours, so threads never write to the same one."""
    planes, rows, columns = image.shape
    for z in range(begin, end):
        for y in range(rows):
            for near_z in range(max(z - 1, 0), min(z + 2, planes)):
                for near_y in range(max(y - 1, 0), min(y + 2, rows)):
                    for step in range(-1, 2):
                        weight, first = weights[near_z - z + 1, near_y - y + 1, step + 1], max(-step, 0)
                        for i in range(columns - abs(step)):
                            here, there = (z, y, np.uint64(first + i)), (near_z, near_y, np.uint64(first + step + i))
                            difference = image[here] - image[there]
                            relative = difference / (image[here] + image[there] + gamma * abs(difference) + epsilon)
                            slope = relative * (np.float32(2) - gamma * abs(relative) - relative)
                            gradient[here] += weight * kappa[here] * kappa[there] * slope
