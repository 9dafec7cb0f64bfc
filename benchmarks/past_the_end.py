"""`correct` on a very hot organ past the scanner's end, with and without its image, and on organs at that end.

Each seed draws a water cylinder in the `small` scanner, an energy window, a kernel and the counts. Constants are
settled on the seeds below 100. The figure is the error of the planes before the end, against the trues' own image.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from common import Targets

import multitof as mt
from multitof.simulation.photons import PhotonTransport
from multitof.simulation.simulate import coincidences

GRID, LONG = mt.ImageGrid((11, 34, 34), (8, 8, 8)), mt.ImageGrid((31, 36, 36), (8, 8, 8))
END_MM = 44


def hot_organ(rng, across_mm, past_mm):
    """A bladder of 20 to 80 times the body's activity, which begins 5 to 25 mm past the end."""
    radius_mm = rng.uniform(22, 36)
    return rng.uniform(20, 80) * (np.hypot(across_mm, past_mm - radius_mm - rng.uniform(5, 25)) < radius_mm)


def cut_organ(rng, across_mm, past_mm):
    """A ball of 1.5 to 6 times the body's activity, which the end cuts anywhere."""
    radius_mm = rng.uniform(15, 40)
    return rng.uniform(0.5, 5) * (np.hypot(across_mm, past_mm - rng.uniform(-0.8, 0.8) * radius_mm) < radius_mm)


def soft_blob(rng, across_mm, past_mm):
    """As hot, but with no edge, as that organ's scatter has none."""
    sigma_mm = rng.uniform(12, 28)
    return rng.uniform(0.5, 5) * np.exp(
        -(np.hypot(across_mm, past_mm - rng.uniform(-1, 1) * sigma_mm) ** 2) / 2 / sigma_mm**2
    )


def error(kind, seed, is_given=False):
    rng = np.random.default_rng(seed)
    body_mm, side, (x_mm, y_mm) = rng.uniform(70, 115), rng.choice([-1, 1]), rng.uniform(-30, 30, 2)

    def places(grid):
        z, y, x = np.meshgrid(*grid.axes_mm(), indexing="ij")
        return np.hypot(x, y) < body_mm, np.hypot(x - x_mm, y - y_mm), side * z - END_MM

    window_kev, classes = (rng.uniform(400, 450), 650), [mt.TimingClass(mt.GaussianKernel(rng.uniform(150, 600)), 1)]
    scanner = replace(mt.load_scanner("small"), energy_window_kev=window_kev, energy_resolution=0.12)
    (body, *around), trues = places(LONG), round(np.exp(rng.uniform(np.log(6e4), np.log(4e5))))
    water = mt.Image(0.0096 * body, LONG)
    activity = mt.Image(body * (1 + kind(rng, *around)), LONG)
    transport = PhotonTransport(activity, water, scanner, scatter=True)
    events, is_true, _ = coincidences(transport, scanner, classes, None, trues, np.random.SeedSequence(seed), False)
    raw = mt.Scan(events=events, classes=classes, scanner=scanner, grid=GRID, attenuation_per_mm=water)
    body, across_mm, past_mm = places(GRID)
    corrected, right = (
        mt.reconstruct(scan, "decomp-mlem", 10, check=False)
        .image[body & (across_mm < 45) & (abs(past_mm + 16) < 9)]
        .mean()
        for scan in (mt.correct(raw, beyond=activity if is_given else None), replace(raw, events=events[is_true]))
    )
    return corrected / right - 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(100, 105), metavar=("FIRST", "LAST"))
    (first, last), targets = parser.parse_args().seeds, Targets()
    warnings.simplefilter("ignore", mt.MultitofWarning)
    for kind, is_given in ((hot_organ, False), (hot_organ, True), (cut_organ, False), (soft_blob, False)):
        errors = np.array([error(kind, seed, is_given) for seed in range(first, last + 1)])
        name, sizes = kind.__name__.replace("_", " ") + ", with its image" * is_given, np.abs(errors)
        print(f"{name}: {np.median(sizes):.1%} in the median, from {errors.min():+.0%} to {errors.max():+.0%}")
        if is_given or kind is not hot_organ:
            targets.check(f"{name}: scans of {len(errors)} that are off by over 15 %", (sizes > 0.15).sum(), at_most=0)
    targets.finish()
