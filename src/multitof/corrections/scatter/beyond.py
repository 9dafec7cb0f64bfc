"""The object beyond the scanner's ends, which scatters photons into it although no image shows it."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from multitof.corrections.pilot import LEAST_TISSUE_PER_MM, grown
from multitof.errors import InputError
from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.physics.materials import WATER_PER_MM
from multitof.support.arrays import ratio, total

_STILL_FULL = 0.9
_LAST_PLANES, _ORGAN_LENGTH_MM = 3, 70.0
# The share of the counts that a given image must cover, so that they can scale it.
_LEAST_COVERED = 0.05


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


class End:
    """The tissue past one end of the `sensitivity`'s grid: the lower for the `side` −1, and the upper for 1.

    An organ that the end cuts goes on. So the activity starts as that of the last planes, and with distance gives way
    to one level for all the tissue. That guess holds only where the `given` image does not reach.

    Attributes:
        tissue: The activity that takes over, for a level of 1 in water.
        given: The part of that image which lies past this end.
    """

    def __init__(
        self, attenuation_per_mm: Image, sensitivity: Image, side: int, length_mm: float, given: Image | None = None
    ) -> None:
        seen, plane_mm = sensitivity.grid, sensitivity.grid.voxel_size[0]
        (x, y, z), planes = seen.centre_mm, math.ceil(length_mm / plane_mm)
        centre_mm = (x, y, z + side * (seen.shape[0] + planes) / 2 * plane_mm)
        self.side, self._grid = side, replace(seen, shape=(planes, *seen.shape[1:]), centre_mm=centre_mm)
        self._density = resample(attenuation_per_mm, self._grid) / WATER_PER_MM
        self.given = Image(np.zeros(self._grid.shape) if given is None else resample(given, self._grid), self._grid)
        if given is not None:
            self._density *= 1 - _covered(given, self._grid)
        past_mm = (np.arange(planes)[::side, None, None] + 0.5) * plane_mm
        self._likeness = np.exp(-past_mm / _ORGAN_LENGTH_MM)
        self.tissue = Image(self._density * (1 - self._likeness), self._grid)
        self._sensitivity = sensitivity.values
        within = resample(attenuation_per_mm, seen) / WATER_PER_MM
        self._tissue_at_end = self._in_last_planes(within).sum()
        self._tissue_in_all = (within * self._sensitivity).sum()
        # Without the floor, activity in the air would make the tissue behind it endlessly hot.
        self._seen_tissue = self._in_last_planes(np.maximum(within, LEAST_TISSUE_PER_MM / WATER_PER_MM))

    def _in_last_planes(self, values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter((values * self._sensitivity)[:: self.side][-_LAST_PLANES:].sum(axis=0), 1)

    def continued(self, activity: np.ndarray) -> Image:
        """The part that starts as the last planes of this `activity`."""
        per_tissue = ratio(self._in_last_planes(activity), self._seen_tissue)
        return Image(per_tissue * self._density * self._likeness, self._grid)

    def level(self, activity: np.ndarray) -> float:
        """That of `tissue`: the last planes' mean, but no hot organ's, which would not fill the rest of the body."""
        at_end = ratio(self._in_last_planes(activity).sum(), self._tissue_at_end)
        return float(min(at_end, 2 * ratio((activity * self._sensitivity).sum(), self._tissue_in_all)))


def level_of_given(given: Image, activity: Image, sensitivity: Image) -> float:
    """The factor that brings an image of any unit to this `activity`, where both show the object."""
    values, counts = resample(given, activity.grid), activity.values * sensitivity.values
    in_both = total(counts * _covered(given, activity.grid) * grown(values > 0))
    if in_both <= _LEAST_COVERED * total(counts) or not (own := total(values * sensitivity.values)):
        raise InputError(
            "the image of --beyond shows next to none of the activity within the scanner, by which it is scaled; "
            "give one that overlaps the scan, and check its place"
        )
    return in_both / own


def _covered(image: Image, grid: ImageGrid) -> np.ndarray:
    """The share of each voxel that lies within the image. Rounding must not leave a sliver of a whole one."""
    return resample(Image(np.ones_like(image.values), image.grid), grid).round(4)


def _with_planes(image: Image, planes: np.ndarray, before: int, after: int) -> Image:
    x, y, z = image.grid.centre_mm
    centre_mm = (x, y, z + (after - before) / 2 * image.grid.voxel_size[0])
    return Image(
        image.values[planes], replace(image.grid, shape=(len(planes), *image.grid.shape[1:]), centre_mm=centre_mm)
    )
