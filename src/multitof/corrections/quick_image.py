"""A quick, coarse image from a sample, and masks on its grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import ndimage

from multitof.algorithms.mlem import MLEM
from multitof.algorithms.outline import bright_voxels
from multitof.errors import InputError
from multitof.forward.sample import Sample
from multitof.forward.sample_model import SampleModel
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.likelihood.counts import Block
from multitof.likelihood.events import EventTerm, event_term
from multitof.physics.materials import WATER_PER_MM
from multitof.projectors.numba_engine import NumbaEngine
from multitof.support.arrays import total

_VOXELS_ACROSS = 48
_EVENTS_PER_SUBSET, _MAX_SUBSETS = 20_000, 8
LEAST_TISSUE = 0.1


def quick_grid(sample: Sample, voxels_across: int = _VOXELS_ACROSS) -> ImageGrid:
    extent_mm = np.ptp(sample.detectors.positions_mm, axis=0)
    # A long scanner gets no more voxels than one that is as long as it is wide.
    return sample.detectors.whole_grid(max(extent_mm[:2].max(), np.prod(extent_mm) ** (1 / 3)) / voxels_across)


def grid_on_thin_source(image: Image, sensitivity: Image) -> ImageGrid | None:
    """The image's grid with a voxel at the middle of a point or a line, or None for a wider object.

    A source is thin if, seen along the axis, the brightest voxel and its neighbours hold most of the counts. The planes
    are half as thick, since a point's place along the axis decides which ring differences see it.
    """
    grid, counts = image.grid, image.values * sensitivity.values
    peak = np.unravel_index(counts.argmax(), grid.shape)
    near = tuple(slice(max(index - 1, 0), index + 2) for index in peak)
    if total(counts[:, near[1], near[2]]) <= total(counts) / 2:
        return None
    middle = np.add(ndimage.center_of_mass(counts[near]), [part.start for part in near])
    shift_mm, parts = (middle - peak) * grid.voxel_size, np.array([2, 1, 1])
    shape = np.add(grid.shape, 1) * parts + 1  # A voxel more at each side, so that it still covers all.
    return ImageGrid(tuple(shape), tuple(grid.voxel_size / parts), tuple(grid.centre_mm + shift_mm[::-1]))


def timed_image(model: SampleModel, background: np.ndarray, updates: int, start: Image | None = None) -> Image:
    """After about this many MLEM updates, under each event's `background` per mm."""
    solver = _solver(model.terms(background), model.sensitivity, start, _MAX_SUBSETS)
    return Image(solver.image_after(updates), model.sensitivity.grid)


def untimed_solver(sample: Sample, sensitivity: Image, trues: np.ndarray, most_subsets: int = _MAX_SUBSETS) -> MLEM:
    """For the image of each event's `trues`, without their TOF positions."""
    engine = NumbaEngine.build(sensitivity.grid, sample.seen.lines)
    return _solver([event_term(engine, sensitivity.values, counts=trues)], sensitivity, None, most_subsets)


def _solver(terms: Sequence[EventTerm], sensitivity: Image, start: Image | None, most_subsets: int) -> MLEM:
    if not sensitivity.values.any():
        raise InputError("the activity lies where the scanner sees too little for a quick image")
    events = sum(len(cast(Block, term.counts).engine) for term in terms)
    subsets = int(np.clip(events // _EVENTS_PER_SUBSET, 1, most_subsets))
    level = np.float32(sum(term.total_counts for term in terms) / total(sensitivity.values))
    return MLEM(terms, np.full(sensitivity.grid.shape, level) if start is None else start.values, subsets)


def body_voxels(attenuation_per_mm: Image, grid: ImageGrid) -> np.ndarray:
    return resample(attenuation_per_mm, grid) > LEAST_TISSUE * WATER_PER_MM


def active_voxels(attenuation_per_mm: Image | None, image: Image, sensitivity: Image) -> np.ndarray:
    """What the image shows in the air is scatter, unless it is as bright as a source."""
    bright = bright_voxels(image, sensitivity)
    return bright if attenuation_per_mm is None else bright | body_voxels(attenuation_per_mm, image.grid)


def water_outline(image: Image, sensitivity: Image) -> Image:
    """An attenuation map for an object that has none: its activity's outline, filled with water."""
    outline = np.array([ndimage.binary_fill_holes(plane) for plane in bright_voxels(image, sensitivity)], np.float32)
    # Smoothing has widened the outline by about a voxel.
    outline = np.clip(3 * ndimage.uniform_filter(outline, 3, mode="nearest") - 2, 0, 1)
    # An empty plane at each end says that nothing is known to lie beyond.
    padded = np.pad(outline, ((1, 1), (0, 0), (0, 0))) * WATER_PER_MM
    return Image(padded, replace(image.grid, shape=padded.shape))


def grown(mask: np.ndarray, voxels: int = 1) -> np.ndarray:
    return ndimage.binary_dilation(mask, np.ones((3, 3, 3)), voxels)
