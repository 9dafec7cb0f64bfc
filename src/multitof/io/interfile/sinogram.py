"""Interfile sinograms, streamed block by block."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, naming, warn
from multitof.io.interfile.data_file import DataFile, scale_factors, write_pair
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.classes import TimingClass
from multitof.model.kernels import NoTiming
from multitof.model.sinograms import Sinogram, SinogramScan
from multitof.support.atomic import PathLike, check_suffix


def open_sinogram(path: PathLike) -> Sinogram:
    stored = SinogramHeader.read(path)
    layout = stored.layout
    with naming(path):
        data = DataFile(Path(path), stored.header, math.prod(layout.shape))
        if len(factors := np.unique(scale_factors(stored.header))) > 1:
            raise InputError("'image scaling factor' must be one number for a sinogram")
    _, total_planes, views, bins = layout.shape

    def block(tof_bin: int, segment: int) -> np.ndarray:
        part = layout.segments[segment]
        earlier = stored.stored_segments[: stored.stored_segments.index(part)]
        first_plane = stored.stored_tof_bins.index(tof_bin) * total_planes + sum(s.planes for s in earlier)
        values = data.read(first_plane * views * bins, part.planes * views * bins)
        if factors[0] != 1:
            values *= factors[0]
        if stored.planes_inside_views:
            return values.reshape(views, part.planes, bins).transpose(1, 0, 2)
        return values.reshape(part.planes, views, bins)

    return Sinogram(layout, block, str(path))


def write_sinogram(path: PathLike, sinogram: Sinogram, template: SinogramHeader, fwhm_ps: float | None = None) -> None:
    """Write under the template's scanner, with another timing resolution if `fwhm_ps` is given."""
    check_suffix(path, "a sinogram", ".hs")
    layout = sinogram.layout
    rising = [layout.segments.index(segment) for segment in sorted(layout.segments)]
    blocks = (sinogram.block(tof_bin, segment) for tof_bin in range(layout.tof_bins) for segment in rising)
    write_pair(Path(path), ".s", template.entries(layout, fwhm_ps), blocks)


def load_sinograms(
    paths: Sequence[PathLike], *, mult_factors: PathLike | None = None, additive: Sequence[PathLike] | None = None,
    classes: Sequence[TimingClass] | None = None, confusion: ArrayLike | None = None,
) -> SinogramScan:  # fmt: skip
    """Open one Interfile sinogram of counts per class, fastest first.

    The grid is STIR's default.

    Args:
        paths: The headers of the counts.
        mult_factors: Normalisation times attenuation, with or without TOF bins.
        additive: For each class, its randoms and scatter over `mult_factors`, as STIR has them.
        classes: By default, each has the Gaussian kernel that its header names, or no timing if it has no TOF bins.
        confusion: `confusion[k][l]` is the probability that an event of class k is counted in sinogram l.
    """
    if isinstance(paths, str | Path) or not paths:
        raise InputError("paths must be a list with one sinogram per class")
    if classes is None:
        classes = []
        for path in paths:
            with naming(path):
                header = SinogramHeader.read(path)
                classes.append(
                    TimingClass(NoTiming() if header.layout.tof_bins == 1 else header.kernel(), name=Path(path).stem)
                )
    counts = [open_sinogram(path) for path in paths]
    with naming(paths[0]):
        first = SinogramHeader.read(paths[0])
        grid = replace(first.layout.default_grid(), patient_position=first.header.patient_position())
    for path in filter(None, [*paths[1:], *(additive or ()), mult_factors]):
        if differences := first.differences(SinogramHeader.read(path), of_counts=path in paths):
            warn(f"{path} and {paths[0]} may be of different scans: {'; '.join(differences)}")
    if first.header.number("calibration factor", 0.0) > 0:
        warn(f"{paths[0]}: its 'calibration factor' is not applied; include it in the multiplicative factors")
    return SinogramScan(
        counts=counts, classes=classes, grid=grid,
        mult_factors=None if mult_factors is None else open_sinogram(mult_factors),
        additive=None if additive is None else [open_sinogram(path) for path in additive],
        confusion=None if confusion is None else np.asarray(confusion), exam=first.header.exam(), **first.energies(),
    )  # fmt: skip
