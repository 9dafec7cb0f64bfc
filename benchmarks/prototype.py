"""From raw scans of an uneven detector to frames in Bq/ml: how right they are, and what each step costs.

The detector is normalised on a cylinder. Then a torso of C-11 is scanned, whose liver doubles halfway.
"""

import argparse
import os
import pickle
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import PAPER_EVENTS, Targets, real_scan, timed
from scipy import ndimage
from trial.objects import WATER_PER_MM, Space, torso

import multitof as mt
from multitof.simulation import Phantom, brain_phantom
from multitof.simulation.phantom import ball_share

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.prototype_scenes import joined, stretch, uneven_efficiencies

LAYOUT = mt.ModuleLayout(294, 24, (12, 12), (6.4, 6.4), (6.2, 6.2), (3.2,), 5)
GRID, LONGER = (mt.ImageGrid((planes, 72, 72), (6.4,) * 3) for planes in (25, 45))
CLASSES = [mt.TimingClass(mt.GaussianKernel(ps), share) for ps, share in ((200, 0.25), (550, 0.75))]
METHODS = {"admm": {}, "decomp-mlem": {"iterations": 8, "subsets": 4}}
DURATION_S, FRAMES, TORSO_MM = 1200, "10x120", 200


def detector(seed):
    crystals = LAYOUT.rings * LAYOUT.crystals_per_ring
    dead = np.random.default_rng(seed).choice(crystals, crystals // 200, replace=False)
    made = mt.Scanner.from_layout(LAYOUT, uneven_efficiencies(LAYOUT, seed, dead))
    return replace(made, energy_window_kev=(425, 650), energy_resolution=0.12)


def cylinder_scan(scanner, trues, seed):
    body = ball_share(LONGER, (0, 0, None), 120) * (np.abs(LONGER.axes_mm()[0]) < 100)[:, None, None]
    phantom = Phantom(mt.Image(body, LONGER), mt.Image(WATER_PER_MM * body, LONGER))
    raw, level = stretch(phantom, scanner, CLASSES, trues, (0, DURATION_S), seed)
    return raw, mt.Image(body * level, LONGER)


def torso_scan(scanner, trues, seed):
    """The scan, its regions, and their true Bq/ml in each half. The second half has fewer randoms."""
    z, y, x = np.meshgrid(*LONGER.axes_mm(), indexing="ij")
    drawn = torso(np.random.default_rng(seed), Space(*(mm / TORSO_MM for mm in (x, y, z, 6.4, 80))))
    attenuation, halves, truths = mt.Image(drawn.density * WATER_PER_MM, LONGER), [], []
    for half, activity in enumerate((drawn.activity, drawn.activity * (1 + drawn.regions["liver"]))):
        phantom, times_s = Phantom(mt.Image(activity, LONGER), attenuation), np.add(half, (0, 1)) * DURATION_S / 2
        count = trues / 2
        if half:  # A short run finds the counts that give the first half's Bq/ml.
            count = 10**5 * truths[0][1] / stretch(phantom, scanner, CLASSES, 10**5, times_s)[1]
        raw, level = stretch(phantom, scanner, CLASSES, round(count), times_s, seed + 1 + half, (0.3, 0.24)[half])
        halves.append(raw)
        truths.append((activity, level))
    judged = np.abs(z) < 65
    masks = {name: ndimage.binary_erosion(drawn.regions[name], iterations=2) & judged for name in ("liver", "muscle")}
    means = {name: [activity[mask].mean() * level for activity, level in truths] for name, mask in masks.items()}
    return replace(joined(halves), grid=GRID), {name: mask[10:35] for name, mask in masks.items()}, means


def kept(path, make):
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def accuracy(targets, options):
    true, seed, trues = detector(options.seed), options.seed, round(options.trues)
    phantom, known = kept(options.scans / f"cylinder_{seed}_{trues}", lambda: cylinder_scan(true, trues, seed))
    raw, masks, means = kept(options.scans / f"torso_{seed}_{trues}", lambda: torso_scan(true, trues, seed))
    for name, change in (("delayeds", {}), ("the prompts", {"delayeds": None})):
        scanner, live = mt.normalise(replace(phantom, **change), known), true.efficiencies[:, 0] > 0
        found = scanner.efficiencies[live, 0] * np.sqrt(scanner.absolute_scale) / true.efficiencies[live, 0]
        print(f"randoms from {name}; efficiencies over the true ones: {found.mean():.3f} ± {found.std():.3f}")
        print(f"  {np.sum(scanner.efficiencies[~live] == 0)} of {np.sum(~live)} dead, and {np.sum(found == 0)} falsely")
        print("  geometric factors:", scanner.radial_factors, scanner.oblique_factors)
        corrected = mt.correct(replace(raw, scanner=scanner, **change))
        for algorithm, settings in METHODS.items():
            result = mt.reconstruct(corrected, algorithm, units="Bq/ml", frames=FRAMES, **settings)
            for region, mask in masks.items():
                errors = result.image[:, mask].mean(axis=1) / np.repeat(means[region], 5) - 1
                print(f"  {algorithm} ({result.iterations}), {region}:", *(f"{error:+.1%}" for error in errors))
                targets.check("    worst", np.abs(errors).max(), at_most=0.05)


def speed(targets, _):
    """At the paper's size. Each image starts without a cached sensitivity."""
    phantom, rng = brain_phantom(anatomy="mni152"), np.random.default_rng(0)
    raw = real_scan(phantom, PAPER_EVENTS)
    raw = replace(raw, events=raw.events.replace(time_s=np.sort(rng.uniform(0, DURATION_S, len(raw.events)))))
    few = replace(raw, events=raw.events[::20], delayeds=raw.delayeds[::20])
    compiled = mt.correct(replace(few, scanner=mt.normalise(few, phantom.activity)))
    mt.reconstruct(compiled, iterations=1, frames="2x600", grid=mt.ImageGrid((4, 8, 8), (30, 30, 30)))
    normalise_s, _ = timed(lambda: mt.normalise(raw, phantom.activity))
    correct_s, corrected = timed(lambda: mt.correct(raw))
    targets.check(
        f"normalise ({normalise_s:.1f} s) over correct ({correct_s:.1f} s)", normalise_s / correct_s, at_most=2
    )

    def to_image_s(**frames):
        with tempfile.TemporaryDirectory() as os.environ["MULTITOF_CACHE"]:
            return correct_s + timed(lambda: mt.reconstruct(corrected, **frames))[0]

    whole_s, frames_s = to_image_s(), to_image_s(frames=FRAMES)
    targets.check(f"ten frames ({frames_s:.0f} s) over the whole scan ({whole_s:.0f} s)", frames_s / whole_s, at_most=3)


def main(scratch):
    parts, parser = {"accuracy": accuracy, "speed": speed}, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=list(parts), default=list(parts))
    parser.add_argument("--trues", type=float, default=4e6, help="of the cylinder, and about those of the torso")
    parser.add_argument("--seed", type=int, default=10, help="the constants were settled on 0")
    parser.add_argument("--scans", type=Path, default=scratch, help="a folder that keeps the simulated scans")
    options, targets = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", mt.MultitofWarning)
    for name in options.parts:
        parts[name](targets, options)
    targets.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
