"""Total variation (Rudin et al., 1992), and its directional form for a guide (Ehrhardt and Betcke, 2016)."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numba
import numpy as np
from array_api_compat import array_namespace, device

from multitof.algorithms.mm_step import Step
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.support.arrays import Array, add_up, to_numpy, total
from multitof.support.threads import over_planes

_DUAL_STEPS = 8
_MOMENTA = (*(step / (step + 3) for step in range(_DUAL_STEPS - 1)), 0.0)
# A slope of the guide counts as half an edge at this share of its RMS slope. Across an edge, this share is spared.
_EDGE_SLOPE, _SPARED = 0.3, 0.95


@dataclass(frozen=True, eq=False)
class TotalVariation:
    """R(x) = strength · Σ |(I − ξ ξᵀ) ∇x|, with forward differences per mm, and none across the grid's faces.

    `edges` is ξ, as (3, z, y, x), with |ξ| < 1. Without it, this is CIL's `TotalVariation`.
    """

    grid: ImageGrid
    strength: float
    edges: np.ndarray | None = None

    def __call__(self, image: Array) -> float:
        slopes = _without_edges(_slopes(to_numpy(image), self.grid), self.edges)
        return self.strength * total(np.linalg.norm(slopes, axis=0))

    def scaled(self, factor: float) -> "TotalVariation":
        return replace(self, strength=factor * self.strength)


def edges_of(guide: Image, grid: ImageGrid, inside: np.ndarray) -> np.ndarray:
    """ξ points along the guide's gradient. The voxels `inside` the object set the scale of an edge."""
    covered = resample(Image(np.ones(guide.grid.shape, np.float32), guide.grid), grid)
    # Where the guide ends, the NaNs leave no edge.
    slopes = np.nan_to_num(_slopes(resample(guide, grid) / np.where(covered > 0.5, covered, np.nan), grid))
    squares = np.square(slopes).sum(axis=0)
    return slopes * np.sqrt(_SPARED / (squares + (_EDGE_SLOPE**2 * squares[inside].mean() or 1))).astype(np.float32)


def _slopes(image: Array, grid: ImageGrid) -> Array:
    slopes = [(_next_along(image, axis) - image) / mm for axis, mm in enumerate(grid.voxel_size)]
    return array_namespace(image).stack(slopes)


def _outflow(flow: Array, grid: ImageGrid) -> Array:
    """Minus the adjoint of `_slopes`."""
    xp, parts = array_namespace(flow), []
    for axis, mm in enumerate(grid.voxel_size):
        inner, face = _part(flow[axis, ...], axis, slice(-1)), xp.zeros_like(_part(flow[axis, ...], axis, slice(1)))
        parts.append((xp.concat([inner, face], axis=axis) - xp.concat([face, inner], axis=axis)) / mm)
    return add_up(parts)


def _next_along(image: Array, axis: int) -> Array:
    """The last voxel is its own neighbour."""
    parts = [_part(image, axis, slice(1, None)), _part(image, axis, slice(-1, None))]
    return array_namespace(image).concat(parts, axis=axis)


def _part(image: Array, axis: int, rows: slice) -> Array:
    return image[tuple(rows if other == axis else slice(None) for other in range(3))]


def _without_edges(vectors: Array, edges: Array | None) -> Array:
    """(I − ξ ξᵀ) vectors."""
    return vectors if edges is None else vectors - edges * array_namespace(edges).sum(edges * vectors, axis=0)


