"""From any scan to its data terms."""

from collections.abc import Sequence
from dataclasses import replace

from multitof.errors import InputError, non_negative
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import gaussian_filter
from multitof.likelihood.filled_bins import ScanBins, read_bins
from multitof.likelihood.listmode import listmode_problem
from multitof.likelihood.sinogram import sinogram_problem
from multitof.likelihood.term import Problem
from multitof.likelihood.wrappers import FilteredTerm
from multitof.model.classes import with_fractions
from multitof.model.scan import Scan
from multitof.model.sinograms import SinogramScan
from multitof.projectors.backend import DEFAULT_BACKEND, Backend


def build_problem(
    scan: Scan | SinogramScan,
    grid: ImageGrid | None = None,
    *,
    mixed: bool = False,
    fractions: Sequence[float] | None = None,
    attenuation_weighting: bool = False,
    backend: Backend = DEFAULT_BACKEND,
    progress: bool = False,
    bins: ScanBins | None = None,
) -> Problem:
    """`bins` saves reading sinograms again."""
    if fractions is not None:
        scan = replace(scan, classes=with_fractions(scan.classes, fractions))
    grid = grid or scan.grid
    if isinstance(scan, Scan):
        return listmode_problem(
            scan,
            grid,
            mixed=mixed,
            attenuation_weighting=attenuation_weighting,
            backend=backend,
            progress=progress,
        )
    if attenuation_weighting:
        raise InputError("attenuation_weighting needs list mode: a sinogram's factors do not keep attenuation apart")
    return sinogram_problem(
        scan, bins or read_bins(scan, mixed=mixed, progress=progress), grid, mixed=mixed, backend=backend
    )


def with_psf(problem: Problem, psf_fwhm_mm: float) -> Problem:
    """Model the resolution as a Gaussian blur of the image before it is projected."""
    if not non_negative("psf_fwhm_mm", psf_fwhm_mm):
        return problem
    blur = gaussian_filter(problem.grid, psf_fwhm_mm)
    return replace(problem, terms=[FilteredTerm(term, blur) for term in problem.terms])
