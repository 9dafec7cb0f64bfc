"""Histogram a list-mode scan into sinograms."""

import math

import numpy as np

from multitof.errors import InputError, warn
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import pair_efficiencies
from multitof.geometry.sinogram import SinogramLayout
from multitof.model.classes import mirror_labels
from multitof.model.kernels import is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import Sinogram
from multitof.projectors.lines import transmission
from multitof.projectors.sensitivity import pair_chunks

_EVENTS_PER_CHUNK = 2**19
_COARSE_BIN_SHARE = 0.5


def histogram(scan: Scan, layout: SinogramLayout) -> list[Sinogram]:
    """One sinogram per class, each event in its nearest bin. Only the events' bin numbers are held."""
    bin_mm, lines_per_tof_bin = layout.tof_bin_mm or 1.0, math.prod(layout.shape[1:])
    has_timing = np.array([is_timed(item.kernel) for item in scan.classes])
    own_bins_mm, rng = np.array([item.tof_bin_mm or 0.0 for item in scan.classes]), np.random.default_rng(0)
    if (coarse := own_bins_mm[has_timing].max(initial=0)) > _COARSE_BIN_SHARE * bin_mm:
        warn(
            f"the scan's TOF bins are {coarse:.3g} mm wide, and the template's {bin_mm:.3g} mm. Each event is put at "
            "random within its own bin, which widens the kernels by that bin, and the headers allow for it"
        )
    if scan.classes[0].detector_kinds is not None and len(scan.classes) > 1:
        raise InputError("classes that the detectors decide have no common sensitivity, so keep them in list mode")
    if scan.delayeds is not None and scan.events.background is None:
        warn("the delayeds are not histogrammed; the sinograms need additive terms for the randoms")
    if scan.events.background is not None:
        warn("the events' background is not histogrammed; the sinograms need additive terms of their own")
    mirrored = mirror_labels(scan.classes)
    bins, labels = np.empty(len(scan.events), np.int64), scan.events.label.copy()
    for begin in range(0, len(bins), _EVENTS_PER_CHUNK):
        rows = slice(begin, begin + _EVENTS_PER_CHUNK)
        events = scan.synchronised(scan.events[rows])
        place = layout.locate(events.lines)
        # Bin centres that fall unevenly into the template's bins would make rings.
        tof_mm = events.tof_mm + own_bins_mm[events.label] * (rng.random(len(events)) - 0.5)
        tof_mm = place.midpoint_mm + np.where(place.is_reversed, -tof_mm, tof_mm)
        tof_bin = np.clip(np.floor(tof_mm / bin_mm + layout.tof_bins / 2), -1, layout.tof_bins).astype(np.int64)
        tof_bin *= has_timing[events.label]
        inside = (place.bins >= 0) & (tof_bin >= 0) & (tof_bin < layout.tof_bins)
        bins[rows] = np.where(inside, tof_bin * lines_per_tof_bin + place.bins, -1)
        labels[rows] = np.where(place.is_reversed, mirrored[events.label], events.label)
    if outside := np.count_nonzero(bins < 0):
        warn(f"{outside:,} of {len(bins):,} events fall outside the template's bins, and are left out")
    counts = scan.events.counts
    return [
        _sparse(
            layout if has_timing[k] else layout.without_tof(),
            bins[labels == k],
            None if counts is None else counts[labels == k],
        )
        for k in range(len(mirrored))
    ]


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

    It sums the crystal pairs that fall in each bin, so it also accounts for gaps and uneven sampling.
    """
    scanner, total = scan.scanner, np.zeros(math.prod(layout.shape[1:]))
    for pairs, _ in pair_chunks(scanner, progress=progress):
        lines = Lines(scanner.positions_mm, scanner.positions_mm, pairs)
        bins = layout.locate(lines).bins
        factors = pair_efficiencies(scanner, pairs[bins >= 0], scan.classes[0].detector_kinds)
        if scan.attenuation_per_mm is not None:
            factors *= transmission(scan.attenuation_per_mm, lines.select(np.flatnonzero(bins >= 0)))
        np.add.at(total, bins[bins >= 0], factors.astype(np.float64))
    values = (total * scan.calibration * grid.voxel_size[2]).astype(np.float32)
    return Sinogram.from_array(layout.without_tof(), values.reshape(1, *layout.shape[1:]))
