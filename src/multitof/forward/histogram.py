"""Histogram a list-mode scan into sinograms."""

import math

import numpy as np

from multitof.errors import InputError, warn
from multitof.forward.listmode import ListModeModel
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import pair_chunks
from multitof.geometry.sinogram import SinogramLayout
from multitof.model.classes import all_detector_kinds, common_window_mm, mirror_labels, timed_labels
from multitof.model.events import chunks_of
from multitof.model.kernels import is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import Sinogram
from multitof.projectors.profile import window_profile
from multitof.support.arrays import ratio

_COARSE_BIN_SHARE = 0.5
_SAME_REACH = 0.999  # Files round the edges of their bins.


def histogram(scan: Scan, layout: SinogramLayout) -> list[Sinogram]:
    """One sinogram per class, each event in its nearest bin. Only the events' bin numbers are held."""
    model, bin_mm = ListModeModel(scan), layout.tof_bin_mm or 1.0
    _warn_of_losses(model, layout)
    has_timing = np.array([is_timed(item.kernel) for item in scan.classes])
    own_bins_mm, rng = np.array([item.tof_bin_mm or 0.0 for item in scan.classes]), np.random.default_rng(0)
    mirrored, reach_mm = mirror_labels(scan.classes), _window_reach_mm(model, layout)
    bins, labels = np.empty(len(scan.events), np.int64), scan.events.label.copy()
    for rows, recorded in chunks_of(scan.events):
        events = scan.synchronised(recorded)
        place = layout.locate(events.lines)
        # Bin centres that fall unevenly into the template's bins would make rings.
        tof_mm = events.tof_mm + own_bins_mm[events.label] * (rng.random(len(events)) - 0.5)
        in_window = np.abs(tof_mm) <= (reach_mm or np.inf)
        tof_mm = place.midpoint_mm + np.where(place.is_reversed, -tof_mm, tof_mm)
        tof_bin = np.clip(np.floor(tof_mm / bin_mm + layout.tof_bins / 2), -1, layout.tof_bins).astype(np.int64)
        tof_bin *= has_timing[events.label]
        inside = in_window & (place.bins >= 0) & (tof_bin >= 0) & (tof_bin < layout.tof_bins)
        inside &= model.is_covered(recorded)
        bins[rows] = np.where(inside, tof_bin * math.prod(layout.shape[1:]) + place.bins, -1)
        labels[rows] = np.where(place.is_reversed, mirrored[events.label], events.label)
    if outside := np.count_nonzero(bins < 0):
        warn(
            f"{outside:,} of {len(bins):,} events fall outside the template's bins, the live pairs of crystals or the "
            "TOF range that all classes record, and are left out"
        )
    counts, layouts = scan.events.counts, [layout if timed else layout.without_tof() for timed in has_timing]
    return [
        _sparse(own, bins[labels == k], None if counts is None else counts[labels == k])
        for k, own in enumerate(layouts)
    ]


def _warn_of_losses(model: ListModeModel, layout: SinogramLayout) -> None:
    classes, bin_mm = model.scan.classes, layout.tof_bin_mm or 1.0
    if all_detector_kinds(classes) and len(classes) > 1:
        raise InputError("classes that the detectors decide have no common sensitivity, so keep them in list mode")
    coarse_mm = max((classes[label].tof_bin_mm or 0.0 for label in timed_labels(classes)), default=0.0)
    if coarse_mm > _COARSE_BIN_SHARE * bin_mm:
        warn(
            f"the scan's TOF bins are {coarse_mm:.3g} mm wide, and the template's {bin_mm:.3g} mm. Each event is put "
            "at random within its own bin, which widens the kernels by that bin, and the headers allow for it"
        )
    if model.has_background:
        warn("the events' background is not histogrammed; the sinograms need additive terms of their own")
    elif model.scan.delayeds is not None:
        warn("the delayeds are not histogrammed; the sinograms need additive terms for the randoms")


def _window_reach_mm(model: ListModeModel, layout: SinogramLayout) -> float | None:
    """How far every class records on both sides of a line's middle, if that cuts trues from the template's bins."""
    cut = [item for item in model.classes if window_profile(item, model.scan.scanner.positions_mm)[0]]
    low_mm, high_mm = common_window_mm(cut) or (-np.inf, np.inf)
    if (reach_mm := min(-low_mm, high_mm)) >= _SAME_REACH * layout.tof_bins * (layout.tof_bin_mm or 0) / 2:
        return None
    if reach_mm > 0 and len(timed_labels(model.classes)) == len(model.classes):
        return reach_mm
    raise InputError(
        "the TOF window is narrower than the template's bins, and one file of factors cannot say so for these "
        "classes; use a template whose bins all lie within the window"
    )


def _sparse(layout: SinogramLayout, bins: np.ndarray, counts: np.ndarray | None) -> Sinogram:
    order = np.argsort(bins)
    bins, counts = bins[order], None if counts is None else counts[order]

    def block(tof_bin: int, segment: int) -> np.ndarray:
        shape = layout.block_shape(segment)
        first = np.ravel_multi_index((tof_bin, layout.planes_of(segment).start, 0, 0), layout.shape)
        rows = slice(*np.searchsorted(bins, [first, first + math.prod(shape)]))
        totals = np.bincount(bins[rows] - first, None if counts is None else counts[rows], math.prod(shape))
        return totals.astype(np.float32).reshape(shape)

    return Sinogram(layout, block)


def mult_factors(scan: Scan, layout: SinogramLayout, grid: ImageGrid, progress: bool = False) -> Sinogram:
    """The m with which the histograms reconstruct in the scan's units, on grids with this x voxel size.

    It sums the crystal pairs that fall in each bin, so it also accounts for gaps and uneven sampling. It has TOF bins
    only if the scan's TOF window is narrower than the template's.
    """
    model, positions_mm = ListModeModel(scan), scan.scanner.positions_mm
    reach_mm = _window_reach_mm(model, layout)
    total, moment_mm = np.zeros((2, math.prod(layout.shape[1:])))
    for pairs in pair_chunks(scan.scanner, progress=progress):
        place = layout.locate(Lines(positions_mm, positions_mm, pairs))
        pairs, bins = pairs[inside := place.bins >= 0], place.bins[inside]
        factors = model.weighted(pairs).factors.astype(float)
        np.add.at(total, bins, factors)
        if reach_mm is not None:
            np.add.at(moment_mm, bins, factors * place.midpoint_mm[inside])
    shape = (1, *layout.shape[1:])
    whole = Sinogram.from_array(layout.without_tof(), (total * grid.voxel_size[2]).astype(np.float32).reshape(shape))
    if reach_mm is None:
        return whole
    middles_mm, bin_mm = ratio(moment_mm, total).astype(np.float32).reshape(shape[1:]), layout.require_tof()

    def block(tof_bin: int, segment: int) -> np.ndarray:
        from_middle_mm = float(layout.tof_centres_mm()[tof_bin]) - middles_mm[layout.planes_of(segment)]
        low_mm, high_mm = (np.clip(from_middle_mm + side * bin_mm / 2, -reach_mm, reach_mm) for side in (-1, 1))
        return whole.block(0, segment) * (high_mm - low_mm) / bin_mm

    return Sinogram(layout, block)
