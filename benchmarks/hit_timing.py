"""Timing from features: python benchmarks/hit_timing.py [accuracy] [gain] [speed] [SEED]."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import Targets, timed
from scipy.ndimage import gaussian_filter

import multitof
from multitof.algorithms.mlem import MLEM
from multitof.calibration.worth import ONE_KERNEL, KernelRows, worth_table
from multitof.forward.build import forward_model
from multitof.simulation import Phantom, brain_phantom, simulate
from multitof.simulation.phantom import ball_share

sys.path.append(str(Path(__file__).parents[1]))
from tests.hit_scenes import LAWS, misses, raw_scan

SMALL = replace(multitof.load_scanner("small"), energy_window_kev=(425, 650), energy_resolution=0.12)


def accuracy(targets, seed):
    """1 M trues. The brain has scatter and a fifth of randoms, and once crystal offsets too."""
    fine = multitof.ImageGrid((30, 60, 60), (2, 2, 2))
    point = Phantom(multitof.Image(ball_share(fine, (21, -31, 9), 1.2), fine))
    brain = brain_phantom(multitof.ImageGrid((28, 76, 64), (3, 3, 3)))
    real = {"scatter": True, "randoms_fraction": 0.2, "delayeds": True}
    offsets = {"offsets_ps": np.random.default_rng(seed).normal(0, 100, SMALL.crystals)}
    cases = [(name, "point", point, {}, (5, 5)) for name in LAWS]
    cases += [(name, "brain", brain, real, (15, 12)) for name in LAWS]
    cases.append(("rising", "brain with offsets", brain, real | offsets, (15, 12)))
    for number, (name, source, phantom, options, limits) in enumerate(cases):
        scan = raw_scan(LAWS[name], phantom, SMALL, 1_000_000, 100 * seed + number, **options)
        seconds, found = timed(lambda scan=scan, options=options: multitof.calibrate(scan, "offsets_ps" in options))
        shift_ps, width = misses(LAWS[name], found)
        print(f"{source}, {name}: {seconds:.0f} s, uses {found.classes[0].from_features.features}")
        targets.check("  RMS error of the shifts in ps", shift_ps, at_most=limits[0])
        targets.check("  RMS error of the widths in %", 100 * width, at_most=limits[1])
    for source, phantom, options, limits in (("point", point, {}, (5, 5)), ("brain", brain, real, (15, 12))):
        true = simulate(phantom, SMALL, multitof.load_classes("rise_time")[0], events=1_000_000, seed=seed, **options)
        own, found = true.events, multitof.calibrate(true).events
        print(f"{source}, the template")
        shift_ps, width = (
            np.sqrt(np.mean(each**2)) for each in (found.shift_ps - own.shift_ps, found.fwhm_ps / own.fwhm_ps - 1)
        )
        targets.check("  RMS error of the shifts in ps", shift_ps, at_most=limits[0])
        targets.check("  RMS error of the widths in %", 100 * width, at_most=limits[1])


def gain(targets, seed, scans=10):
    """In the middle of a cylinder 220 mm wide, near convergence, under one filter."""
    grid, classes = multitof.ImageGrid((1, 48, 48), (10, 5, 5), (0, 0, 22.5)), multitof.load_classes("rise_time")[0]
    cylinder = Phantom(multitof.Image(ball_share(grid, (0, 0, None), 110), grid))
    is_central, images = ball_share(grid, (0, 0, None), 70) > 0.5, {"single": [], "all": []}
    for number in range(scans):
        scan = simulate(cylinder, SMALL, classes, events=200_000, seed=100 * seed + number)
        for timing, own in images.items():
            image = multitof.reconstruct(scan, "decomp-mlem", 150, timing=timing, check=False).image
            own.append(gaussian_filter(image, (0, 1, 1))[is_central])

    def measured(kept):
        return np.divide(*(np.var(np.array(own)[kept], axis=0).mean() for own in images.values()))

    without_each = [measured(np.arange(scans) != left_out) for left_out in range(scans)]
    error, worth = (
        np.std(without_each) * np.sqrt(scans - 1),
        worth_table(KernelRows.of_events(classes, scan.events[:30_000]), {}),
    )
    predicted = worth[ONE_KERNEL] / worth["each event's own"]
    print(f"gain in variance: predicted {predicted:.3f}, measured {measured(slice(None)):.3f} ± {error:.3f}")
    targets.check("  their difference in standard errors", abs(measured(slice(None)) - predicted) / error, at_most=2)


def speed(targets, seed):
    """4 M events on the paper's grid. All three scans have a mean FWHM of 300 ps."""
    two = [multitof.TimingClass(multitof.GaussianKernel(fwhm_ps), 0.5) for fwhm_ps in (200, 400)]
    scan = simulate(brain_phantom(), multitof.load_scanner("brain"), two, events=4_000_000, seed=seed)
    rng, count = np.random.default_rng(seed), len(scan.events)
    many = [multitof.TimingClass(multitof.GaussianKernel(w, w / 10 - 30), 1 / 128) for w in np.linspace(100, 500, 128)]
    own = {"label": None, "shift_ps": rng.normal(0, 20, count), "fwhm_ps": rng.uniform(100, 500, count)}
    scans = {
        "two classes": scan,
        "128 classes": replace(scan, events=scan.events.replace(label=rng.integers(128, size=count)), classes=many),
        "a kernel for each event": replace(
            scan, events=scan.events.replace(**own), classes=[replace(two[0], fraction=1)]
        ),
    }
    flat = np.ones(scan.grid.shape, np.float32)
    solvers = {name: MLEM(forward_model(each).problem(scan.grid).terms, flat) for name, each in scans.items()}
    seconds = np.min([[timed(solver.step)[0] for solver in solvers.values()] for _ in range(8)], axis=0)
    print(f"a pass with two classes: {seconds[0]:.3f} s")
    for name, own_s in zip(list(scans)[1:], seconds[1:], strict=True):
        targets.check(f"  with {name}, over that", own_s / seconds[0], at_most=1.3)


if __name__ == "__main__":
    parts, targets = [part for part in (accuracy, gain, speed) if part.__name__ in sys.argv], Targets()
    for part in parts or (accuracy, gain, speed):
        part(targets, int(sys.argv[-1]) if sys.argv[-1].isdigit() else 1)
    targets.finish()
