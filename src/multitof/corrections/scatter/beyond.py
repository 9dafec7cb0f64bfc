"""The object beyond the scanner's ends, which scatters photons into it although no image shows it."""

from dataclasses import replace

import numpy as np

from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import Image
from multitof.geometry.resample import resample
from multitof.support.arrays import ratio

_WELL_SEEN = 0.3
_STILL_FULL = 0.9
_PLANES_TO_COPY = 2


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


def continued_activity(activity: Image, sensitivity: Image, attenuation_per_mm: Image) -> Image:
    """Past the planes that the scanner sees well, the activity goes on as it is there, as far as the body does."""
    grid, by_plane = activity.grid, sensitivity.values.sum(axis=(1, 2))
    seen = np.flatnonzero(by_plane > _WELL_SEEN * by_plane.max())
    body_mm = attenuation_per_mm.cropped().grid.axes_mm()[0]
    before, after = (
        max(0, round(gap_mm / grid.voxel_size[0]) + 1)
        for gap_mm in (grid.axes_mm()[0][0] - body_mm[0], body_mm[-1] - grid.axes_mm()[0][-1])
    )
    longer = _with_planes(
        activity, np.clip(np.arange(-before, grid.shape[0] + after), 0, grid.shape[0] - 1), before, after
    )
    values, tissue, seen = longer.values, resample(attenuation_per_mm, longer.grid), seen + before
    for edge, outside in (
        (seen[:_PLANES_TO_COPY], slice(seen[0])),
        (seen[-_PLANES_TO_COPY:], slice(seen[-1] + 1, None)),
    ):
        there = tissue[edge].mean(axis=0)
        values[outside] = values[edge].mean(axis=0) * np.where(
            there > 0, np.minimum(ratio(tissue[outside], there), 1), 0
        )
    return longer


def _with_planes(image: Image, planes: np.ndarray, before: int, after: int) -> Image:
    x, y, z = image.grid.centre_mm
    centre_mm = (x, y, z + (after - before) / 2 * image.grid.voxel_size[0])
    return Image(
        image.values[planes], replace(image.grid, shape=(len(planes), *image.grid.shape[1:]), centre_mm=centre_mm)
    )
