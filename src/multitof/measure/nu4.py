"""NU 4's image quality: find its phantom, place its regions, and measure with them. Points are (z, y, x) in mm."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from multitof.errors import InputError, warn
from multitof.geometry.grid import Image, ImageGrid
from multitof.measure.figures import draw_rods
from multitof.measure.measurement import Measurement
from multitof.measure.regions import NoPhantomError, on_grid, points_of, ring, smoothed, upright, values_at
from multitof.simulation.nema import (
    INSERT_RING_MM,
    INSERTS_Z_MM,
    ROD_DIAMETERS_MM,
    ROD_RING_MM,
    RODS_Z_MM,
    nema_phantom,
)
from multitof.support.quantiles import usual_level

_TEMPLATE_GRID = ImageGrid((30, 28, 28), (1.5, 1.5, 1.5), (0, 0, 7.5))
_COARSEST_VOXEL_MM, _BLUR_MM = 2.5, 1.0
_VOLUMES_ML, _LEAST_CORRELATION, _MOST_TILT_DEG = (12, 30), 0.9, 15
# As shares of the uniform section. The rod is the thickest.
_FAINTEST_ROD, _WARMEST_INSERT = 0.2, 0.75

Voxels = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class RodRegions:
    """They lie on `grid`, which is the image's with its `axis` first. Each picks an array of (slices, pixels)."""

    axis: int
    grid: ImageGrid
    uniform: Voxels
    rods: list[Voxels]
    inserts: list[Voxels]

    def measure(self, image: Image, ratio: float | None = None) -> Measurement:
        if ratio is not None:
            warn("NU 4's phantom has one concentration, so the ratio is not used")
        image = on_grid(image, self.axis, self.grid)
        uniform = image.values[self.uniform].astype(float)
        if uniform.mean() <= 0:
            raise InputError("has no activity in the uniform region")
        uniformity = uniform.std(ddof=1) / uniform.mean()
        rods = [image.values[voxels] for voxels in self.rods]
        lines = [rod[:, rod.mean(axis=0).argmax()] for rod in rods]
        inserts = sorted((image.values[voxels] for voxels in self.inserts), key=np.mean)

        def deviation_percent(values: np.ndarray) -> float:
            return 100 * np.hypot(values.std(ddof=1) / values.mean(), uniformity) if values.mean() else np.nan

        table = {
            "diameter_mm": ROD_DIAMETERS_MM,
            "recovery": [line.mean() / uniform.mean() for line in lines],
            "recovery_deviation_percent": list(map(deviation_percent, lines)),
        }
        summary = {
            "uniform_mean": uniform.mean(),
            "uniform_minimum": uniform.min(),
            "uniform_maximum": uniform.max(),
            "uniformity_percent": 100 * uniformity,
            "spill_over": [insert.mean() / uniform.mean() for insert in inserts],
            "spill_over_deviation_percent": list(map(deviation_percent, inserts)),
        }
        sections = {"rods": self.rods, "uniform": [self.uniform], "cold inserts": self.inserts}
        return Measurement("NU 4 image quality", table, summary, partial(draw_rods, image, self.axis, sections))


