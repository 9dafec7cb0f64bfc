"""The files that `multitof convert` writes."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from multitof.errors import naming, warn
from multitof.io.conversion.histogram import histogram, mult_factors
from multitof.io.interfile.sinogram import write_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.io.scan_file import write_scan
from multitof.model.events import Events
from multitof.model.kernels import FWHM_PER_SIGMA, MM_PER_PS, GaussianKernel, Kernel
from multitof.model.scan import Scan
from multitof.support.progress import progress_bar

_FACTORS = "mult_factors"


def write_table_as_scan(path: Path, first: Scan, more: Iterable[Events], progress: bool) -> int:
    """Stream a table into a scan file. Returns the number of events."""
    sizes = [len(first.events)]

    def counted() -> Iterator[Events]:
        for events in more:
            sizes.append(len(events))
            bar.update(len(events))
            yield events

    with progress_bar("converting", None, progress, "event") as bar:
        write_scan(path, first, counted())
    return sum(sizes)


def write_histograms(path: Path, scan: Scan, template: Path, progress: bool) -> list[Path]:
    """For `NAME.hs`, write `NAME_CLASS.hs` for each class and `NAME_mult_factors.hs`."""
    header = SinogramHeader.read(template)
    with naming(template):
        header.layout.require_tof()
    names = [re.sub(r"[^\w-]+", "_", item.name) for item in scan.classes]
    if not all(names) or len({name.casefold() for name in [*names, _FACTORS]}) <= len(names):
        names = [f"class{label}" for label in range(len(names))]
    if scan.confusion is not None or not all(map(_fits_header, (item.kernel for item in scan.classes))):
        warn("an Interfile header holds only a Gaussian's width; give --classes again to reconstruct")
    *paths, factors_path = (path.with_name(f"{path.stem}_{name}.hs") for name in [*names, _FACTORS])
    for target, sinogram, item in zip(paths, histogram(scan, header.layout), scan.classes, strict=True):
        write_sinogram(target, sinogram, header, _fwhm_ps(item.kernel))
    write_sinogram(factors_path, mult_factors(scan, header.layout, header.layout.default_grid(), progress), header)
    return [*paths, factors_path]


def _fits_header(kernel: Kernel) -> bool:
    return isinstance(kernel, GaussianKernel) and not kernel.shift_ps


def _fwhm_ps(kernel: Kernel) -> float:
    """The width of the Gaussian whose central 68 % are as wide as the kernel's."""
    if isinstance(kernel, GaussianKernel):
        return kernel.fwhm_ps
    return float(np.ptp([kernel.quantile_mm(0.1587), kernel.quantile_mm(0.8413)])) / 2 * FWHM_PER_SIGMA / MM_PER_PS
