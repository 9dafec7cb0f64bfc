"""Find the six spheres of NU 2's image-quality phantom. Points are (z, y, x) in mm."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from multitof.errors import InputError
from multitof.geometry.grid import Image
from multitof.geometry.resample import coarsened
from multitof.measure.regions import NoPhantomError, points_of, ring, smoothed, values_at
from multitof.simulation.nema import SPHERE_DIAMETERS_MM, SPHERE_RING_MM
from multitof.support.quantiles import usual_level

_SEARCH_VOXEL_MM, _CANDIDATES = 4.0, 12
_TILTS = np.tan(np.radians([0, -4, 4, -8, 8]))
_STEPS_RAD = np.radians(60.0 * np.arange(6))
# A sphere is seen if it stands out by so many deviations of the noise, and by this share of the background.
_LEAST_DEVIATIONS, _LEAST_CONTRAST = 4.0, 0.1
# How far a sphere on a bent stem may lie from its place on the ring.
_PLAY_MM = 6.0


class Spheres(NamedTuple):
    """From the smallest up. `background` is the usual value around them."""

    centres_mm: np.ndarray
    is_cold: np.ndarray
    background: float


def find_spheres(image: Image) -> Spheres:
    coarse = coarsened(image, _SEARCH_VOXEL_MM)
    background = usual_level(smoothed(coarse, 6))
    if background <= 0 or min(np.multiply(coarse.grid.shape, coarse.grid.voxel_size)[1:]) < 2 * SPHERE_RING_MM:
        raise NoPhantomError
    bumps, noise = zip(*(_bumps(coarse, diameter_mm, background) for diameter_mm in SPHERE_DIAMETERS_MM), strict=True)
    on_ring_mm = _best_ring(coarse, bumps)
    on_ring_mm = on_ring_mm[_by_size(values_at(bumps[-1], coarse.grid, on_ring_mm))]
    # By the size of the filter, and then by the sphere.
    heights = np.array([values_at(each, coarse.grid, on_ring_mm) for each in bumps])
    is_cold = (heights.diagonal() < 0) & (np.arange(6) >= 4)
    signs = np.where(is_cold, -1, 1)
    heights *= signs

    found = zip(on_ring_mm, SPHERE_DIAMETERS_MM, signs, strict=True)
    centres_mm = np.array([_centroid(image, background, *sphere) for sphere in found])
    is_seen = heights.diagonal() > np.maximum(_LEAST_DEVIATIONS * np.array(noise), _LEAST_CONTRAST)
    is_seen &= np.linalg.norm(centres_mm - on_ring_mm, axis=1) < _PLAY_MM
    if not is_seen[2:].all():
        raise NoPhantomError
    for small, large in pairwise(range(6)):
        if signs[small] == signs[large] and heights[large, small] > 0.9 * heights[large, large] + 5 * noise[large]:
            raise InputError("has a ring of spheres, but they do not grow from 10 to 37 mm in turn, as NU 2's do")
    # A sphere that is lost in the noise gets the place that the others leave for it.
    terms = np.column_stack([np.ones(6), np.cos(_STEPS_RAD), np.sin(_STEPS_RAD)])
    fitted_mm = terms @ np.linalg.lstsq(terms[is_seen], centres_mm[is_seen], rcond=None)[0]
    return Spheres(np.where(is_seen[:, None], centres_mm, fitted_mm), is_cold, background)


def _bumps(image: Image, diameter_mm: float, background: float) -> tuple[np.ndarray, float]:
    """How far each place stands out from both its neighbours along z, and the noise of that.

    The body and the lung do not change along z, and the phantom's ends differ on one side only.
    """
    values = smoothed(image, diameter_mm / 5) / background
    planes, apart = np.arange(len(values)), round((diameter_mm / 2 + 10) / image.grid.voxel_size[0])
    below, above = (values - values.take(planes + step, axis=0, mode="clip") for step in (-apart, apart))
    bumps = np.minimum(below, above).clip(0) + np.maximum(below, above).clip(max=0)
    in_body = np.abs(below + above)[values > 0.5] / 2
    return bumps, 1.48 * float(np.median(in_body)) if in_body.size else np.inf


def _best_ring(image: Image, bumps: tuple[np.ndarray, ...]) -> np.ndarray:
    """Try every turn and tilt of the ring about each likely place of a large sphere."""
    strength = np.abs(bumps[-1])
    peaks = np.argwhere((strength == ndimage.maximum_filter(strength, 5)) & (strength > _LEAST_CONTRAST))
    if not len(peaks):
        raise NoPhantomError
    anchors_mm = points_of(image.grid, peaks[np.argsort(-strength[tuple(peaks.T)])[:_CANDIDATES]])
    turns_rad = np.radians(np.arange(0, 360, 2))[:, None]
    flat_mm = ring(SPHERE_RING_MM, turns_rad + _STEPS_RAD)
    rises_mm = [flat_mm[..., 1:] @ tilt for tilt in product(_TILTS, _TILTS)]
    rings_mm = np.concatenate([flat_mm + rise_mm[..., None] * (1, 0, 0) for rise_mm in rises_mm])
    rings_mm -= rings_mm[:, -1:]
    rings_mm = (anchors_mm[:, None, None] + rings_mm).reshape(-1, 6, 3)
    # The root lets six fair bumps beat one bright speck.
    scores = np.sqrt(np.abs(np.mean(bumps, axis=0)))
    return rings_mm[values_at(scores, image.grid, rings_mm).sum(axis=1).argmax()]


def _by_size(heights: np.ndarray) -> np.ndarray:
    """The way round the ring on which these bumps of the widest filter grow most. Cold spheres come last."""
    sizes = np.where(heights < -2 * _LEAST_CONTRAST, heights.max() - heights, heights)
    ways = np.array([np.roll(np.arange(6)[::hand], start) for hand in (1, -1) for start in range(6)])
    return ways[np.argmax(sizes[ways] @ np.arange(6))]


def _centroid(image: Image, background: float, centre_mm: np.ndarray, diameter_mm: float, sign: int) -> np.ndarray:
    """Of the sphere's excess over the background, in a window that follows it."""
    voxel_mm = max(image.grid.voxel_size)
    window_mm = diameter_mm / 2 + 3
    axes_mm = image.grid.axes_mm()
    near = [np.abs(axis - at) < window_mm + voxel_mm + _PLAY_MM for axis, at in zip(axes_mm, centre_mm, strict=True)]
    voxels = np.ix_(*near)
    points_mm = points_of(image.grid, np.stack(np.broadcast_arrays(*voxels), axis=-1).reshape(-1, 3))
    excess = sign * (image.values[voxels].ravel() - background)
    for _ in range(10):
        weights = excess * np.clip(0.5 + (window_mm - np.linalg.norm(points_mm - centre_mm, axis=1)) / voxel_mm, 0, 1)
        if weights.sum() <= 0:
            return np.full(3, np.nan)
        centre_mm = weights @ points_mm / weights.sum()
    return centre_mm
