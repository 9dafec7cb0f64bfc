"""From any scan to its data terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from array_api_compat import array_namespace, device
from numpy.typing import ArrayLike

from multitof.errors import InputError, non_negative
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import gaussian_filter
from multitof.likelihood.filled_bins import ScanBins, read_bins
from multitof.likelihood.listmode import listmode_problem
from multitof.likelihood.operators import masking, self_adjoint
from multitof.likelihood.sinogram import sinogram_problem
from multitof.likelihood.term import Problem
from multitof.model.classes import with_fractions
from multitof.model.scan import Scan
from multitof.model.sinograms import SinogramScan
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.support.arrays import Array, check_shape, finite_array, total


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
    return replace(problem, terms=[term.through(self_adjoint(blur)) for term in problem.terms])


def with_support(problem: Problem, support: Image | ArrayLike | None) -> Problem:
    """Confine the image to the voxels in which `support` is not 0. Outside, the sensitivity becomes 0."""
    if support is None:
        return problem
    if isinstance(support, Image):
        if not support.grid.matches(problem.grid):
            raise InputError(f"support has {support.grid}, but the grid is {problem.grid}")
        support = support.values
    check_shape("support", values := finite_array("support", support), problem.grid.shape)
    like = problem.terms[0].sensitivity
    mask = array_namespace(like).asarray((values != 0).astype(np.float32), device=device(like))
    if not any(total(term.sensitivity * mask) for term in problem.terms):
        raise InputError("support holds no voxel that the scanner sees")
    return replace(problem, terms=[term.through(masking(mask)) for term in problem.terms], support=mask)


def post_filter_of(problem: Problem, fwhm_mm: float) -> Callable[[Array], Array]:
    """A Gaussian that does not spread the image past its support. Width 0 returns the very same array."""
    blur, support = gaussian_filter(problem.grid, non_negative("post_filter_fwhm_mm", fwhm_mm)), problem.support
    return blur if support is None or not fwhm_mm else lambda image: blur(image) * support