class TotalVariationBlock:
    """Approaches argmin R(u) + Σ (u − centre)² / 2ρ by accelerated steps on the dual (Beck and Teboulle, 2009).

    Each update goes on from the last one's dual, so a few steps are enough, and the optimum is exact all the same.
    """

    def __init__(self, prior: TotalVariation) -> None:
        self._prior, self._per_mm = prior, (1 / np.array(prior.grid.voxel_size)).astype(np.float32)
        self._edges = np.zeros((0, 0, 0, 0), np.float32) if prior.edges is None else prior.edges
        self.memory: list[Array] = list(np.zeros((3, *prior.grid.shape), np.float32))

    def approach(self, image: Array, centre: Array, rho: Step, update: int) -> Array:
        if isinstance(centre, np.ndarray):
            return self._compiled_steps(centre, rho).astype(image.dtype, copy=False)
        return self._array_steps(centre, rho)

    def _array_steps(self, centre: Array, rho: Step) -> Array:
        """In any array library."""
        xp, prior = array_namespace(centre), self._prior
        beside = partial(xp.asarray, dtype=centre.dtype, device=device(centre))
        edges, rho = None if prior.edges is None else beside(prior.edges), rho * xp.ones_like(centre)
        # The inverse of a bound on the dual's curvature at each voxel.
        greatest_rho = reduce(xp.maximum, (_next_along(rho, axis) for axis in range(3)), rho)
        dual_step = 1 / (4 * sum(mm**-2 for mm in prior.grid.voxel_size) * greatest_rho)

        def primal(dual: Array) -> Array:
            return centre + rho * _outflow(_without_edges(dual, edges), prior.grid)

        ahead = dual = xp.stack([beside(part) for part in self.memory])
        for momentum in _MOMENTA:
            moved = ahead + dual_step * _without_edges(_slopes(primal(ahead), prior.grid), edges)
            size = xp.sqrt(xp.sum(moved * moved, axis=0))
            before, dual = dual, moved * (prior.strength / xp.clip(size, prior.strength, None))
            ahead = dual + momentum * (dual - before)
        self.memory = [dual[axis, ...] for axis in range(3)]
        return primal(dual)

    def _compiled_steps(self, centre: np.ndarray, rho: Step) -> np.ndarray:
        start = np.ascontiguousarray(centre, np.float32)
        steps = np.ascontiguousarray(np.broadcast_to(rho, start.shape), np.float32)
        dual, result = np.stack(self.memory), np.empty_like(start)
        ahead = dual.copy()
        flow = _without_edges(ahead, self._prior.edges)
        planes = partial(over_planes, shape=start.shape)
        primal = partial(_fill_primal, start, steps, flow, self._per_mm, result)
        ascent = partial(_ascend, result, steps, self._edges, self._per_mm, np.float32(self._prior.strength))
        for momentum in _MOMENTA:
            planes(primal)
            planes(partial(ascent, np.float32(momentum), dual, ahead, flow))
        planes(primal)
        self.memory = list(dual)
        return result


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _fill_primal(
    centre: np.ndarray, rho: np.ndarray, flow: np.ndarray, per_mm: np.ndarray, result: np.ndarray, begin: int, end: int
) -> None:
    """u = centre − ρ ∇ᵀ flow, in the planes from `begin` to `end`."""
    planes, rows, columns = centre.shape
    zero = np.float32(0)
    for z in range(begin, end):
        for y in range(rows):
            for x in range(columns):
                along_z = (flow[0, z, y, x] if z + 1 < planes else zero) - (flow[0, z - 1, y, x] if z else zero)
                along_y = (flow[1, z, y, x] if y + 1 < rows else zero) - (flow[1, z, y - 1, x] if y else zero)
                along_x = (flow[2, z, y, x] if x + 1 < columns else zero) - (flow[2, z, y, x - 1] if x else zero)
                outflow = along_z * per_mm[0] + along_y * per_mm[1] + along_x * per_mm[2]
                result[z, y, x] = centre[z, y, x] + rho[z, y, x] * outflow


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _ascend(
    image: np.ndarray, rho: np.ndarray, edges: np.ndarray, per_mm: np.ndarray, strength: float, momentum: float,
    dual: np.ndarray, ahead: np.ndarray, flow: np.ndarray, begin: int, end: int,
) -> None:  # fmt: skip
    """A projected step from `ahead` gives the new `dual`. `flow` is then (I − ξ ξᵀ) ahead."""
    planes, rows, columns = image.shape
    bound, one = np.float32(4) * (per_mm[0] ** 2 + per_mm[1] ** 2 + per_mm[2] ** 2), np.float32(1)
    for z in range(begin, end):
        for y in range(rows):
            for x in range(columns):
                here = z, y, x
                up, back = (min(z + 1, planes - 1), y, x), (z, min(y + 1, rows - 1), x)
                side = z, y, min(x + 1, columns - 1)
                slope = (
                    (image[up] - image[here]) * per_mm[0],
                    (image[back] - image[here]) * per_mm[1],
                    (image[side] - image[here]) * per_mm[2],
                )
                if len(edges):
                    slope = _along_edges(slope, edges[0, z, y, x], edges[1, z, y, x], edges[2, z, y, x])
                # The inverse of a bound on the dual's curvature at this voxel.
                step = one / (bound * max(rho[here], rho[up], rho[back], rho[side]))
                a, b = ahead[0, z, y, x] + step * slope[0], ahead[1, z, y, x] + step * slope[1]
                c = ahead[2, z, y, x] + step * slope[2]
                shrink = strength / max(strength, np.sqrt(a * a + b * b + c * c))
                for axis, value in enumerate((a * shrink, b * shrink, c * shrink)):
                    ahead[axis, z, y, x] = value + momentum * (value - dual[axis, z, y, x])
                    dual[axis, z, y, x] = value
                if len(edges):
                    moved = ahead[0, z, y, x], ahead[1, z, y, x], ahead[2, z, y, x]
                    moved = _along_edges(moved, edges[0, z, y, x], edges[1, z, y, x], edges[2, z, y, x])
                    flow[0, z, y, x], flow[1, z, y, x], flow[2, z, y, x] = moved


@numba.njit(inline="always")
def _along_edges(vector: tuple[float, float, float], z: float, y: float, x: float) -> tuple[float, float, float]:
    across = vector[0] * z + vector[1] * y + vector[2] * x
    return vector[0] - across * z, vector[1] - across * y, vector[2] - across * x
