"""Seeded scans whose model is right, of varied phantoms, scanners, classes and counts."""

from dataclasses import replace

import numpy as np

import multitof as mt
from multitof.simulation import Phantom, brain_phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes


def scanner_of(rng):
    small = mt.load_scanner("small").layout
    layouts = [
        small,
        scenes.LAYOUT,
        replace(small, crystal_depth_mm=20, crystal_material="BGO"),
        replace(small, max_ring_difference=6),
        mt.ModuleLayout(130, 12, (5, 4), (6, 6), (5, 5), (9, 2), 2, transaxial_gaps_mm=(4,), side_offsets_mm=(0, 6)),
        mt.ModuleLayout(90, 2, (24, 40), (5, 5), (5, 5)),
        mt.ModuleLayout(236, 28, (8, 8), (6.4, 6.4), (6.2, 6.2), (13, 3, 3), 6),
    ]  # fmt: skip
    layout = layouts[rng.integers(len(layouts))]
    efficiencies = rng.uniform(1 - 0.5 * rng.random(), 1, layout.rings * layout.crystals_per_ring)
    return replace(mt.Scanner.from_layout(layout, efficiencies), energy_window_kev=(425, 650), energy_resolution=0.12)


def phantom_of(rng, scanner):
    grid, radius_mm = scanner.default_grid(), scanner.layout.radius_mm
    size_mm, z_mm = radius_mm * rng.uniform(0.25, 0.55), grid.axes_mm()[0][:, None, None]
    x, y = rng.uniform(-0.15, 0.15, 2) * radius_mm * rng.integers(2)
    body = ball_share(grid, (x, y, None), size_mm) * (np.abs(z_mm) < rng.uniform(0.5, 1.5) * z_mm.max())
    spots = sum(
        ball_share(grid, (*((x, y) + rng.uniform(-0.5, 0.5, 2) * size_mm), rng.uniform(-12, 12)), 5) for _ in range(3)
    )
    kind = rng.choice(["uniform", "spots", "points", "shell", "brain"])
    if kind == "brain" and radius_mm > 150:
        return brain_phantom(grid)
    activity = {"uniform": body, "points": spots, "shell": body - body * ball_share(grid, (x, y, None), 0.7 * size_mm)}
    attenuation = mt.Image(0.0096 * np.maximum(body, spots > 0), grid) if rng.random() < 0.75 else None
    return Phantom(mt.Image(activity.get(kind, body + 10 * spots), grid), attenuation)


def classes_of(rng):
    alpha = rng.uniform(0.1, 0.8)
    return [
        scenes.classes(alpha),
        scenes.classes(alpha, tof_bin_mm=12.0),
        [mt.TimingClass(mt.GaussianKernel(rng.uniform(150, 900)), 1.0)],
        mt.load_classes("bgo")[0],
    ][rng.integers(4)]


def correct_scan(seed, most_events=1e6):
    """A third have randoms, which are known or come from delayeds. Some of those have scatter too."""
    rng = np.random.default_rng(seed)
    scanner, classes = scanner_of(rng), classes_of(rng)
    phantom, background = (
        phantom_of(rng, scanner),
        rng.choice(["none", "known", "delayeds", "scatter"], p=[0.6, 0.12, 0.12, 0.16]),
    )
    scatter = bool(background == "scatter" and phantom.attenuation_per_mm is not None)
    scan = simulate(
        phantom, scanner, classes, events=round(np.exp(rng.uniform(np.log(5e3), np.log(most_events)))), seed=seed,
        randoms_fraction=0 if background == "none" else rng.uniform(0.1, 0.5), scatter=scatter,
        delayeds=background in ("delayeds", "scatter"),
    )  # fmt: skip
    return scan if scan.delayeds is None else mt.correct(scan, scatter=scatter)
