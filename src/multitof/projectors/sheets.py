"""Project all the lines between two stacks of crystals at once.

They lie in one upright sheet, so they share their way across the image and differ only in z. Each line is followed at a
few nodes along the sheet. The nodes' profiles in z are then interpolated to the planes of Joseph's method. A batch of
sheets has the same lines and nodes, so the processor's vectors run across the sheets.
"""

from typing import NamedTuple

import numba
import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.projectors import simd
from multitof.projectors.profile import ProfileTable
from multitof.projectors.simd import LANES

SHEETS = 32
# On each side of the middle. They crowd there, since midway the lines bunch at half the rings' pitch.
_NODES = 32
_LINES_PER_TILE = 64
_NO_WINDOW = ProfileTable(np.empty(0, np.float32), 0.0, 1.0)


class Upright(NamedTuple):
    """An image as (y, x, z), with an empty plane at each end."""

    values: np.ndarray
    grid: ImageGrid

    @classmethod
    def zeros(cls, grid: ImageGrid) -> "Upright":
        return cls(np.zeros((*grid.shape[1:], grid.shape[0] + 2), np.float32), grid)

    @classmethod
    def of(cls, image: Image) -> "Upright":
        (upright := cls.zeros(image.grid)).image()[:] = image.values
        return upright

    def image(self) -> np.ndarray:
        return self.values[:, :, 1:-1].transpose(2, 0, 1)


def nodes_for(shift: float) -> np.ndarray:
    """As shares of the way along a sheet. `shift`, from 0 to 1, moves them by that much of their spacing."""
    steps = (np.arange(-_NODES - 1, _NODES + 1) + shift) / _NODES
    return 0.5 + steps * np.abs(steps) / 2


def ways_in(grid: ImageGrid, starts_mm: np.ndarray, ends_mm: np.ndarray) -> np.ndarray:
    """For each sheet: its main axis (0 for x), and its start and end along that and along the other, in voxels."""
    ways = (np.stack([starts_mm, ends_mm], axis=1) - grid.first_voxel_mm[:2]) / grid.voxel_size[:0:-1]
    axis, rows = np.abs(ends_mm - starts_mm).argmax(axis=1), np.arange(len(ways))
    return np.column_stack([axis, ways[rows, :, axis], ways[rows, :, 1 - axis]])


class Sheets:
    """`SHEETS` sheets, between points (x, y). In each, line j rises from `z_mm[0, j]` to `z_mm[1, j]`.

    `shift` is that of `nodes_for`. Values are (lines, `SHEETS`).
    """

    def __init__(self, starts_mm: np.ndarray, ends_mm: np.ndarray, z_mm: np.ndarray, shift: float) -> None:
        self._ends_mm, self._z_mm, self._nodes = (starts_mm, ends_mm), z_mm, nodes_for(shift)
        squares = (np.square(z_mm[1] - z_mm[0])[:, None], np.square(ends_mm - starts_mm).sum(axis=1))
        self.lengths_mm = np.sqrt(np.add(*squares, dtype=np.float32))

    def forward(self, image: Upright) -> np.ndarray:
        """Line integrals in mm."""
        profiles, values = self._zeros(image), np.zeros_like(self.lengths_mm)
        used = _cross(False, image.values, ways_in(image.grid, *self._ends_mm), self._nodes, profiles)
        by_node = np.ascontiguousarray(profiles[:, used[0] : used[1]].transpose(1, 2, 0))
        _gather(by_node, self._nodes[used[0] : used[1]], self._z_in(image.grid), values)
        return values * self.lengths_mm

    def backward(self, values: np.ndarray, image: Upright, window: ProfileTable | None, leaning: np.ndarray) -> None:
        """Add the adjoint to `image`. A `window` weighs the distance from the middle, times the sign in `leaning`."""
        profiles, ways = self._zeros(image), ways_in(image.grid, *self._ends_mm)
        first, last = _nodes_in_reach(image.values.shape, ways, self._nodes)
        by_node = np.zeros((last - first, profiles.shape[2], SHEETS), np.float32)
        signed_mm = self.lengths_mm if window is None else np.copysign(self.lengths_mm, leaning, dtype=np.float32)
        weighted, nodes = values * self.lengths_mm, self._nodes[first:last]
        _scatter(by_node, nodes, self._z_in(image.grid), weighted, signed_mm, *(window or _NO_WINDOW)[:3])
        profiles[:, first:last] = by_node.transpose(2, 0, 1)
        _cross(True, image.values, ways, self._nodes, profiles)

    def _zeros(self, image: Upright) -> np.ndarray:
        return np.zeros((SHEETS, len(self._nodes), image.values.shape[2]), np.float32)

    def _z_in(self, grid: ImageGrid) -> np.ndarray:
        return ((self._z_mm - grid.first_voxel_mm[2]) / grid.voxel_size[0] + 1).astype(np.float32)


