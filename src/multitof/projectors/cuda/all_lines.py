"""The back projection of all a scanner's lines, on the device."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.stacks import Stacks
from multitof.projectors.all_lines import AllLines, View
from multitof.projectors.cuda.device import Device, on_device
from multitof.projectors.cuda.efficiencies import efficiencies_on
from multitof.projectors.cuda.engine import CudaEngine
from multitof.projectors.sheets import Upright, nodes_for, ways_in
from multitof.support.arrays import Array, to_numpy
from multitof.support.progress import progress_bar

_PAIRS_PER_CHUNK = 2**22
_WARP = 32


@dataclass(frozen=True, eq=False)
class CudaLines(AllLines):
    """It takes the same lines as the CPU does."""

    device: Device

    @cached_property
    def _positions_mm(self) -> Array:
        return on_device(self.device, self.scanner.positions_mm, np.float32)

    def summed(self, share: int, shares: int) -> np.ndarray:
        xp, crystals = self.device.xp, self.scanner.crystals
        efficiencies = efficiencies_on(self.device, self.scanner, self.kinds)
        per_mm = None if self.attenuation is None else xp.asarray(self.attenuation.values)
        numbers, step = xp.arange(crystals, dtype=np.int32), max(1, _PAIRS_PER_CHUNK // crystals)
        chunks, total = range(0, crystals, step)[share::shares], xp.zeros(self.grid.shape)
        with progress_bar("sensitivity", len(chunks), self.progress, "chunk") as bar:
            for begin in chunks:
                first, second = xp.nonzero(numbers[begin : begin + step, None] < numbers)
                pairs = xp.stack([first + begin, second], axis=1).astype(np.int32)
                weights = efficiencies(pairs)
                live = xp.flatnonzero(weights)
                lines, weights = Lines(self._positions_mm, self._positions_mm, pairs[live]), weights[live]
                if self.attenuation is not None:
                    engine = CudaEngine.build(self.device, self.attenuation.grid, lines, None, None)
                    weights[engine.order] *= xp.exp(-engine.forward(per_mm))
                centres_mm = xp.full(lines.size, self.centre_mm, np.float32)
                engine = CudaEngine.build(self.device, self.grid, lines, centres_mm, self.window)
                total += engine.backward(weights[engine.order])
                bar.update()
        return to_numpy(total).astype(np.float32)

    def sampled(self, stacks: Stacks, share: int, shares: int) -> np.ndarray:
        xp, views = self.device.xp, range(share, len(stacks.feet_mm), shares)
        efficiencies = efficiencies_on(self.device, self.scanner, self.kinds)
        per_mm = None if self.attenuation is None else xp.asarray(Upright.of(self.attenuation).values)
        crystals, total = xp.asarray(stacks.crystals), xp.asarray(Upright.zeros(self.grid).values)
        window = (None, 0.0, 1.0)
        if (table := self.window_table()) is not None:
            window = (xp.asarray(table.values), table.first_mm, table.step_mm)
        per_ring_sum = self.per_ring_sum(stacks)
        with progress_bar("sensitivity", len(views), self.progress, "view") as bar:
            for number in views:
                view = View.of(stacks, number, self.grid, per_ring_sum)
                if view.ends.size:
                    rings, ends = xp.asarray(view.rings.T), xp.asarray(view.ends.T)
                    pairs = xp.ascontiguousarray(crystals[rings[:, None], ends])
                    sheets = _Sheets(self.device, stacks, view, self._positions_mm, pairs)
                    values = efficiencies(pairs.reshape(-1, 2)).reshape(pairs.shape[:2])
                    values *= xp.asarray(view.weights)[:, None]
                    if self.attenuation is not None:
                        values *= xp.exp(-sheets.forward(per_mm, self.attenuation.grid))
                    sheets.backward(values, total, self.grid, window)
                bar.update()
        return np.ascontiguousarray(Upright(to_numpy(total), self.grid).image())


class _Sheets:
    """All those of a view, with `pairs` as (line, sheet, 2). Images are upright."""

    def __init__(self, device: Device, stacks: Stacks, view: View, positions_mm: Array, pairs: Array) -> None:
        self._device, self._positions_mm, self._pairs = device, positions_mm, pairs
        self._ends_mm = stacks.feet_mm[view.ends, :2]
        self._nodes = device.xp.asarray(nodes_for(view.shift), dtype=np.float32)
        self._count = pairs.shape[1]

    def forward(self, image: Array, grid: ImageGrid) -> Array:
        """Line integrals in mm."""
        xp = self._device.xp
        profiles = xp.zeros((self._count, len(self._nodes), image.shape[2]), np.float32)
        self._cross(False, image, grid, profiles)
        values = xp.empty(self._pairs.shape[:2], np.float32)
        self._follow(False, xp.ascontiguousarray(profiles.transpose(1, 2, 0)), grid, values, (None, 0.0, 1.0))
        return values

    def backward(self, values: Array, image: Array, grid: ImageGrid, window: tuple) -> None:
        """Add the adjoint to `image`."""
        xp = self._device.xp
        profiles = xp.zeros((len(self._nodes), image.shape[2], self._count), np.float32)
        self._follow(True, profiles, grid, values, window)
        self._cross(True, image, grid, xp.ascontiguousarray(profiles.transpose(2, 0, 1)))

    def _cross(self, is_backward: bool, image: Array, grid: ImageGrid, profiles: Array) -> None:
        ways = on_device(self._device, ways_in(grid, *self._ends_mm), np.float32)
        threads, nodes = _WARP * self._count * max(image.shape[:2]), (self._nodes, len(self._nodes))
        self._device.launch(
            "cross_sheets", threads, is_backward, image, *image.shape, ways, self._count, *nodes, profiles
        )

    def _follow(self, is_backward: bool, profiles: Array, grid: ImageGrid, values: Array, window: tuple) -> None:
        heights_mm = grid.first_voxel_mm[2], grid.voxel_size[0]
        lines = self._positions_mm, self._pairs, values.size, values
        self._device.launch(
            "follow_lines",
            values.size,
            is_backward,
            profiles,
            self._nodes,
            *profiles.shape,
            *heights_mm,
            *lines,
            *window,
        )
