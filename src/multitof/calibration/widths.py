"""The kernels' widths, free of the image's blur and noise.

A smooth image makes a kernel seem narrow, and a noisy one wide. So here the image is run until it is sharp, and TOF
positions are drawn from it. The right width is that at which drawn and measured positions have the same mean score.
Means are linear in the image, so its noise cancels, as long as the score comes from other events: it is an
instrumental variable.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multitof.calibration.quick_images import QuickImages
from multitof.calibration.residuals import along_lines
from multitof.corrections.quick_image import body_voxels, grown, timed_image, untimed_solver
from multitof.forward.sample import Sample, spread_rows
from multitof.forward.sample_model import SampleModel
from multitof.geometry.grid import Image
from multitof.geometry.lines import Lines
from multitof.geometry.resample import resample
from multitof.model.classes import ResolvedClass, timed_labels
from multitof.model.kernels import MM_PER_PS, Kernel, middle_and_sigma_mm, stretched
from multitof.projectors.lines import project_lines
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import ratio

_SHARP_UPDATES, _SMOOTH_UPDATES = 128, 8
# Of each class in each half. Positions are drawn several times for each, since their noise adds to the data's.
_EVENTS, _EVENTS_AT_ONCE, _DRAWS = 150_000, 50_000, 4
# Slopes are taken between the widths that differ from the fitted one by this share.
_STEP, _MOST_STEPS = 0.15, 3
_STRAY_SHARE, _LEAST_FILLED = 0.02, 0.25


class Width(NamedTuple):
    """The factor that a kernel's width needs, and the standard error of that."""

    factor: float
    error: float


class _Half(NamedTuple):
    """Half of the events, with their own sharp image and the smooth one of the other half."""

    sample: Sample
    trues: np.ndarray
    sharp: Image
    smooth: Image


def widened(kernel: Kernel, factor: float) -> Kernel:
    """About its median."""
    return stretched(kernel, factor, round((1 - factor) * kernel.quantile_mm(0.5) / MM_PER_PS, 1))


def true_widths(quick: QuickImages, voxels: int, mirror: np.ndarray) -> dict[int, Width]:
    """By label, for a sample that has its fitted kernels. Mirror classes get the same.

    A sharp image spills past the object unless the attenuation map confines it, so without one there are none.
    """
    if (tissue := _tissue(quick)) is None:
        return {}
    sample, seen, rng = quick.sample, quick.close_up_sensitivity(voxels), np.random.default_rng(0)
    sensitivity = Image(seen.values / 2 * (resample(tissue, seen.grid) > _LEAST_FILLED), seen.grid)
    is_first = rng.random(len(sample.counts)) < 0.5
    halves = [(sample.select(rows), quick.trues[rows]) for rows in map(np.flatnonzero, (is_first, ~is_first))]
    # No image is sharper than its voxels and the crystals allow, so the measured positions are blurred as much.
    blur_mm = math.sqrt(np.mean(np.square(seen.grid.voxel_size)) / 6 + sample.detectors.spacing_mm**2 / 24)
    parts = [
        _Half(
            half, trues, Image(untimed_solver(half, sensitivity, trues).image_after(_SHARP_UPDATES), seen.grid),
            timed_image(SampleModel(other, sensitivity), other.background, _SMOOTH_UPDATES),
        )
        for (half, trues), (other, _) in (halves, halves[::-1])
    ]  # fmt: skip
    widths: dict[int, Width] = {}
    for label in timed_labels(sample.classes):
        twins = sorted({label, int(mirror[label])})
        if label == twins[0] and (width := _width(parts, twins, blur_mm)) is not None:
            widths |= dict.fromkeys(twins, width)
    return widths


def _width(halves: Sequence[_Half], labels: Sequence[int], blur_mm: float) -> Width | None:
    """By Newton's steps, until one ends where its slope was taken. None if none does."""
    factor, classes, rng = 1.0, halves[0].sample.classes, np.random.default_rng(0)
    for _ in range(_MOST_STEPS):
        kernels = {label: widened(classes[label].kernel, factor) for label in labels}
        sums = [_sums(half, label, kernels[label], blur_mm, rng) for half in halves for label in labels]
        excess, slope, variance = np.sum(sums, axis=0)
        if slope <= 0:
            break
        factor *= 1 + np.clip(excess / slope, -2 * _STEP, 2 * _STEP)
        if abs(excess) < _STEP * slope:
            of_blur = (blur_mm / middle_and_sigma_mm(kernels[labels[0]])[1]) ** 2 / 2
            return Width(round(factor, 3), math.hypot(math.sqrt(variance) / slope, of_blur))
    return None


