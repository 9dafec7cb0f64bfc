"""The paper's brain phantom with three tumours."""

import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.simulation.anatomy import Anatomy, brainweb_anatomy, mni152_anatomy, procedural_anatomy
from multitof.simulation.phantom import (
    BONE_PER_MM,
    PAPER_GRID,
    SOFT_TISSUE_PER_MM,
    Phantom,
    ball_share,
    nearest_plane,
    region_of,
)
from multitof.support.atomic import PathLike

ANATOMIES = {"procedural": procedural_anatomy, "mni152": mni152_anatomy}
_GREY, _WHITE, _CSF = 1.0, 0.25, 0.05
# Activity, radius in mm and (x, y) in mm. The paper gives no positions, so ours are assumed.
_TUMOURS = ((1.5, 10.0, (-26.0, -38.0)), (1.2, 12.0, (33.0, -6.0)), (1.1, 16.0, (-29.0, 36.0)))
_TUMOUR_Z_MM = -20.0


def brain_phantom(grid: ImageGrid = PAPER_GRID, anatomy: PathLike = "procedural") -> Phantom:
    """Grey matter at 1, white matter at 0.25, fluid at 0.05, and tumours at 1.5, 1.2 and 1.1.

    The regions are `inside` (the brain and its fluid) and `tumour_1` to `tumour_3`.

    Args:
        grid: The voxels of its images. The default is the paper's.
        anatomy: `"procedural"`, `"mni152"` or the path of a BrainWeb label volume.
    """
    built_in = ANATOMIES.get(str(anatomy))
    return with_tracer(built_in() if built_in else brainweb_anatomy(anatomy), grid)


def with_tracer(tissues: Anatomy, grid: ImageGrid) -> Phantom:
    grey, white, csf, bone, head = (resample(Image(share, tissues.grid), grid) for share in tissues[1:])
    activity = _GREY * grey + _WHITE * white + _CSF * csf
    regions = {"inside": grey + white + csf >= 0.5}
    for number, (level, radius_mm, position_mm) in enumerate(_TUMOURS, 1):
        share = ball_share(grid, (*position_mm, nearest_plane(grid, _TUMOUR_Z_MM)[1]), radius_mm)
        activity += share * (level - activity)
        regions[f"tumour_{number}"] = region_of(share)
    attenuation = SOFT_TISSUE_PER_MM * (head - bone) + BONE_PER_MM * bone
    return Phantom(Image(np.maximum(activity, 0), grid), Image(np.maximum(attenuation, 0), grid), regions)
