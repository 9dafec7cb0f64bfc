"""Turn what CIL users pass into data terms, and arrays back into their containers."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from cil.framework import ImageGeometry
from numpy.typing import ArrayLike

from multitof.algorithms.estimates import checked_start
from multitof.algorithms.foreign_priors import cil_image
from multitof.algorithms.task import Task
from multitof.calibration.check import check_quickly
from multitof.calibration.findings import Finding
from multitof.errors import InputError, naming
from multitof.forward.build import forward_model
from multitof.geometry.grid import Image, ImageGrid
from multitof.likelihood.term import Problem
from multitof.model.sinograms import AnyScan
from multitof.options import Options
from multitof.problem import Setup
from multitof.projectors.backend import Backend
from multitof.support.arrays import Array, check_shape, to_numpy

MODEL_OPTIONS = ("support", "psf_fwhm_mm", "backend", "device", "check")


@dataclass(frozen=True)
class Inputs:
    """A problem, and the kind of image container, SIRF's or CIL's, that goes with it."""

    task: Task
    template: Any
    guide: Image | None
    findings: tuple[Finding, ...]

    @property
    def problem(self) -> Problem:
        return self.task.problem

    def wrap(self, values: Array, out: Any = None) -> Any:
        out = self.template.copy() if out is None else out
        if isinstance(view := view_if_any(out), np.ndarray):
            view[...] = to_numpy(values)
        else:
            out.fill(to_numpy(values).reshape(out.shape))
        return out

    def unwrap(self, image: Any) -> Array:
        """A copy of the values, on the problem's device."""
        return self.problem.on_device(values_of(image, self.problem.grid))


def values_of(image: Any, grid: ImageGrid) -> np.ndarray:
    values = image.values if isinstance(image, Image) else view_if_any(image)
    values = np.squeeze(np.array(values.as_array() if hasattr(values, "as_array") else values, np.float32))
    check_shape("the image", values, tuple(n for n in grid.shape if n > 1))  # CIL drops axes of length 1.
    return values.reshape(grid.shape)


def view_if_any(container: Any) -> Any:
    """A SIRF container's own array, or else the container. SIRF's copying takes longer than a small update does."""
    return np.asarray(container) if getattr(container, "supports_array_view", False) else container


def options_among(names: Collection[str], given: dict[str, Any], **fixed: Any) -> Options:
    for name in given.keys() - set(names):
        raise TypeError(f"there is no option {name!r} here")
    return Options(**given, **fixed)


def read_inputs(
    data: Any,
    models: Any,
    image: Any,
    options: Options,
    confusion: ArrayLike | None,
    *,
    is_start: bool = False,
    mixed: bool = False,
) -> Inputs:
    """The `image` gives the grid and the kind of container. The options' images may be containers too."""
    if isinstance(data, AnyScan):
        if models is not None:
            raise InputError("a scan carries its own model, so leave models out")
        if confusion is not None:
            data = replace(data, confusion=np.asarray(confusion))
        setup = _setup(options, _grid_of(image) or data.grid, image if is_start else None)
        model = forward_model(data, mixed=mixed)
        findings = check_quickly(model, setup.grid) if options.check else ()
        task, template = setup.task_of(model), image if hasattr(image, "as_array") else cil_image(setup.grid)
    else:
        from multitof.sirf.containers import as_list
        from multitof.sirf.terms import sirf_problem

        if models is None:
            raise InputError("data must be a multitof scan, or SIRF sinograms with their models")
        data, models, backend = as_list(data), as_list(models), Backend.choose(options.backend, options.device)
        problem, template = sirf_problem(data, models, image, mixed=mixed, confusion=confusion, backend=backend)
        findings = _check_sirf(data, models, confusion) if options.check else ()
        setup = _setup(options, problem.grid, image if is_start else None)
        task = setup.task_on(problem)
    return Inputs(task, template.copy(), setup.guide, findings)


def _setup(options: Options, grid: ImageGrid, start: Any) -> Setup:
    guide = options.guide
    if not isinstance(guide, Image) and (own_grid := _grid_of(guide)) is not None:
        with naming("guide"):
            guide = Image(values_of(guide, own_grid), own_grid)
    with naming("support"):
        support = None if options.support is None else values_of(options.support, grid)
    setup = Setup.of(replace(options, guide=guide, support=support), grid)
    return setup if start is None else replace(setup, start=checked_start(values_of(start, grid), grid))


def _check_sirf(data: list[Any], models: list[Any], confusion: ArrayLike | None) -> tuple[Finding, ...]:
    from multitof.sirf.scans import as_scan

    try:
        scan = as_scan(data, models)
    except InputError:  # Stock models and other scanners do not show what they compute.
        return ()
    return check_quickly(forward_model(scan if confusion is None else replace(scan, confusion=np.asarray(confusion))))


def _grid_of(image: Any) -> ImageGrid | None:
    if isinstance(image, Image):
        return image.grid
    if hasattr(image, "get_geometrical_info"):
        from multitof.sirf.containers import grid_of

        return grid_of(image)
    if isinstance(geometry := getattr(image, "geometry", None), ImageGeometry):
        return ImageGrid(
            (max(geometry.voxel_num_z, 1), geometry.voxel_num_y, geometry.voxel_num_x),
            (geometry.voxel_size_z, geometry.voxel_size_y, geometry.voxel_size_x),
            (geometry.center_x, geometry.center_y, geometry.center_z),
        )
    return None
