"""From a seed, scans that share all events but those of their lesions. So their difference has little noise."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import multitof as mt
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from trial.objects import WATER_PER_MM
from trial.scans import scanner_of

# Each lesion's activity over that around it. 1 is no lesion.
LEVELS = (0, 1, 2, 4)
OTHER_DIAMETERS_MM = (6, 20)
_MOST_SITES, _FINE = 30, 2


class Site(NamedTuple):
    """`kind` is "small" (10 mm, or three voxels), "end" (the same, at the last planes), or a diameter."""

    kind: str
    centre_mm: tuple[float, float, float]
    diameter_mm: float


class LesionScene(NamedTuple):
    """`tissue` is the true image without lesions, and `core` marks where the small ones may lie."""

    scans: dict[int, mt.Scan]
    sites: list[Site]
    tissue: np.ndarray
    core: np.ndarray
    about: dict


def _classes(rng):
    """One to three, from 70 to 900 ps. In one scan of six, the slowest has no timing."""
    widths_ps = np.sort(np.exp(rng.uniform(np.log(70), np.log(900), rng.choice([1, 2, 2, 3]))))
    kernels = [mt.GaussianKernel(round(width_ps)) for width_ps in widths_ps]
    if rng.random() < 1 / 6:
        kernels[-1] = None
    return [mt.TimingClass(*each) for each in zip(kernels, rng.dirichlet([4] * len(kernels)), strict=True)]


def _sites(rng, half_axes_mm, half_length_mm, small_mm, voxel_mm):
    """At random, and far enough apart for a shell around each."""
    kinds = [("20 mm", 20)] * 2 + [("end", small_mm)] * 4 + [("6 mm", 6)] * 4 + [("small", small_mm)] * _MOST_SITES
    sites = []
    for kind, diameter_mm in kinds:
        for _ in range(200):
            radius, angle = math.sqrt(rng.random()), rng.uniform(0, 2 * np.pi)
            x, y = radius * (half_axes_mm - diameter_mm - voxel_mm) * (math.cos(angle), math.sin(angle))
            z = (
                rng.choice([-1, 1]) * (half_length_mm - small_mm)
                if kind == "end"
                else rng.uniform(-0.5, 0.5) * half_length_mm
            )
            if all(
                math.dist((x, y, z), other.centre_mm) > diameter_mm + other.diameter_mm + voxel_mm for other in sites
            ):
                sites.append(Site(kind, (x, y, z), diameter_mm))
                break
    return sites


def lesion_scene(seed):
    """An elliptic cylinder of water that goes on past the scanner's ends."""
    rng = np.random.default_rng([34, seed])
    radius_mm = 100 if rng.random() < 0.5 else rng.uniform(100, 300)
    scanner, classes = scanner_of(rng, radius_mm), _classes(rng)
    voxel_mm, planes = scanner.layout.crystal_pitch_mm[0], scanner.layout.rings
    grid = mt.ImageGrid((planes, 58, 58), (voxel_mm,) * 3)
    fine = mt.ImageGrid(tuple(_FINE * n for n in grid.shape), (voxel_mm / _FINE,) * 3)
    half_axes_mm = rng.uniform(0.5, 0.85) * radius_mm * np.array([1, rng.uniform(0.7, 1)])
    _, y, x = np.meshgrid(*fine.axes_mm(), indexing="ij")
    body, is_textured = np.hypot(x / half_axes_mm[0], y / half_axes_mm[1]) < 1, rng.random() < 0.5
    texture = ndimage.gaussian_filter(rng.standard_normal(fine.shape), 2 * _FINE)
    tissue = body * np.exp(0.3 * is_textured * texture / texture.std())
    small_mm = max(10, 3 * voxel_mm)
    sites = _sites(rng, half_axes_mm, planes * voxel_mm / 2, small_mm, voxel_mm)
    lesions = sum(ball_share(fine, site.centre_mm, site.diameter_mm / 2) for site in sites)

    def coarse(values):
        return values.reshape(planes, _FINE, 58, _FINE, 58, _FINE).mean(axis=(1, 3, 5))

    def scan_of(activity, events, **options):
        phantom = Phantom(mt.Image(activity, fine), mt.Image(WATER_PER_MM * coarse(body), grid))
        return simulate(phantom, scanner, classes, events=events, seed=int(rng.integers(2**31)), **options)

    trues = round(np.exp(rng.uniform(np.log(1.5e5), np.log(1e6))))
    cold = replace(scan_of(tissue * (1 - lesions), trues), grid=grid)
    per_level = 20_000 * cold.calibration / scan_of(tissue * lesions, 20_000).calibration
    more = scan_of(tissue * lesions, math.ceil(max(LEVELS) * per_level)).events
    more = more[rng.permutation(len(more))]
    scans = {level: replace(cold, events=_joined(cold.events, more[: round(level * per_level)])) for level in LEVELS}

    z, y, x = np.ix_(*grid.axes_mm())
    inner_mm = half_axes_mm - small_mm - voxel_mm
    core = (np.hypot(x / inner_mm[0], y / inner_mm[1]) < 1) & (np.abs(z) < planes * voxel_mm / 4)
    about = {
        "scanner": scanner.name,
        "voxel_mm": round(voxel_mm, 1),
        "width_mm": round(2 * half_axes_mm[0]),
        "kernels_ps": "/".join(f"{getattr(item.kernel, 'fwhm_ps', math.inf):g}" for item in classes),
        "trues": trues,
        "textured": bool(is_textured),
    }
    return LesionScene(scans, sites, coarse(tissue), core, about)


def _joined(one, other):
    columns = (np.concatenate([getattr(one, name), getattr(other, name)]) for name in ("crystals", "tof_mm", "label"))
    return mt.Events.from_crystals(one.lines.starts, *columns)
