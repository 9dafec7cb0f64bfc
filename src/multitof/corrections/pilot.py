"""The pilot: a quick, coarse image of a sample. The corrections, the check and the calibration all start from one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from multitof.algorithms.mlem import MLEM
from multitof.algorithms.outline import bright_voxels
from multitof.errors import InputError
from multitof.forward.operator import Operator
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.physics.materials import WATER_PER_MM
from multitof.support.arrays import ratio, total

_VOXELS_ACROSS = 48
# With the most subsets, this is one iteration. A pilot that starts flat takes two.
UPDATES = 8
_EVENTS_PER_SUBSET = 20_000
LEAST_TISSUE_PER_MM = 0.1 * WATER_PER_MM


@dataclass(frozen=True, eq=False)
class Pilot:
    """Each part is made when it is first needed.

    Attributes:
        sensitivity: The sample's, without any TOF window. It sets the grid, and where the image may be above 0.
        start: In place of a flat image.
    """

    sample: Sample
    sensitivity: Image
    start: Image | None = None
    updates: int = 2 * UPDATES

    @classmethod
    def of(cls, sample: Sample) -> "Pilot":
        """Over all that the scanner sees."""
        return cls(sample, sample.sensitivity(pilot_grid(sample)))

    def under(self, background: np.ndarray) -> "Pilot":
        """It shares this one's rays."""
        other = replace(self, sample=replace(self.sample, background=background))
        vars(other)["operator"] = replace(self.operator, additive=background)
        return other

    @property
    def grid(self) -> ImageGrid:
        return self.sensitivity.grid

    @cached_property
    def operator(self) -> Operator:
        return self.sample.operator(self.sensitivity)

    @cached_property
    def image(self) -> Image:
        return self.refitted(self.sample.background, self.start, self.updates)

    def refitted(self, background: np.ndarray, start: Image | None = None, updates: int = UPDATES) -> Image:
        """After about this many updates of OSEM, under another `background` at each event."""
        if not self.operator.sensitivity.any():
            raise InputError("the activity lies where the scanner sees too little for a quick image")
        term = self.operator.term(background)
        subsets = int(np.clip(len(self.sample.counts) // _EVENTS_PER_SUBSET, 1, UPDATES))
        level = np.float32(term.total_counts / total(self.sensitivity.values))
        first = np.full(self.grid.shape, level) if start is None else start.values
        return Image(MLEM([term], first, subsets).image_after(updates), self.grid)

    @cached_property
    def trues_per_mm(self) -> np.ndarray:
        """Those that the image gives at each event."""
        return self.operator.forward(self.image.values)

    @cached_property
    def trues(self) -> np.ndarray:
        """Each event's counts, times the chance that it is a true one."""
        counts, background = self.sample.counts, self.sample.background
        return counts * (1 - ratio(background, self.trues_per_mm + background)) if background.any() else counts

    def trues_in_all(self, image: Image) -> float:
        return total(self.operator.sensitivity * image.values)

    @cached_property
    def bright(self) -> np.ndarray:
        return bright_voxels(self.image, self.sensitivity)

    @property
    def active(self) -> np.ndarray:
        """Marks the map's body, and what is as bright as a source. Anything else in the air is scatter."""
        attenuation = self.sample.attenuation_per_mm
        return self.bright if attenuation is None else self.bright | body_voxels(attenuation, self.grid)

    def water_outline(self) -> Image:
        """An attenuation map for an object that has none: its activity's outline, filled with water."""
        outline = np.array([ndimage.binary_fill_holes(plane) for plane in self.bright], np.float32)
        # Smoothing has widened the outline by about a voxel.
        outline = np.clip(3 * ndimage.uniform_filter(outline, 3, mode="nearest") - 2, 0, 1)
        # An empty plane at each end says that nothing is known to lie beyond.
        padded = np.pad(outline, ((1, 1), (0, 0), (0, 0))) * WATER_PER_MM
        return Image(padded, replace(self.grid, shape=padded.shape))

    def grid_on_thin_source(self) -> ImageGrid | None:
        """The grid with a voxel at the middle of a point or a line, or None for a wider object.

        A source is thin if, seen along the axis, the brightest voxel and its neighbours hold most of the counts. The
        planes are half as thick, since a point's place along the axis decides which ring differences see it.
        """
        grid, counts = self.grid, self.image.values * self.sensitivity.values
        peak = np.unravel_index(counts.argmax(), grid.shape)
        near = tuple(slice(max(index - 1, 0), index + 2) for index in peak)
        if total(counts[:, near[1], near[2]]) <= total(counts) / 2:
            return None
        middle = np.add(ndimage.center_of_mass(counts[near]), [part.start for part in near])
        shift_mm, parts = (middle - peak) * grid.voxel_size, np.array([2, 1, 1])
        shape = np.add(grid.shape, 1) * parts + 1  # A voxel more at each side, so that it still covers all.
        return ImageGrid(tuple(shape), tuple(grid.voxel_size / parts), tuple(grid.centre_mm + shift_mm[::-1]))


def pilot_grid(sample: Sample) -> ImageGrid:
    extent_mm = np.ptp(sample.detectors.positions_mm, axis=0)
    # A long scanner gets no more voxels than one that is as long as it is wide.
    return sample.detectors.whole_grid(max(extent_mm[:2].max(), np.prod(extent_mm) ** (1 / 3)) / _VOXELS_ACROSS)


def body_voxels(attenuation_per_mm: Image, grid: ImageGrid) -> np.ndarray:
    return resample(attenuation_per_mm, grid) > LEAST_TISSUE_PER_MM


def grown(mask: np.ndarray, voxels: int = 1) -> np.ndarray:
    return ndimage.binary_dilation(mask, np.ones((3, 3, 3)), voxels)
