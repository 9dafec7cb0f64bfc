"""The fast route for sinograms: their filled bins become counted events."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multitof.errors import InputError, warn
from multitof.geometry.grid import ImageGrid
from multitof.likelihood.events import Views, event_term
from multitof.likelihood.term import DataTerm, Problem, check_class_counts
from multitof.likelihood.wrappers import FilteredTerm
from multitof.model.classes import labelled_classes
from multitof.model.events import Events
from multitof.model.kernels import Kernel, mix
from multitof.model.sinograms import Sinogram, SinogramScan, sum_of_present, summed
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.profile import TofProfile
from multitof.projectors.sinogram import ALL_VIEWS, SinogramProjector
from multitof.support.arrays import total
from multitof.support.progress import progress_bar


@dataclass(frozen=True)
class FilledBins:
    """The filled bins of counts with the mean m · (α P x + a) + b.

    Attributes:
        events: The bins in which m is not 0.
        views, factors, additive: Each event's view, its m, and its a + b / m (None if that is all 0).
        expected_background: Σ m a + b over all bins.
        dead_counts, dead_log_likelihood: Σ y, and Σ y log b, over the bins in which m is 0.
    """

    counts: Sinogram
    mult_factors: Sinogram | None
    events: Events
    views: np.ndarray
    factors: np.ndarray
    additive: np.ndarray | None
    expected_background: float
    dead_counts: float
    dead_log_likelihood: float

    @property
    def total_counts(self) -> float:
        return total(self.events.counts) + self.dead_counts


def find_filled_bins(
    counts: Sinogram,
    mult_factors: Sinogram | None = None,
    additive: Sinogram | None = None,
    background: Sinogram | None = None,
    progress: bool = False,
) -> FilledBins:
    layout, centres_mm = counts.layout, counts.layout.tof_centres_mm().astype(np.float32)
    columns: list[list[np.ndarray]] = [[] for _ in range(7)]
    expected_background = dead_counts = dead_log_likelihood = 0.0
    with progress_bar("reading sinogram", len(layout.segments), progress, "segment") as bar:
        for segment in range(len(layout.segments)):
            m, found = np.ones(layout.block_shape(segment), np.float32).ravel(), []
            for tof_bin in range(layout.tof_bins):
                if mult_factors is not None and tof_bin < mult_factors.layout.tof_bins:
                    m = mult_factors.amounts(tof_bin, segment).ravel()
                y = counts.amounts(tof_bin, segment).ravel()
                filled = np.flatnonzero(y > 0)
                bins, dead = filled[m[filled] > 0], filled[m[filled] == 0]
                offsets = np.zeros(len(bins), np.float32)
                if additive is not None:
                    a = additive.amounts(tof_bin, segment).ravel()
                    expected_background += total(m * a)
                    offsets += a[bins]
                if background is not None:
                    b = background.amounts(tof_bin, segment).ravel()
                    expected_background += total(b)
                    offsets += b[bins] / m[bins]
                    dead_log_likelihood += total(y[dead] * np.log(np.where(b[dead] > 0, b[dead], 1)))
                dead_counts += total(y[dead])
                found.append((bins, np.full(len(bins), centres_mm[tof_bin]), y[bins], m[bins], offsets))
            bins, *others = (np.concatenate(parts) for parts in zip(*found, strict=True))
            views = (bins // layout.tangential_bins % len(layout.views)).astype(np.uint16)
            for column, part in zip(columns, (*layout.lines(segment, bins)[:2], views, *others), strict=True):
                column.append(part)
            bar.update()
    # Joining one column at a time keeps a single spare copy in memory.
    start, end, views, tof_mm, y, m, offsets = (np.concatenate(columns.pop(0)) for _ in range(len(columns)))
    return FilledBins(
        counts, mult_factors, Events(start, end, tof_mm, counts=y), views, m, offsets if offsets.any() else None,
        expected_background, dead_counts, dead_log_likelihood,
    )  # fmt: skip


def filled_bins_by_class(scan: SinogramScan, progress: bool = False) -> list[FilledBins]:
    additive: Sequence[Sinogram | None] = scan.additive or [None] * len(scan.counts)
    return [
        find_filled_bins(y, scan.mult_factors, a, None, progress) for y, a in zip(scan.counts, additive, strict=True)
    ]


def sinogram_term(
    bins: FilledBins, grid: ImageGrid, kernel: Kernel, fraction: float, backend: Backend = DEFAULT_BACKEND
) -> DataTerm:
    """The log-likelihood includes every constant but log y!, as STIR's does."""
    layout = bins.counts.layout
    projector = SinogramProjector(layout, grid, kernel)
    engine = backend.engine(grid, bins.events, TofProfile(kernel, layout.tof_bin_mm))

    def sensitivity(views: slice) -> np.ndarray:
        return projector.sensitivity(bins.mult_factors, views) * np.float32(fraction)

    # The engine measures in mm and leaves out α, so the additive term is put in those units too.
    scale = np.float32(fraction * projector.voxels_per_mm)
    counts, additive = bins.events.counts, None if bins.additive is None else bins.additive / scale
    assert counts is not None
    constant_means = bins.factors * scale
    missed = np.ones(len(counts), bool)
    missed[engine.order] = False
    constant_means[missed] *= 0 if additive is None else additive[missed]
    constant = total(counts * np.log(np.where(constant_means > 0, constant_means, 1)))
    term = replace(
        event_term(engine, sensitivity(ALL_VIEWS), counts=counts, additive=additive),
        views=Views(bins.views[engine.order], len(layout.views), sensitivity),
        constant=constant + bins.dead_log_likelihood - bins.expected_background,
    )
    field_of_view = engine.asarray(projector.field_of_view)
    return FilteredTerm(term, lambda image: image * field_of_view)


def sinogram_problem(
    scan: SinogramScan,
    grid: ImageGrid,
    *,
    mixed: bool = False,
    backend: Backend = DEFAULT_BACKEND,
    progress: bool = False,
) -> Problem:
    """One term per class or, if `mixed`, one for the sum of the sinograms under the mixture of the kernels."""
    filled = filled_bins_by_class(scan, progress)
    counts = np.array([bins.total_counts for bins in filled])
    if not counts.any():
        raise InputError("the sinograms hold no counts")
    if dead_counts := sum(bins.dead_counts for bins in filled):
        warn(f"{dead_counts:,.0f} counts lie in bins whose multiplicative factor is 0, and are left out")
    trues = [bins.total_counts - bins.expected_background for bins in filled]
    classes = labelled_classes(scan.classes, trues, scan.confusion)
    used, fractions = check_class_counts(classes, counts), tuple(item.fraction or 0.0 for item in classes)
    if mixed:
        filled.clear()
        bins = find_filled_bins(
            summed(scan.counts), scan.mult_factors, sum_of_present(scan.additive or ()), None, progress
        )
        terms = [sinogram_term(bins, grid, mix([item.kernel for item in classes], fractions), 1.0, backend)]
    else:
        terms = [sinogram_term(filled[k], grid, classes[k].kernel, fractions[k], backend) for k in used]
    return Problem(terms, grid, fractions, used, round(counts.sum() - sum(term.total_counts for term in terms)))
