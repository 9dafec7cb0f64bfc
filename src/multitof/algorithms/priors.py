"""The relative difference prior, for runs without STIR."""

import itertools
import math
from collections.abc import Iterator

from array_api_compat import array_namespace

from multitof.errors import non_negative, positive
from multitof.geometry.grid import ImageGrid
from multitof.support.arrays import Array, total

_Box = tuple[slice, ...]


class RelativeDifferencePrior:
    """R(x) = strength · Σ w (x_i − x_j)² / (x_i + x_j + γ |x_i − x_j| + ε), as STIR scales it.

    The sum takes each pair among 26 neighbours once, and w is the x voxel size over their distance.
    `epsilon` has the image's units; PETRIC takes a thousandth of the image's maximum.
    """

    def __init__(self, grid: ImageGrid, strength: float, *, epsilon: float, gamma: float = 2.0) -> None:
        self.grid = grid
        self.strength = non_negative("strength", strength)
        self.epsilon = positive("epsilon", epsilon)
        self.gamma = non_negative("gamma", gamma)

    def __call__(self, image: Array) -> float:
        return sum(weight * total(difference * relative) for *_, weight, difference, relative in self._pairs(image))

    def gradient(self, image: Array) -> Array:
        xp = array_namespace(image)
        gradient = xp.zeros_like(image)
        for here, there, weight, _, relative in self._pairs(image):
            odd, even = relative * (2 - self.gamma * xp.abs(relative)), relative * relative
            gradient[here] += weight * (odd - even)
            gradient[there] -= weight * (odd + even)
        return gradient

    def _pairs(self, image: Array) -> Iterator[tuple[_Box, _Box, float, Array, Array]]:
        xp = array_namespace(image)
        for offset in itertools.product((-1, 0, 1), repeat=3):
            if offset > (0, 0, 0):
                here, there = (self._box([sign * step for step in offset]) for sign in (-1, 1))
                distance_mm = math.hypot(*(step * mm for step, mm in zip(offset, self.grid.voxel_size, strict=True)))
                difference = image[here] - image[there]
                scale = image[here] + image[there] + self.gamma * xp.abs(difference) + self.epsilon
                weight = self.strength * self.grid.voxel_size[2] / distance_mm
                yield here, there, weight, difference, difference / scale

    def _box(self, offset: list[int]) -> _Box:
        return tuple(slice(max(step, 0), n + min(step, 0)) for step, n in zip(offset, self.grid.shape, strict=True))
