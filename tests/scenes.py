"""Small scanners, phantoms and scans that tests share."""

from functools import cache

import numpy as np

import multitof as mt
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests.support import made_once

GRID = mt.ImageGrid((8, 20, 20), (6.0, 6.0, 6.0))
# Turned a little: on an exact diagonal, rounding decides along which axis Joseph's method steps.
LAYOUT = mt.ModuleLayout(100.0, 12, (4, 8), (6.0, 6.0), (5.5, 5.5), (3.0,), 2, rotation_deg=1.0)
POINT_MM = (21.0, -33.0, 9.0)


@cache
def scanner():
    """768 crystals of uneven efficiency."""
    return mt.Scanner.from_layout(LAYOUT, np.random.default_rng(0).uniform(0.7, 1.2, 768), "tiny")


def classes(alpha=0.25, **more):
    return [
        mt.TimingClass(mt.GaussianKernel(70), alpha, "fast", **more),
        mt.TimingClass(mt.GaussianKernel(400), 1 - alpha, "slow", **more),
    ]


@made_once
def phantom(grid=GRID):
    """A water cylinder with an off-centre hot sphere and a cold rod."""
    body, hot, cold = (
        ball_share(grid, (0, 0, None), 48),
        ball_share(grid, (20, -15, 3), 14),
        ball_share(grid, (-20, 12, None), 12),
    )
    regions = {"inside": body > 0.5, "hot": hot > 0.9, "cold": cold > 0.9}
    regions["warm"] = (ball_share(grid, (0, 0, None), 40) > 0.9) & (hot + cold == 0)
    return Phantom(mt.Image(body + 3 * hot - 0.75 * cold, grid), mt.Image(0.0096 * body, grid), regions)


def point(grid=GRID):
    return Phantom(mt.Image(ball_share(grid, POINT_MM, 2.0), grid))


def small_source(seed, events=50_000):
    """The true image of a ball that is about a voxel wide, and its scan."""
    truth = ball_share(GRID, POINT_MM, 4)
    return truth, simulate(Phantom(mt.Image(truth, GRID)), scanner(), classes(), events=events, seed=seed)


@made_once
def scan(events=60_000, alpha=0.25, seed=1):
    return simulate(phantom(), scanner(), classes(alpha), events=events, seed=seed)


def centre_of_mass_mm(values, grid):
    """(x, y, z)."""
    axes = np.meshgrid(*grid.axes_mm(), indexing="ij")
    return np.array([np.average(axis, weights=values) for axis in axes])[::-1]


def random_events(rng, count, reach_mm=90.0, **columns):
    """Lines in every direction through the middle of the grid, some of which end inside it."""
    direction = rng.normal(size=(count, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    middle, half_mm = rng.uniform(-20, 20, (count, 3)), rng.uniform(10, reach_mm, (count, 1))
    return mt.Events(middle - half_mm * direction, middle + half_mm * direction, rng.uniform(-25, 25, count), **columns)