@numba.njit(inline="always")
def _planes(shape: tuple[int, int, int], way: np.ndarray) -> tuple[int, int]:
    """Those between the sheet's ends at which it lies in the image."""
    planes, across = (shape[1], shape[0]) if way[0] == 0 else (shape[0], shape[1])
    slope = (way[4] - way[3]) / (way[2] - way[1])
    slope = slope if abs(slope) > 1e-12 else 1e-12
    one, other = way[1] + (-1 - way[3]) / slope, way[1] + (across - way[3]) / slope
    low = max(0.0, min(way[1], way[2]), min(one, other))
    high = min(planes - 1.0, max(way[1], way[2]), max(one, other))
    return (int(np.ceil(low)), int(np.floor(high)) + 1) if low <= high else (0, 0)


@numba.njit(inline="always")
def _node_before(nodes: np.ndarray, along: float) -> int:
    return min(max(int(np.searchsorted(nodes, along, side="right")) - 1, 0), len(nodes) - 2)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _nodes_in_reach(shape: tuple[int, int, int], ways: np.ndarray, nodes: np.ndarray) -> tuple[int, int]:
    first, last = len(nodes), 0
    for way in ways:
        begin, end = _planes(shape, way)
        for plane in (begin, end - 1):
            if begin < end:
                node = _node_before(nodes, (plane - way[1]) / (way[2] - way[1]))
                first, last = min(first, node), max(last, node + 2)
    return min(first, last), last


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})
def _cross(
    is_backward: bool, image: np.ndarray, ways: np.ndarray, nodes: np.ndarray, profiles: np.ndarray
) -> tuple[int, int]:
    """Between the image's columns and the nodes' profiles. Returns the range of nodes that took part."""
    for sheet, way in enumerate(ways):
        begin, end = _planes(image.shape, way)
        for plane in range(begin, end):
            along = (plane - way[1]) / (way[2] - way[1])
            node, place = _node_before(nodes, along), way[3] + along * (way[4] - way[3])
            past_node = (along - nodes[node]) / (nodes[node + 1] - nodes[node])
            near, far = profiles[sheet, node], profiles[sheet, node + 1]
            for row in range(max(int(np.floor(place)), 0), min(int(np.floor(place)) + 2, image.shape[int(way[0])])):
                column = image[row, plane] if way[0] == 0 else image[plane, row]
                weight = (1 - abs(place - row)) / abs(way[2] - way[1])
                of_near, of_far = np.float32(weight * (1 - past_node)), np.float32(weight * past_node)
                if is_backward:
                    for z in range(len(column)):
                        column[z] += of_near * near[z] + of_far * far[z]
                else:
                    for z in range(len(column)):
                        near[z] += of_near * column[z]
                    for z in range(len(column)):
                        far[z] += of_far * column[z]
    return _nodes_in_reach(image.shape, ways, nodes)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _gather(by_node: np.ndarray, nodes: np.ndarray, z: np.ndarray, values: np.ndarray) -> None:
    planes = by_node.shape[1]
    for tile in range(0, len(values), _LINES_PER_TILE):
        for node in range(len(nodes)):
            along = np.float32(nodes[node])
            for line in range(tile, min(tile + _LINES_PER_TILE, len(values))):
                height = z[0, line] + along * (z[1, line] - z[0, line])
                if 0 < height < planes - 1:
                    above, low = simd.splat(height - int(height)), (node * planes + int(height)) * SHEETS
                    for k in range(0, SHEETS, LANES):
                        lower, upper = simd.load(by_node, low + k), simd.load(by_node, low + SHEETS + k)
                        so_far = simd.load(values, line * SHEETS + k)
                        simd.store(values, line * SHEETS + k, so_far + lower + above * (upper - lower))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _scatter(
    by_node: np.ndarray, nodes: np.ndarray, z: np.ndarray, values: np.ndarray, signed_mm: np.ndarray,
    window: np.ndarray, first_mm: float, step_mm: float,
) -> None:  # fmt: skip
    planes, in_window = by_node.shape[1], np.ones(SHEETS, np.float32)
    for tile in range(0, len(values), _LINES_PER_TILE):
        for node in range(len(nodes)):
            along = np.float32(nodes[node])
            for line in range(tile, min(tile + _LINES_PER_TILE, len(values))):
                height = z[0, line] + along * (z[1, line] - z[0, line])
                if 0 < height < planes - 1:
                    for sheet in range(SHEETS if len(window) else 0):
                        entry = ((along - 0.5) * signed_mm[line, sheet] - first_mm) * (1 / step_mm)
                        in_window[sheet] = window[int(entry)] if 0 <= entry < len(window) else 0
                    above, low = simd.splat(height - int(height)), (node * planes + int(height)) * SHEETS
                    for k in range(0, SHEETS, LANES):
                        amount = simd.load(values, line * SHEETS + k) * simd.load(in_window, k)
                        upper = amount * above
                        simd.store(by_node, low + k, simd.load(by_node, low + k) + (amount - upper))
                        simd.store(by_node, low + SHEETS + k, simd.load(by_node, low + SHEETS + k) + upper)