def rod_regions(image: Image, axis: int) -> RodRegions:
    """For a phantom that lies along this axis of the array."""
    image = upright(image, axis)
    if max(image.grid.voxel_size) > _COARSEST_VOXEL_MM:
        raise NoPhantomError
    values = smoothed(image, _BLUR_MM)
    level = usual_level(values)
    turn, origin_mm = _pose(values, image.grid, level)
    along = turn.apply([1, 0, 0])
    if abs(along[0]) < np.cos(np.radians(_MOST_TILT_DEG)):
        raise NoPhantomError

    def placed(points_mm: np.ndarray) -> np.ndarray:
        return points_mm @ turn.as_matrix().T + origin_mm

    # The lid, which holds the inserts, can be at any angle to the rods.
    turns_rad, steps_rad = np.radians(np.arange(360))[:, None], np.radians(72 * np.arange(5))
    rings_mm = ring(ROD_RING_MM, np.concatenate([turns_rad + steps_rad, turns_rad - steps_rad]))
    rings_mm = placed(rings_mm + np.array([RODS_Z_MM, 0, 0]))
    heights = np.mean([values_at(values, image.grid, rings_mm + z_mm * along) for z_mm in range(-5, 6)], axis=0) / level
    best = np.argmax(heights @ np.square(ROD_DIAMETERS_MM))
    inserts_mm = placed(np.array([[INSERTS_Z_MM, 0, INSERT_RING_MM], [INSERTS_Z_MM, 0, -INSERT_RING_MM]]))
    has_rods = heights[best, -1] > _FAINTEST_ROD and (np.diff(heights[best, 1:]) > 0).all()
    if not has_rods or values_at(values, image.grid, inserts_mm).max() > _WARMEST_INSERT * level:
        raise NoPhantomError
    cylinder = partial(_cylinder, image.grid, along / along[0])
    rods = [cylinder(at_mm, 2 * size_mm, 10) for at_mm, size_mm in zip(rings_mm[best], ROD_DIAMETERS_MM, strict=True)]
    return RodRegions(
        axis, image.grid, cylinder(origin_mm, 22.5, 10), rods, [cylinder(at, 4, 7.5) for at in inserts_mm]
    )


def _pose(values: np.ndarray, grid: ImageGrid, level: float) -> tuple[Rotation, np.ndarray]:
    """The turn and the shift that lay the simulator's chamber, with its inserts, on the image's."""
    labels, _ = ndimage.label(values > level / 2)
    sizes = np.bincount(labels.ravel(), minlength=2)[1:]
    if not _VOLUMES_ML[0] < sizes.max() * np.prod(grid.voxel_size) / 1000 < _VOLUMES_ML[1]:
        raise NoPhantomError
    middle_mm = points_of(grid, ndimage.center_of_mass(labels == 1 + sizes.argmax()))
    template = smoothed(nema_phantom("nu4-iq", _TEMPLATE_GRID).activity, _BLUR_MM).ravel()
    points_mm = points_of(_TEMPLATE_GRID, np.indices(_TEMPLATE_GRID.shape).reshape(3, -1).T)
    own_middle_mm = np.average(points_mm, axis=0, weights=template)

    def misfit(pose: np.ndarray) -> np.ndarray:
        moved_mm = Rotation.from_euler("xyz", pose[:3], degrees=True).apply(points_mm - own_middle_mm) + pose[3:]
        return values_at(values, grid, moved_mm + middle_mm) / np.float64(level) - template

    starts = [np.array([angle, flip, 0, 0, 0, 0]) for angle, flip in product(range(0, 180, 20), (0, 180))]
    start = min(starts, key=lambda pose: np.sum(misfit(pose) ** 2))
    # The steps for the gradient must be far above the rounding of float32.
    fit = optimize.least_squares(misfit, start, partial(optimize.approx_fprime, f=misfit, epsilon=0.01), ftol=1e-4)
    if not np.corrcoef(fit.fun + template, template)[0, 1] > _LEAST_CORRELATION:
        raise NoPhantomError
    turn = Rotation.from_euler("xyz", fit.x[:3], degrees=True)
    return turn, middle_mm + fit.x[3:] - turn.apply(own_middle_mm)


def _cylinder(
    grid: ImageGrid, along: np.ndarray, centre_mm: np.ndarray, diameter_mm: float, length_mm: float
) -> Voxels:
    """Whole voxels. Each slice has the same pixels, shifted to follow the phantom's tilt."""
    z_mm, y_mm, x_mm = (axis - at for axis, at in zip(grid.axes_mm(), centre_mm, strict=True))
    if max(z_mm[0], -z_mm[-1]) - grid.voxel_size[0] > -length_mm / 2:
        raise InputError("ends within a region of NU 4's phantom")
    planes = np.flatnonzero(np.abs(z_mm) <= length_mm / 2)
    away_mm = np.hypot(y_mm[:, None], x_mm)
    rows, columns = np.nonzero(away_mm <= max(diameter_mm / 2, away_mm.min()))
    _, down, across = np.rint(z_mm[planes, None] * along / grid.voxel_size).astype(int).T[..., None]
    return planes[:, None], (rows + down).clip(0, len(y_mm) - 1), (columns + across).clip(0, len(x_mm) - 1)
