"""The sinograms of a histogrammed scan, as Interfile."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from multitof.errors import warn
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.io.interfile.header import position_entries
from multitof.io.interfile.sinogram import write_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.classes import TimingClass
from multitof.model.kernels import MM_PER_PS, GaussianKernel, Kernel, equivalent_fwhm_ps, is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import Sinogram

_FACTORS = "mult_factors"


def write_histograms(
    path: Path, scan: Scan, header: SinogramHeader, counts: Sequence[Sinogram], factors: Sinogram
) -> list[Path]:
    """For `NAME.hs`, write `NAME_CLASS.hs` for each class and `NAME_mult_factors.hs`."""
    exam = position_entries(scan.grid.patient_position)
    if (window_kev := scan.scanner.energy_window_kev) is not None:
        levels = zip(("lower", "upper"), window_kev, strict=True)
        exam += [
            ("number of energy windows", "1"),
            *((f"energy window {end} level[1]", f"{kev:g}") for end, kev in levels),
        ]
    header = replace(header, header=header.header.with_entries(exam))
    if scan.confusion is not None or not all(map(_fits_header, (item.kernel for item in scan.classes))):
        warn("an Interfile header holds only a Gaussian's width; give --classes again to reconstruct")
    paths = paths_by_class(path, scan.classes)
    for target, sinogram, item in zip(paths, counts, scan.classes, strict=True):
        write_sinogram(target, sinogram, header, _binned_fwhm_ps(item))
    # STIR's own models take factors only for data of the same resolution, and pooled counts have the widest.
    widest_ps = max(filter(None, map(_binned_fwhm_ps, scan.classes)), default=None)
    write_sinogram(factors_path(path), factors, header, widest_ps)
    return [*paths, factors_path(path)]


def factors_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_{_FACTORS}.hs")


def paths_by_class(path: Path, classes: Sequence[TimingClass]) -> list[Path]:
    """For `NAME.hs`, `NAME_CLASS.hs`."""
    names = [re.sub(r"[^\w-]+", "_", item.name) for item in classes]
    if not all(names) or len({name.casefold() for name in [*names, _FACTORS]}) <= len(names):
        names = [f"class{label}" for label in range(len(names))]
    return [path.with_name(f"{path.stem}_{name}.hs") for name in names]


def _fits_header(kernel: Kernel) -> bool:
    return not is_timed(kernel) or (isinstance(kernel, GaussianKernel) and not kernel.shift_ps)


def _binned_fwhm_ps(timing: TimingClass) -> float | None:
    """A TOF bin of the scan's own adds its variance twice: once in the binning, and once as `histogram` undoes it."""
    if not is_timed(timing.kernel):
        return None
    bin_ps = (timing.tof_bin_mm or 0) / MM_PER_PS
    return math.hypot(equivalent_fwhm_ps(timing.kernel), FWHM_PER_SIGMA * bin_ps / math.sqrt(6))
