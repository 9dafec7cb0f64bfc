"""From a scan and the options to the problem that an algorithm solves."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from multitof.algorithms.estimates import checked_start
from multitof.algorithms.task import Task
from multitof.corrections.absolute import require_corrections
from multitof.errors import InputError
from multitof.forward.baselines import with_one_kernel, without_timing
from multitof.forward.build import forward_model
from multitof.forward.image_space import in_image_space, support_mask
from multitof.forward.model import ForwardModel
from multitof.geometry.axes import HEAD_FIRST_SUPINE
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.io.checkpoint import is_by_class
from multitof.io.guide import guide_for
from multitof.likelihood.storage import Storage
from multitof.likelihood.term import Problem
from multitof.model.frames import Frame, calibration_in, frames_of
from multitof.model.sinograms import AnyScan
from multitof.options import Options
from multitof.projectors.backend import Backend
from multitof.support.digest import digest


def with_timing(scan: AnyScan, options: Options) -> AnyScan:
    """The scan with as much of its timing as the options ask for."""
    if options.timing == "all":
        return scan
    listed = forward_model(scan).list_mode("timing is for list mode; reconstruct the scan that the sinograms came from")
    if options.timing == "single":
        return with_one_kernel(listed)
    if options.frames is not None and listed.corrections is not None:
        raise InputError("for frames without timing, run multitof correct on a scan that has no timing")
    return without_timing(listed)


def in_units(scan: AnyScan, options: Options) -> tuple[AnyScan, tuple[Frame, ...]]:
    """The scan with the calibration for its units, and its frames."""
    if options.units is None and options.frames is None:
        return scan, ()
    listed = forward_model(scan).list_mode(
        "units and frames are for list mode; for sinograms, give --units to convert when you make them"
    )
    frames = () if options.frames is None else frames_of(listed, options.frames)
    for frame in frames:
        calibration_in(listed, options.units, frame)  # It refuses a frame before the long work.
    calibrated = replace(listed, calibration=calibration_in(listed, options.units))
    if options.units is not None:
        require_corrections(listed)
    return calibrated, frames


@dataclass(frozen=True, eq=False)
class Setup:
    """The options, with the back end that they name and their images on the grid. `groups` is None for classes."""

    options: Options
    backend: Backend
    grid: ImageGrid
    start: np.ndarray | None
    mask: np.ndarray | None
    guide: Image | None
    groups: int | None

    @classmethod
    def of(cls, options: Options, default: ImageGrid) -> "Setup":
        backend, grid, initial = Backend.choose(options.backend, options.device), options.grid, options.initial
        if isinstance(initial, Image):
            initial = as_it_lay(initial, default.patient_position)
            if grid is not None and not grid.matches(initial.grid):
                raise InputError(f"initial has {initial.grid}, but the grid is {grid}")
            grid, initial = initial.grid, initial.values
        grid = grid or default
        if grid.patient_position == HEAD_FIRST_SUPINE:
            grid = replace(grid, patient_position=default.patient_position)
        start = None if initial is None else checked_start(initial, grid)
        mask = None if options.support is None else support_mask(options.support, grid)
        guide = None if options.guide is None else guide_for(options.guide, grid)
        return cls(options, backend, grid, start, mask, guide, _groups_for(options))

    def task_of(self, model: ForwardModel, storage: Storage | None = None, *, by_class: bool = False) -> Task:
        weighting, groups = self.options.attenuation_weighting, None if by_class else self.groups
        return self.task_on(
            model.problem(self.grid, self.backend, attenuation_weighting=weighting, groups=groups, storage=storage)
        )

    def task_on(self, problem: Problem) -> Task:
        problem = in_image_space(problem, self.options.psf_fwhm_mm, self.mask)
        return Task(problem, None if self.start is None else problem.on_device(self.start), self.options.seed)

    def settings(self) -> dict[str, Any]:
        """What decides the image besides the method, in plain values."""
        options, images = self.options, {"initial": self.start, "support": self.mask, "guide": self.guide}
        plain = "iterations", "prior", "psf_fwhm_mm", "post_filter_fwhm_mm", "attenuation_weighting", "seed", "device"
        return {
            **{name: getattr(options, name) for name in ("algorithm", "self_tune", "timing", *plain)},
            **{name: None if image is None else digest(image) for name, image in images.items()},
            "fractions": None if options.fractions is None else [float(each) for each in options.fractions],
            "grid": {name: getattr(self.grid, name) for name in ("shape", "voxel_size", "centre_mm")},
            "backend": self.backend.name,
        }


def _groups_for(options: Options) -> int | None:
    """A run that goes on from a checkpoint keeps its blocks."""
    path = options.checkpoint if options.resume and options.algorithm != "mix-mlem" else None
    was_by_class = path is not None and Path(path).exists() and is_by_class(path)
    return None if was_by_class or options.sub_iterations is not None else options.groups or Options.groups
