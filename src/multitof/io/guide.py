"""An anatomical image as users have it: MR or CT, in any format and on any grid."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, naming
from multitof.geometry.affine import placed
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.io.images import read_volume
from multitof.support.atomic import PathLike

GuideSource = Image | PathLike | ArrayLike


def guide_for(source: GuideSource, grid: ImageGrid) -> Image:
    """The part of it that overlaps `grid`. A plain array is on that grid."""
    position = grid.patient_position
    with naming(source if isinstance(source, str | os.PathLike) else "guide"):
        if isinstance(source, str | os.PathLike):
            source = placed(read_volume(Path(source), ("MR", "CT"), position), position)
        image = as_it_lay(source, position) if isinstance(source, Image) else Image(np.asarray(source), grid)
        box = []
        for own_mm, own_size, axis_mm, size in zip(
            image.grid.axes_mm(), image.grid.voxel_size, grid.axes_mm(), grid.voxel_size, strict=True
        ):
            reach_mm = (own_size + size) / 2
            if not len(kept := np.flatnonzero((own_mm > axis_mm[0] - reach_mm) & (own_mm < axis_mm[-1] + reach_mm))):
                raise InputError(
                    f"does not overlap the image: it has {image.grid}, and the image {grid}; register it to the scan"
                )
            box.append(slice(kept[0], kept[-1] + 1))
    return Image(image.values[tuple(box)], image.grid.part(tuple(box)))
