"""NU 2's image quality: place its regions around the spheres, and measure with them. Points are (z, y, x) in mm."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from multitof.errors import InputError, finite, warn
from multitof.geometry.grid import Image, ImageGrid
from multitof.measure.figures import draw_spheres
from multitof.measure.measurement import Measurement
from multitof.measure.regions import Disc, on_grid, upright, values_at
from multitof.measure.spheres import Spheres, find_spheres
from multitof.simulation.nema import LUNG_DIAMETER_MM, SPHERE_DIAMETERS_MM

_SLICES_MM, _REGIONS_PER_SLICE = (-20, -10, 0, 10, 20), 12
_LARGEST_MM, _LUNG_REGION_MM, _LUNG_END_MM = SPHERE_DIAMETERS_MM[-1], 30.0, 30.0
# The first is NU 2's. The others are for a body that is too narrow for it.
_MARGINS_MM = (15, 10, 5)
_LEAST_APART_MM = 10.0
# A middle that is this bright, against the background, holds no lung.
_NO_LUNG = 0.75


@dataclass(frozen=True, eq=False)
class SphereRegions:
    """They lie on `grid`, which is the image's with its `axis` first. Each sphere has 60 `backgrounds` of its size."""

    axis: int
    grid: ImageGrid
    spheres: list[Disc]
    is_cold: np.ndarray
    backgrounds: list[list[Disc]]
    lung: list[Disc]
    margin_mm: float

    def measure(self, image: Image, ratio: float | None = None) -> Measurement:
        if ratio is None:
            raise InputError("shows NU 2's phantom, so it needs the ratio of the spheres' activity to the background's")
        if finite("ratio", ratio) <= 1:
            raise InputError(f"ratio is the spheres' activity over the background's, so above 1, not {ratio:g}")
        image = on_grid(image, self.axis, self.grid)
        around = np.array([[disc.mean(image.values) for disc in discs] for discs in self.backgrounds])
        background = around.mean(axis=1)
        if background.min() <= 0:
            raise InputError("has no activity in the background regions")
        excess = np.array([disc.mean(image.values) for disc in self.spheres]) / background - 1
        lung_percent = [100 * disc.mean(image.values) / background[-1] for disc in self.lung]
        centres_mm = np.roll([disc.centre_mm for disc in self.spheres], self.axis, axis=1).round(2)
        table = {
            "diameter_mm": SPHERE_DIAMETERS_MM,
            "is_cold": self.is_cold,
            "contrast_percent": 100 * np.where(self.is_cold, -excess, excess / (ratio - 1)),
            "variability_percent": 100 * around.std(axis=1, ddof=1) / background,
            **dict(zip(("x_mm", "y_mm", "z_mm"), centres_mm.T[::-1], strict=True)),
        }
        summary = {
            "ratio": ratio,
            "background": background[-1],
            "background_margin_mm": self.margin_mm,
            "lung_residual_percent": np.mean(lung_percent) if self.lung else None,
            "lung_slices_percent": lung_percent,
        }
        discs = [*self.spheres, *self.backgrounds[-1], *self.lung]
        return Measurement("NU 2 image quality", table, summary, partial(draw_spheres, image, self.axis, discs, table))


