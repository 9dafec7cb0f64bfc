"""Scatter as the additive terms of sinograms."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from multitof.corrections.scatter.table import ScatterTable
from multitof.geometry.detectors import sinogram_pairs
from multitof.geometry.grid import Image
from multitof.model.classes import ResolvedClass
from multitof.model.kernels import is_timed
from multitof.model.sinograms import Sinogram, SinogramScan, summed
from multitof.projectors.lines import transmission
from multitof.support.arrays import ratio

_CACHED_LINES = 50_000_000


def additive_with_scatter(
    scan: SinogramScan,
    attenuation_per_mm: Image,
    table: ScatterTable,
    classes: Sequence[ResolvedClass],
    scales: np.ndarray,
) -> list[Sinogram]:
    """Each class's additive term plus its scatter, which STIR places before the attenuation.

    Blocks are computed as they are read.
    """
    layout = scan.layout

    @lru_cache(maxsize=max(1, _CACHED_LINES // math.prod(layout.block_shape(0))))
    def lines_of(segment: int) -> tuple[np.ndarray, np.ndarray]:
        lines = layout.lines(segment, np.arange(math.prod(layout.block_shape(segment))))
        return sinogram_pairs(layout, lines), ratio(
            1 / scan.grid.voxel_size[2], transmission(attenuation_per_mm, lines)
        )

    def sinogram(counts: Sinogram, timing: ResolvedClass, scale: float) -> Sinogram:
        own, centres_mm = table.through(timing.kernel, layout.tof_bin_mm), counts.layout.tof_centres_mm()
        scale *= layout.require_tof() if is_timed(timing.kernel) else 1 / len(centres_mm)

        def block(tof_bin: int, segment: int) -> np.ndarray:
            pairs, factors = lines_of(segment)
            values = own.at(pairs, np.full(len(pairs), centres_mm[tof_bin])) * factors
            return (values * np.float32(scale * timing.fraction)).reshape(layout.block_shape(segment))

        return Sinogram(counts.layout, block, "the scatter")

    scatter = [sinogram(*each) for each in zip(scan.counts, classes, scales, strict=True)]
    return scatter if scan.additive is None else list(map(summed, zip(scatter, scan.additive, strict=True)))
