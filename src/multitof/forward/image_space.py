"""The parts of the model that act on the image: the resolution and the support."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, non_negative
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.geometry.resample import gaussian_filter
from multitof.likelihood.operators import ImageOperator, masking, self_adjoint
from multitof.likelihood.term import Problem
from multitof.support.arrays import Array, check_shape, finite_array, total


def in_image_space(problem: Problem, psf_fwhm_mm: float = 0.0, support: Image | ArrayLike | None = None) -> Problem:
    """The image is confined to the voxels in which `support` is not 0, then blurred by a Gaussian, then projected."""
    if non_negative("psf_fwhm_mm", psf_fwhm_mm):
        problem = problem.through(resolution_model(problem.grid, psf_fwhm_mm, problem.bore))
    if support is None:
        return problem
    mask = problem.on_device(support_mask(support, problem.grid))
    problem = replace(problem.through(masking(mask)), support=mask)
    if not any(total(term.sensitivity) for term in problem.terms):
        raise InputError("support holds no voxel that the scanner sees")
    return problem


def resolution_model(grid: ImageGrid, fwhm_mm: float, bore: Array | None) -> ImageOperator:
    """It first keeps the image to the `bore`. Voxels that only the blur's tail reaches would fill without limit."""
    blur = self_adjoint(gaussian_filter(grid, non_negative("psf_fwhm_mm", fwhm_mm)))
    return blur if bore is None else blur.after(masking(bore))


def support_mask(support: Image | ArrayLike, grid: ImageGrid) -> np.ndarray:
    if isinstance(support, Image):
        if not (support := as_it_lay(support, grid.patient_position)).grid.matches(grid):
            raise InputError(f"support has {support.grid}, but the grid is {grid}")
        support = support.values
    check_shape("support", values := finite_array("support", support), grid.shape)
    return (values != 0).astype(np.float32)


def post_filter_of(problem: Problem, fwhm_mm: float) -> Callable[[Array], Array]:
    """A Gaussian that does not spread the image past its support. Width 0 returns the very same array."""
    blur, support = gaussian_filter(problem.grid, non_negative("post_filter_fwhm_mm", fwhm_mm)), problem.support
    return blur if support is None or not fwhm_mm else lambda image: blur(image) * support
