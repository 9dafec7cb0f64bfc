"""Seeded objects. Each is drawn in units of its own radius, and goes on past the scanner's ends where a body would."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

WATER_PER_MM = 0.0096


class Drawing(NamedTuple):
    """`density` is relative to water's. `regions` has the masks that are judged, by name."""

    activity: np.ndarray
    density: np.ndarray
    regions: dict[str, np.ndarray]


class Space(NamedTuple):
    """The voxels' centres, their size, and how far the scanner reaches along z."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    voxel: float
    half_length: float

    def ellipsoid(self, centre, radii):
        return sum(((axis - at) / radius) ** 2 for axis, at, radius in zip(self[:3], centre, radii, strict=True)) <= 1

    def rod(self, x, y, radius_x, radius_y=None):
        return self.ellipsoid((x, y, 0), (radius_x, radius_y or radius_x, np.inf))


def point(rng, space, is_line=False):
    """In air or in water."""
    x, y, z = *rng.uniform(-0.5, 0.5, 2), rng.uniform(-0.5, 0.5) * min(space.half_length, 1)
    length = rng.uniform(0.5, 1.5) * space.half_length if is_line else space.voxel
    source = space.rod(x, y, space.voxel) & (abs(space.z - z) <= length)
    water = space.rod(0, 0, 1) & (abs(space.z - z) <= max(length, 1)) & (rng.random() < 0.5)
    return Drawing(1.0 * source, 1.0 * (water | source), {"source": ndimage.binary_dilation(source, iterations=2)})


def line(rng, space):
    return point(rng, space, is_line=True)


def rods(rng, space):
    body = space.rod(0, 0, 1) & (abs(space.z) < rng.uniform(0.6, 2.5) * space.half_length)
    activity, contrast = 1.0 * body, np.exp(rng.uniform(np.log(2), np.log(20)))
    for index, angle in enumerate(rng.uniform(0, 6) + 2 * np.pi * np.arange(5) / 5):
        rod = space.rod(0.55 * np.cos(angle), 0.55 * np.sin(angle), max(rng.uniform(0.06, 0.2), space.voxel))
        activity[body & rod] = contrast if index else 0
    return Drawing(activity, 1.0 * body, _warm("background", activity == 1, space))


def head(rng, space):
    """A skull on a neck, with folded grey matter and small nuclei at 8:1."""
    skin, skull, brain = (space.ellipsoid((0, 0, 0), np.multiply((0.82, 1, 0.9), size)) for size in (1, 0.94, 0.87))
    body = skin | (space.rod(0, 0.1, 0.55) & (space.z < 0))
    folds = ndimage.gaussian_filter(rng.standard_normal(body.shape), max(0.05 / space.voxel, 1)) > 0
    activity = np.where(brain, 1 + rng.choice([0, 3]) * folds, 0.3 * body)
    nuclei = np.zeros_like(body)
    for x in (-0.27, 0.27):
        nuclei |= space.ellipsoid((x, -0.1, 0), np.maximum((0.09, 0.2, 0.12), 1.5 * space.voxel))
    activity[nuclei] = 8 * activity[brain].mean()
    regions = _warm("brain", brain & ~ndimage.binary_dilation(nuclei), space) | {"nuclei": nuclei}
    return Drawing(activity, body + 0.55 * (skull & ~brain), regions)


def torso(rng, space):
    """With lungs, a spine, arms and a bed. A hot bladder lies past one end."""
    trunk, z = space.rod(0, 0, 0.72, 0.52), rng.uniform(-0.3, 0.3) * min(space.half_length, 1)
    body = trunk | space.rod(-0.85, 0, 0.14) | space.rod(0.85, 0, 0.14)
    liver = space.ellipsoid((-0.2, 0, z - 0.3), (0.42, 0.38, 0.4)) & trunk
    heart = space.ellipsoid((0.1, -0.15, z + 0.2), (0.18, 0.18, 0.2))
    lungs = space.ellipsoid((-0.36, 0, z + 0.5), (0.26, 0.36, 0.7)) | space.ellipsoid(
        (0.36, 0, z + 0.4), (0.26, 0.36, 0.7)
    )
    lungs &= ~liver & ~heart
    bladder = space.ellipsoid((0, -0.1, -space.half_length - rng.uniform(0.2, 0.6)), (0.18, 0.18, 0.18))
    bed = (abs(space.x) < 0.6) & (space.y > 0.54) & (space.y < 0.54 + max(0.08, space.voxel))
    activity = 1.0 * body
    for organ, level in ((lungs, 0.4), (liver, 2.5), (heart, rng.uniform(2, 8)), (bladder, rng.uniform(1, 20))):
        activity[organ] = level
    density = body - 0.7 * lungs + 0.4 * (space.rod(0, 0.36, 0.09) & ~lungs) + 0.4 * bed
    regions = _warm("muscle", activity == 1, space) | {"liver": liver & ~heart, "lung": ndimage.binary_erosion(lungs)}
    return Drawing(activity, density, regions)


def _warm(name, mask, space):
    """A tissue, its middle and its rim, and its thirds at the scanner's two ends."""
    inner, third = space.rod(0, 0, 0.55), space.half_length / 3
    parts = {"": True, " middle": inner, " rim": ~inner, " low end": space.z < -third, " high end": space.z > third}
    return {name + part: mask & where for part, where in parts.items()}


OBJECTS = {"point": point, "line": line, "rods": rods, "head": head, "torso": torso}
