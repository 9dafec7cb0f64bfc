"""Read an image to be measured. `load_image` interpolates an oblique one, which would blur it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from multitof.errors import naming
from multitof.geometry.affine import placed
from multitof.geometry.grid import Image
from multitof.io.images import read_volume
from multitof.support.atomic import PathLike


def own_voxels(image: Image | PathLike) -> Image:
    """A file's voxels as they are, with its axes turned about the origin onto the nearest of the scanner's."""
    if isinstance(image, Image):
        return image
    with naming(image):
        volume = read_volume(Path(image), ("PT",), None)
        nearest, steps_mm = linear_sum_assignment(-np.abs(volume.steps_mm / volume.voxel_mm)), np.zeros((3, 3))
        steps_mm[nearest] = np.sign(volume.steps_mm[nearest]) * volume.voxel_mm[nearest[1]]
        first_mm = steps_mm @ np.linalg.solve(volume.steps_mm, volume.first_mm)
        return placed(replace(volume, steps_mm=steps_mm, first_mm=first_mm))
