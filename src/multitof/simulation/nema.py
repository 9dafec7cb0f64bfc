"""The phantoms of NEMA NU 2 and NU 4, at their standard sizes."""

from typing import NamedTuple

import numpy as np

from multitof.errors import one_of
from multitof.geometry.grid import Image, ImageGrid
from multitof.simulation.phantom import SOFT_TISSUE_PER_MM, Phantom, ball_share, on_ring


class ScatterPhantom(NamedTuple):
    """A polyethylene cylinder, with a line source `offset_mm` from its axis."""

    diameter_mm: float
    length_mm: float
    offset_mm: float


SPHERE_DIAMETERS_MM, SPHERE_RING_MM, LUNG_DIAMETER_MM = (10, 13, 17, 22, 28, 37), 57.2, 50.0
ROD_DIAMETERS_MM, ROD_RING_MM, INSERT_RING_MM = (1, 2, 3, 4, 5), 7.0, 7.5
# The middles of NU 4's sections, from that of its uniform one.
RODS_Z_MM, INSERTS_Z_MM = -17.5, 15.0
SCATTER_PHANTOMS = {
    "nu2-scatter": ScatterPhantom(203, 700, 45),
    "nu4-mouse": ScatterPhantom(25, 70, 10),
    "nu4-rat": ScatterPhantom(50, 150, 17.5),
    "nu4-monkey": ScatterPhantom(100, 400, 30),
}
NEMA_GRIDS = {
    "nu2-iq": ImageGrid((75, 108, 108), (3, 3, 3)),
    "nu4-iq": ImageGrid((128, 80, 80), (0.5, 0.5, 0.5)),
    "nu2-points": ImageGrid((41, 241, 241), (1, 1, 1)),
    "nu2-scatter": ImageGrid((35, 256, 256), (20, 0.8, 0.8)),
    "nu4-mouse": ImageGrid((14, 64, 64), (5, 0.4, 0.4)),
    "nu4-rat": ImageGrid((30, 128, 128), (5, 0.4, 0.4)),
    "nu4-monkey": ImageGrid((80, 128, 128), (5, 0.8, 0.8)),
}
_ACRYLIC_PER_MM, _POLYETHYLENE_PER_MM = 0.0110, 0.0094


def nema_phantom(name: str, grid: ImageGrid | None = None) -> Phantom:
    """One of NEMA's phantoms.

    Args:
        name: `"nu2-iq"`, whose six spheres are at 4:1; `"nu4-iq"`; `"nu2-points"`, at (0, 10), (0, 100) and
            (100, 0) mm in air; or a line source in `"nu2-scatter"`, `"nu4-mouse"`, `"nu4-rat"` or `"nu4-monkey"`.
        grid: By default it holds the whole phantom, and is fine enough for its sources.
    """
    one_of("name", name, list(NEMA_GRIDS))
    grid = grid or NEMA_GRIDS[name]
    if name == "nu2-points":
        points = np.sum([ball_share(grid, (x, y, 0), 0.5) for x, y in ((0, 10), (0, 100), (100, 0))], axis=0)
        return Phantom(Image(points, grid))
    if name in SCATTER_PHANTOMS:
        diameter_mm, length_mm, offset_mm = SCATTER_PHANTOMS[name]
        line_mm = length_mm if name == "nu2-scatter" else length_mm - 10
        activity = _cylinder(grid, (0, offset_mm, 0), 3.2, line_mm)
        attenuation = _POLYETHYLENE_PER_MM * _cylinder(grid, (0, 0, 0), diameter_mm, length_mm)
    else:
        activity, attenuation = _body(grid) if name == "nu2-iq" else _rods(grid)
    return Phantom(Image(activity, grid), Image(attenuation, grid))


def _body(grid: ImageGrid) -> tuple[np.ndarray, np.ndarray]:
    """The spheres are at z = 0, 70 mm from the lid. Their walls and stems are left out."""
    lung = _cylinder(grid, (0, 0, 20), LUNG_DIAMETER_MM, 180)
    water = _torso(grid, 0) * _slab(grid, 20, 180) - lung
    spheres = np.zeros(grid.shape)
    for index, diameter_mm in enumerate(SPHERE_DIAMETERS_MM):
        spheres += ball_share(grid, (*on_ring(SPHERE_RING_MM, 60 * (index + 1)), 0), diameter_mm / 2)
    walls = _torso(grid, 3) * _slab(grid, 20, 200) - water - lung
    return water + 3 * spheres, SOFT_TISSUE_PER_MM * (water + 0.3 * lung) + _ACRYLIC_PER_MM * walls


def _torso(grid: ImageGrid, wall_mm: float) -> np.ndarray:
    """A half circle in front, and two quarter circles with a straight back between them."""
    _, y_mm, x_mm = grid.axes_mm()
    back_mm = y_mm[:, None] - 35
    depth_mm = np.where(back_mm < 0, 147 - np.hypot(x_mm, back_mm), 77 - np.hypot((abs(x_mm) - 70).clip(0), back_mm))
    return np.clip(0.5 + (depth_mm + wall_mm) / grid.voxel_size[2], 0, 1)


def _rods(grid: ImageGrid) -> tuple[np.ndarray, np.ndarray]:
    """The insert at +x holds water, and the other air."""
    activity = _cylinder(grid, (0, 0, 7.5), 30, 30)
    for x_mm in (INSERT_RING_MM, -INSERT_RING_MM):
        activity -= _cylinder(grid, (x_mm, 0, INSERTS_Z_MM), 10, 15)
    for index, diameter_mm in enumerate(ROD_DIAMETERS_MM):
        activity += _cylinder(grid, (*on_ring(ROD_RING_MM, 72 * index), RODS_Z_MM), diameter_mm, 20)
    water, air = (_cylinder(grid, (x_mm, 0, INSERTS_Z_MM + 0.5), 8, 14) for x_mm in (INSERT_RING_MM, -INSERT_RING_MM))
    acrylic = _cylinder(grid, (0, 0, -2.5), 33.5, 58) - activity - water - air
    return activity, SOFT_TISSUE_PER_MM * (activity + water) + _ACRYLIC_PER_MM * acrylic


def _cylinder(grid: ImageGrid, middle_mm: tuple[float, ...], diameter_mm: float, length_mm: float) -> np.ndarray:
    x_mm, y_mm, z_mm = middle_mm
    return ball_share(grid, (x_mm, y_mm, None), diameter_mm / 2) * _slab(grid, z_mm, length_mm)


def _slab(grid: ImageGrid, middle_mm: float, length_mm: float) -> np.ndarray:
    depth_mm = length_mm / 2 - np.abs(grid.axes_mm()[0] - middle_mm)
    return np.clip(0.5 + depth_mm / grid.voxel_size[0], 0, 1)[:, None, None]
