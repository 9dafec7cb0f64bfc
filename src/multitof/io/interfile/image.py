"""Interfile images (.hv).

Along x and y, 'first pixel offset' is the position of the first voxel. Along z, STIR's projectors put
the middle plane at the scanner's middle plus that offset, and so do we.
"""

import math
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming
from multitof.geometry.affine import Axes, Volume
from multitof.geometry.axes import lps_signs
from multitof.geometry.grid import Image, ImageGrid
from multitof.io.interfile.data_file import DataFile, format_entries, scale_factors, write_pair
from multitof.io.interfile.header import Header, position_entries
from multitof.support.atomic import PathLike


def read_interfile_image(path: PathLike) -> Volume:
    with naming(path):
        header = Header.read(path)
        grid = _grid(header)
        values = DataFile(Path(path), header, math.prod(grid.shape)).read(0, math.prod(grid.shape))
        factors = scale_factors(header)
        if len(factors) not in (1, grid.shape[0]):
            raise InputError(f"'image scaling factor' has {len(factors)} values for {grid.shape[0]} planes")
        values = values.reshape(grid.shape).T * factors
        signs = lps_signs(grid.patient_position)
        steps_mm, first_mm = np.diag(signs * grid.voxel_size[::-1]), signs * grid.first_voxel_mm
        return Volume(str(path), values, steps_mm, first_mm, grid.patient_position, Axes.SCANNERS, exam=header.exam())


def _grid(header: Header) -> ImageGrid:
    if (dimensions := header.integer("number of dimensions", 3)) != 3:
        raise InputError(f"'number of dimensions' is {dimensions}, but an image has 3; is this a sinogram?")
    shape, voxel_size, centre_mm = [], [], []
    for axis, name in enumerate("xyz", 1):
        if (label := header.word(f"matrix axis label [{axis}]", name)) != name:
            raise InputError(f"'matrix axis label [{axis}]' must be {name}, not {label!r}")
        count, size_mm = header.integer(f"matrix size [{axis}]"), header.number(f"scaling factor (mm/pixel) [{axis}]")
        offset_mm = header.number(f"first pixel offset (mm) [{axis}]", 0.0 if name == "z" else -(count // 2) * size_mm)
        shape.append(count)
        voxel_size.append(size_mm)
        centre_mm.append(round(offset_mm if name == "z" else offset_mm + (count - 1) / 2 * size_mm, 6))
    (nx, ny, nz), (dx, dy, dz), (x, y, z) = shape, voxel_size, centre_mm
    return ImageGrid((nz, ny, nx), (dz, dy, dx), (x, y, z), header.patient_position())


def write_interfile_image(path: PathLike, image: Image) -> None:
    grid = image.grid
    exam = Header([("number of time frames", "1")]).with_entries(image.exam)
    entries = [*format_entries("Image"), ("number of dimensions", "3")]
    offsets_mm = (*grid.first_voxel_mm[:2], grid.centre_mm[2])
    for axis, name in enumerate("xyz", 1):
        entries += [
            (f"matrix axis label [{axis}]", name),
            (f"!matrix size [{axis}]", str(grid.shape[-axis])),
            (f"scaling factor (mm/pixel) [{axis}]", f"{grid.voxel_size[-axis]:.10g}"),
            (f"first pixel offset (mm) [{axis}]", f"{offsets_mm[axis - 1]:.10g}"),
        ]
    write_pair(
        Path(path),
        ".v",
        [*entries, *exam.with_entries(position_entries(grid.patient_position)).entries],
        [image.values],
    )
