"""The object beyond the scanner's ends, which scatters photons into it although no image shows it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import Image, ImageGrid
from multitof.physics.materials import WATER_PER_MM

_STILL_FULL = 0.9


def continued_attenuation(attenuation_per_mm: Image, detectors: Detectors) -> Image:
    """A map that is cut off at the scanner's end goes on as it is there. It is kept to one radius past each end."""
    values, grid = attenuation_per_mm.values, attenuation_per_mm.grid
    planes_mm, plane_mm, sums = grid.axes_mm()[0], grid.voxel_size[0], values.sum(axis=(1, 2))
    added = []
    for side, end, inner in ((-1, 0, min(1, len(sums) - 1)), (1, -1, max(-2, -len(sums)))):
        past_end_mm = side * planes_mm[end] - (side * detectors.positions_mm[:, 2]).max()
        is_cut = abs(past_end_mm) < 0.1 * detectors.radius_mm + plane_mm and sums[end] >= _STILL_FULL * sums[inner]
        wanted = round((detectors.radius_mm - past_end_mm) / plane_mm)
        added.append(wanted if is_cut else min(wanted, 0))
    if len(values) + sum(added) < 1:
        return attenuation_per_mm
    return _with_planes(
        attenuation_per_mm, np.clip(np.arange(-added[0], len(values) + added[1]), 0, len(values) - 1), *added
    )


class Source(NamedTuple):
    """Activity past the end that has this `plane`, 0 or −1. It is 1 in water."""

    activity: Image
    plane: int
    is_organ: bool


def sources_beyond(attenuation_per_mm: Image, seen: ImageGrid) -> list[Source]:
    """Past each end of a grid: all the tissue, and a hot organ in its core, which begins gradually."""
    density, grid, sources = attenuation_per_mm.values / WATER_PER_MM, attenuation_per_mm.grid, []
    for side, plane in ((-1, 0), (1, -1)):
        past_mm = side * (grid.axes_mm()[0][:, None, None] - seen.axes_mm()[0][plane]) - seen.voxel_size[0] / 2
        shadow = (tissue := density * np.clip(past_mm / grid.voxel_size[0] + 0.5, 0, 1)).sum(axis=0)
        depth = ndimage.distance_transform_edt(np.pad(shadow > shadow.max() / 2, 1))[1:-1, 1:-1]
        organ = tissue * (depth >= depth.max() / 2) * np.sqrt(past_mm.clip(0) / max(past_mm.max(), 1))
        sources += [Source(Image(v, grid).cropped(), plane, v is organ) for v in (tissue, organ) if v.any()]
    return sources


def _with_planes(image: Image, planes: np.ndarray, before: int, after: int) -> Image:
    x, y, z = image.grid.centre_mm
    centre_mm = (x, y, z + (after - before) / 2 * image.grid.voxel_size[0])
    return Image(
        image.values[planes], replace(image.grid, shape=(len(planes), *image.grid.shape[1:]), centre_mm=centre_mm)
    )
