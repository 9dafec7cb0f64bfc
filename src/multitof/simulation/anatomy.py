"""Sources of brain anatomy. The face looks towards −y and the crown towards −z, as for STIR's HFS."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from multitof.errors import InputError, import_extra, naming
from multitof.geometry.affine import placed
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import gaussian_filter
from multitof.io.nifti import from_nibabel, read_nibabel
from multitof.io.text import read_content_start
from multitof.support.atomic import PathLike

_CSF_MM, _SKULL_MM, _SCALP_MM = 2.0, 8.0, 13.0
_BORDER_FWHM_MM = 4.0
_BRAINWEB_RAW_GRIDS = (ImageGrid((181, 217, 181), (1, 1, 1)), ImageGrid((362, 434, 362), (0.5, 0.5, 0.5)))
_BRAINWEB_LAST_LABEL = 11
_CORTEX_MM = 11.0


class Anatomy(NamedTuple):
    """The share of each tissue in each voxel. `head` includes all the others."""

    grid: ImageGrid
    grey: np.ndarray
    white: np.ndarray
    csf: np.ndarray
    bone: np.ndarray
    head: np.ndarray


def procedural_anatomy() -> Anatomy:
    """A cerebrum with a folded cortex, deep nuclei and ventricles, and a cerebellum. It needs no data files.

    Like a population's tissue maps, it has soft borders, and a cortex that is wider than any one person's.
    """
    grid = ImageGrid((124, 144, 116), (1.5, 1.5, 1.5))
    z, y, x = np.meshgrid(*(axis.astype(np.float32) for axis in grid.axes_mm()), indexing="ij", sparse=True)

    def ellipsoid(centre: tuple[float, ...], radii: tuple[float, ...]) -> np.ndarray:
        """The relative radius in an ellipsoid that is mirrored across the midline."""
        return np.sqrt(sum(((a - c) / r) ** 2 for a, c, r in zip((abs(x), y, z), centre, radii, strict=True)))

    # Waves of one length, in directions spread by the golden angle, vanish along winding sheets: the sulci.
    folds = np.zeros(grid.shape, np.float32)
    for wave in range(16):
        height, turn = (wave + 0.5) / 16, wave * math.pi * (3 - math.sqrt(5))
        across = math.sqrt(1 - height**2)
        along_mm = across * (math.cos(turn) * x + math.sin(turn) * y) + height * z
        folds += np.cos(along_mm * (2 * math.pi / 42) + wave**2) / math.sqrt(8)
    radius = ellipsoid((0, 0, -14), (70, 88, 62))
    cerebellum = (ellipsoid((22, 42, 48), (30, 32, 28)) < 1) & (radius > 0.95)
    brain, depth_mm = (radius < 1) | cerebellum, (1 - radius) * 70
    sulcus_mm, midline_mm = 7 * abs(folds), abs(x)
    csf = ((sulcus_mm < 0.7) & (depth_mm < 12)) | ((midline_mm < 1.5) & (radius > 0.45))
    csf = (csf & ~cerebellum) | (ellipsoid((9, 0, -14), (6, 28, 8)) < 1)
    grey = (depth_mm < _CORTEX_MM) | ((sulcus_mm < _CORTEX_MM / 2) & (depth_mm < 22)) | cerebellum
    grey |= (midline_mm < 1.5 + _CORTEX_MM / 1.5) & (radius > 0.42)
    grey |= (ellipsoid((24, -12, 0), (7, 15, 10)) < 1) | (ellipsoid((11, 12, 2), (9, 13, 9)) < 1)
    blend = gaussian_filter(grid, _BORDER_FWHM_MM)
    grey_share, white_share = (blend((brain & ~csf & tissue).astype(np.float32)) for tissue in (grey, ~grey))
    return _with_skull(grid, grey_share, white_share, brain)


def mni152_anatomy() -> Anatomy:
    """The ICBM 2009 tissue probability maps that nilearn ships, inside a synthetic skull."""
    datasets = import_extra("nilearn.datasets", "The MNI152 brain", "mni")
    loaders = (datasets.load_mni152_gm_template, datasets.load_mni152_wm_template, datasets.load_mni152_brain_mask)
    grey, white, mask = (placed(from_nibabel(load(resolution=1), "MNI152")) for load in loaders)
    margin = round(_SCALP_MM)
    grey_share, white_share, brain = (np.pad(image.values * mask.values, margin) for image in (grey, white, mask))
    return _with_skull(_centred_on(brain > 0, mask.grid.voxel_size), grey_share, white_share, brain > 0)


def brainweb_anatomy(path: PathLike) -> Anatomy:
    """A BrainWeb discrete ("crisp") label volume: raw bytes, gzipped or not, NIfTI or MINC."""
    with naming(path):
        labels, voxel_size = _read_labels(Path(path))
        if labels.min() < 0 or labels.max() > _BRAINWEB_LAST_LABEL or not (labels == 2).any():
            raise InputError(f"BrainWeb labels run from 0 to {_BRAINWEB_LAST_LABEL}, with grey matter at 2")
    csf, grey, white = (labels == label for label in (1, 2, 3))
    return Anatomy(_centred_on(grey, voxel_size), grey, white, csf, labels == 7, labels > 0)


def _read_labels(path: Path) -> tuple[np.ndarray, tuple[float, float, float]]:
    if {".nii", ".mnc"} & {suffix.lower() for suffix in path.suffixes}:
        image = placed(read_nibabel(path))
        return np.rint(image.values), image.grid.voxel_size
    grids = {math.prod(grid.shape): grid for grid in _BRAINWEB_RAW_GRIDS}
    raw = read_content_start(path, max(grids) + 1)
    if len(raw) not in grids:
        raise InputError("a raw BrainWeb volume has one byte for each of 181 × 217 × 181 or 362 × 434 × 362 voxels")
    grid = grids[len(raw)]
    # BrainWeb counts towards the right, the face and the crown.
    return np.frombuffer(raw, np.uint8).reshape(grid.shape)[::-1, ::-1, ::-1], grid.voxel_size


def _with_skull(grid: ImageGrid, grey: np.ndarray, white: np.ndarray, brain: np.ndarray) -> Anatomy:
    outside_mm = ndimage.distance_transform_edt(~brain, sampling=grid.voxel_size)
    csf = np.clip((outside_mm <= _CSF_MM).astype(np.float32) - grey - white, 0, 1)
    bone = (outside_mm > _CSF_MM) & (outside_mm <= _SKULL_MM)
    return Anatomy(grid, grey, white, csf, bone, outside_mm <= _SCALP_MM)


def _centred_on(mask: np.ndarray, voxel_size: tuple[float, float, float]) -> ImageGrid:
    """The grid that puts the middle of the mask's bounding box at the origin."""
    box = ndimage.find_objects(mask.astype(np.uint8))[0]
    z, y, x = ((n - s.start - s.stop) / 2 * mm for n, s, mm in zip(mask.shape, box, voxel_size, strict=True))
    return ImageGrid(mask.shape, voxel_size, (x, y, z))