def _sums(half: _Half, label: int, kernel: Kernel, blur_mm: float, rng: np.random.Generator) -> np.ndarray:
    """Over a class's events: the scores' excess, its slope and its variance."""
    own, sums = half.sample.rows_of(label), np.zeros(3)
    own = own[spread_rows(len(own), _EVENTS, rng)]
    for rows in np.array_split(own, 1 + len(own) // _EVENTS_AT_ONCE):
        events, item = half.sample.select(rows), replace(half.sample.classes[label], kernel=kernel)
        excess, slope = _scores(events, item, (half.sharp, half.smooth), blur_mm, rng) * half.trues[rows]
        sums += excess.sum(), slope.sum(), excess @ (excess / events.counts)
    return sums


def _tissue(quick: QuickImages) -> Image | None:
    """1 in the attenuation map's body, if that holds the activity."""
    if (attenuation := quick.sample.attenuation_per_mm) is None:
        return None
    counts = quick.timed_image.values * quick.sensitivity.values * quick.bright
    if counts[~grown(body_voxels(attenuation, quick.sensitivity.grid))].sum() > _STRAY_SHARE * counts.sum():
        return None
    return Image(body_voxels(attenuation, attenuation.grid), attenuation.grid)


def _scores(
    sample: Sample, item: ResolvedClass, images: Sequence[Image], blur_mm: float, rng: np.random.Generator
) -> np.ndarray:
    """For each event: its score's excess over that of drawn positions, and how that falls as the kernel widens."""
    (sharp, smooth), lines = images, sample.seen.lines
    profiles = [TofProfile(widened(item.kernel, 1 + side * _STEP), item.tof_bin_mm) for side in (-1, 1)]
    floor = ratio(sample.background * item.recorded_mm, sample.seen.factors)
    floor = np.median(floor) + _STRAY_SHARE * project_lines(smooth, lines, profiles[0], sample.tof_mm).mean()

    def score(*positions_mm: np.ndarray) -> np.ndarray:
        narrow, wide = (np.array([project_lines(smooth, lines, p, mm) for mm in positions_mm]) for p in profiles)
        return ((wide - narrow) / ((wide + narrow) / 2 + floor)).mean(axis=0)

    decays_mm, middle_mm = _drawn_along(sharp, lines, rng), item.kernel.quantile_mm(0.5)
    decays_mm += middle_mm + (item.tof_bin_mm or 0) * rng.uniform(-0.5, 0.5, decays_mm.shape)
    errors_mm = item.kernel.sample_mm(rng, decays_mm.size).reshape(decays_mm.shape) - middle_mm
    narrow, wide = (score(*np.nan_to_num(decays_mm + (1 + side * _STEP) * errors_mm)) for side in (-1, 1))
    measured = score(sample.tof_mm - blur_mm, sample.tof_mm + blur_mm)
    return np.array([measured - (narrow + wide) / 2, (wide - narrow) / (2 * _STEP)]) * np.isfinite(decays_mm[0])


def _drawn_along(image: Image, lines: Lines, rng: np.random.Generator) -> np.ndarray:
    """(draws, lines): TOF positions of decays, one from each equal part of a line's activity, or NaN without any."""
    grid, (start, end) = image.grid, lines.end_points()
    reach_mm = float(np.linalg.norm(np.multiply(grid.shape, grid.voxel_size))) / 2
    edges_mm = np.linspace(-reach_mm, reach_mm, round(3 * reach_mm / min(grid.voxel_size)))
    along = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    middles_mm = ((grid.centre_mm - (start + end) / 2) * along).sum(axis=1)
    running = np.cumsum(along_lines(image, lines, middles_mm, edges_mm)[:, :-1], axis=1)
    shares = (np.arange(_DRAWS)[:, None] + rng.random((_DRAWS, lines.size))) / _DRAWS
    bins = np.array([(running < (share * running[:, -1])[:, None]).sum(axis=1) for share in shares])
    return np.where(running[:, -1] > 0, middles_mm + (edges_mm[bins] + edges_mm[bins + 1]) / 2, np.nan)