def sphere_regions(image: Image, axis: int) -> SphereRegions:
    """For a phantom that lies along this axis of the array."""
    image = upright(image, axis)
    grid, spheres = image.grid, find_spheres(image)
    middle_mm = spheres.centres_mm.mean(axis=0)
    normal = np.linalg.svd(spheres.centres_mm - middle_mm)[2][-1]
    along = normal / normal[0]  # The step along the phantom for each mm of z.
    heights_mm = grid.axes_mm()[0] - middle_mm[0]
    if max(heights_mm[0], -heights_mm[-1]) - grid.voxel_size[0] / 2 >= _SLICES_MM[0]:
        raise InputError("ends within 20 mm of the spheres, where NU 2 needs slices for the background")

    slab = image.values[np.abs(heights_mm) <= _SLICES_MM[-1]].mean(axis=0)
    slab = ndimage.gaussian_filter(slab, np.divide(3, grid.voxel_size[1:])) / spheres.background
    has_lung = Disc(grid, middle_mm, _LUNG_REGION_MM).mean(np.broadcast_to(slab, grid.shape)) < _NO_LUNG
    places_mm, margin_mm = _background_places(slab, grid, spheres, has_lung)
    if margin_mm < _MARGINS_MM[0]:
        warn(f"the body is narrower than NU 2's, so the background regions keep {margin_mm} mm clear in place of 15 mm")
    centres_mm = np.concatenate([places_mm + height_mm * along for height_mm in _SLICES_MM])

    levels = values_at(image.values, grid, places_mm + heights_mm[:, None, None] * along).mean(axis=1)
    is_filled = np.pad(levels > spheres.background / 2, 1)
    depth_mm = (ndimage.distance_transform_edt(is_filled)[1:-1] - 0.5) * grid.voxel_size[0]
    if np.interp(_SLICES_MM, heights_mm, depth_mm).min() <= 0:
        raise InputError("its background ends within 20 mm of the spheres, where NU 2 needs slices for it")
    sphere_centres_mm = spheres.centres_mm.copy()
    if np.ptp(sphere_centres_mm[:, 0]) < grid.voxel_size[0] / 2:  # The ring is level, so NU 2's one slice serves all.
        sphere_centres_mm[:, 0] = middle_mm[0]
    lung_heights_mm = heights_mm[depth_mm >= min(_LUNG_END_MM, depth_mm.max())] if has_lung else []
    return SphereRegions(
        axis=axis,
        grid=grid,
        spheres=[Disc(grid, *sphere) for sphere in zip(sphere_centres_mm, SPHERE_DIAMETERS_MM, strict=True)],
        is_cold=spheres.is_cold,
        backgrounds=[[Disc(grid, centre, size_mm) for centre in centres_mm] for size_mm in SPHERE_DIAMETERS_MM],
        lung=[Disc(grid, middle_mm + height_mm * along, _LUNG_REGION_MM) for height_mm in lung_heights_mm],
        margin_mm=margin_mm,
    )


def _background_places(slab: np.ndarray, grid: ImageGrid, spheres: Spheres, has_lung: bool) -> tuple[np.ndarray, int]:
    """Twelve centres that are clear of the edge, the spheres and the lung, and the margin that they keep."""
    middle_mm, steps_mm = spheres.centres_mm.mean(axis=0), np.arange(-170.0, 171)
    points_mm = middle_mm + np.stack(np.meshgrid(0, steps_mm, steps_mm, indexing="ij"), axis=-1)[0]
    is_warm = values_at(np.broadcast_to(slab, grid.shape), grid, points_mm) > 0.5
    room_mm = ndimage.distance_transform_edt(np.pad(ndimage.binary_fill_holes(is_warm), 1))[1:-1, 1:-1]
    obstacles = list(zip(spheres.centres_mm, SPHERE_DIAMETERS_MM, strict=True))
    for centre_mm, diameter_mm in obstacles + [(middle_mm, LUNG_DIAMETER_MM)] * int(has_lung):
        room_mm = np.minimum(room_mm, np.linalg.norm((points_mm - centre_mm)[..., 1:], axis=-1) - diameter_mm / 2)
    for margin_mm in _MARGINS_MM:
        free_mm = points_mm[is_warm & (room_mm >= _LARGEST_MM / 2 + margin_mm)]
        # Each is the farthest from those before it, which also takes them out to the edge.
        places_mm, apart_mm = [], np.linalg.norm(free_mm - middle_mm, axis=1) + _LARGEST_MM
        while apart_mm.max(initial=0) >= _LEAST_APART_MM:
            places_mm.append(free_mm[apart_mm.argmax()])
            if len(places_mm) == _REGIONS_PER_SLICE:
                return np.array(places_mm), margin_mm
            apart_mm = np.minimum(apart_mm, np.linalg.norm(free_mm - places_mm[-1], axis=1))
    raise InputError("has NU 2's spheres, but no room for its regions in a warm background around them")
