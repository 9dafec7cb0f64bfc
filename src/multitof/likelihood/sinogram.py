"""The fast route for sinograms: their filled bins become counted events."""

from dataclasses import replace

import numpy as np

from multitof.errors import InputError, warn
from multitof.geometry.grid import ImageGrid
from multitof.likelihood.events import Views, event_term
from multitof.likelihood.filled_bins import FilledBins, ScanBins
from multitof.likelihood.operators import masking
from multitof.likelihood.term import DataTerm, Problem, check_class_counts
from multitof.model.classes import resolve_classes
from multitof.model.kernels import Kernel, mix
from multitof.model.sinograms import SinogramScan
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.sinogram import ALL_VIEWS, SinogramProjector
from multitof.support.arrays import total


def sinogram_term(
    bins: FilledBins,
    grid: ImageGrid,
    kernel: Kernel,
    fraction: float,
    backend: Backend = DEFAULT_BACKEND,
    *,
    as_stir: bool = False,
) -> DataTerm:
    """The log-likelihood includes every constant but log y!, as STIR's does."""
    layout = bins.layout
    projector = SinogramProjector(layout, grid, kernel, as_stir=as_stir)
    engine = backend.engine(grid, bins.events, projector.profile)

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
    return term.through(masking(engine.asarray(projector.field_of_view)))


def sinogram_problem(
    scan: SinogramScan, bins: ScanBins, grid: ImageGrid, *, mixed: bool = False, backend: Backend = DEFAULT_BACKEND
) -> Problem:
    """One term per class or, if `mixed`, one for the sum of the sinograms under the mixture of the kernels."""
    filled = bins.by_class
    counts = np.array([item.total_counts for item in filled])
    if not counts.any():
        raise InputError("the sinograms hold no counts")
    if dead_counts := sum(item.dead_counts for item in filled):
        warn(f"{dead_counts:,.0f} counts lie in bins whose multiplicative factor is 0, and are left out")
    trues = [item.total_counts - item.expected_background for item in filled]
    classes = resolve_classes(scan.classes, trues, scan.confusion)
    used, fractions = check_class_counts(classes, counts), tuple(item.fraction for item in classes)
    if mixed:
        kernel = mix([item.kernel for item in classes], fractions)
        terms = [sinogram_term(bins.mixed or filled[0], grid, kernel, 1.0, backend)]
    else:
        terms = [sinogram_term(filled[k], grid, classes[k].kernel, fractions[k], backend) for k in used]
    return Problem(terms, grid, fractions, used, round(counts.sum() - sum(term.total_counts for term in terms)))
