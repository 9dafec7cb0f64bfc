"""The paper's image-quality phantom: NEMA's six spheres in a cylinder, which is not NEMA's body."""

import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.simulation.nema import SPHERE_RING_MM
from multitof.simulation.phantom import (
    PAPER_GRID,
    SOFT_TISSUE_PER_MM,
    Phantom,
    ball_share,
    nearest_plane,
    on_ring,
    region_of,
)

HOT_CONTRAST = 4.0
HOT_DIAMETERS_MM = (10, 13, 17, 22)
COLD_DIAMETERS_MM = (28, 37)
_RADIUS_MM, _LENGTH_MM = 100.0, 230.3
_BACKGROUND_RING_MM, _BACKGROUND_RADIUS_MM = 78.0, 10.0
_CORE_RADIUS_MM = 30.0


def iq_phantom(grid: ImageGrid = PAPER_GRID) -> Phantom:
    """A 20 cm cylinder of activity 1, with four spheres at 4 and two at 0. It is cut to the grid.

    Its regions are `inside`, `sphere_10` to `sphere_37`, `background_1` to `background_6`, and `core`,
    the central 6 cm of every plane.
    """
    in_length = (np.abs(grid.axes_mm()[0]) <= _LENGTH_MM / 2)[:, None, None]
    cylinder = ball_share(grid, (0, 0, None), _RADIUS_MM) * in_length
    activity = cylinder.copy()
    regions = {"inside": cylinder >= 0.5, "core": ball_share(grid, (0, 0, None), _CORE_RADIUS_MM) >= 0.5}
    regions["core"] &= in_length
    plane, z_mm = nearest_plane(grid, 0)
    for index, diameter_mm in enumerate(HOT_DIAMETERS_MM + COLD_DIAMETERS_MM):
        share = ball_share(grid, (*on_ring(SPHERE_RING_MM, 60 * index), z_mm), diameter_mm / 2)
        activity += share * ((HOT_CONTRAST if diameter_mm in HOT_DIAMETERS_MM else 0) - 1)
        regions[f"sphere_{diameter_mm}"] = region_of(share)
        disc = ball_share(grid, (*on_ring(_BACKGROUND_RING_MM, 60 * index + 30), None), _BACKGROUND_RADIUS_MM)
        regions[f"background_{index + 1}"] = region_of(disc) & (np.arange(len(disc)) == plane)[:, None, None]
    return Phantom(Image(np.maximum(activity, 0), grid), Image(cylinder * SOFT_TISSUE_PER_MM, grid), regions)
