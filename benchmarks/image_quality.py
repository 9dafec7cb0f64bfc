"""Image quality on the paper's scanner and grid. Nothing here is timed. Name parts to run only those."""

import sys
from dataclasses import replace
from itertools import pairwise

import numpy as np
from common import PAPER_EVENTS, Targets, psnr_curve, two_class_scan

import multitof
from multitof.evaluation import psnr
from multitof.projectors.sensitivity import sensitivity_image
from multitof.simulation import Phantom, brain_phantom, iq_phantom, simulate
from multitof.simulation.phantom import PAPER_GRID, SOFT_TISSUE_PER_MM, ball_share

THREE = ("mix-mlem", "decomp-mlem", "admm")
targets = Targets()


def best(curve):
    return f"{max(curve):.2f} dB at {1 + np.argmax(curve)}"


def ranking():
    """The three algorithms with default settings, and with ordered subsets."""
    phantom = brain_phantom(anatomy="mni152")
    for events in (2e6, PAPER_EVENTS):
        scan = two_class_scan(phantom, events)
        curves = {algorithm: psnr_curve(scan, phantom, algorithm) for algorithm in THREE}
        print(f"{events:,.0f} events:", ", ".join(f"{name} {best(curve)}" for name, curve in curves.items()))
        targets.check("  least step up the ranking in dB", np.diff([max(c) for c in curves.values()]).min(), at_least=0)
        for algorithm, curve in curves.items():
            passes = (1 + np.argmax(curve)) // 3
            counts = (3, 4) if passes > 1 else (1 + int(np.argmax(curve)),)
            reached = {n: max(psnr_curve(scan, phantom, algorithm, subsets=n)[:passes]) for n in counts}
            subsets = max(reached, key=reached.get)
            case = f"  {algorithm}, at most {passes} passes of {subsets} subsets, loss in dB"
            targets.check(case, max(curve) - reached[subsets], at_most=0.1)


def stopping():
    for name, phantom in (("brain", brain_phantom(anatomy="mni152")), ("iq", iq_phantom())):
        for events, alpha in ((1e6, 0.1), (1e6, 0.75), (3e6, 0.25), (12e6, 0.1), (12e6, 0.75)):
            scan = two_class_scan(phantom, events, alpha)
            for algorithm in THREE if events < 12e6 else ("admm",):
                curve = []

                def score(_, image, curve=curve, phantom=phantom):
                    curve.append(psnr(image, phantom.activity.values, phantom.regions["inside"]))

                result = multitof.reconstruct(scan, algorithm, "least-error", callback=score)
                if np.argmax(curve) == len(curve) - 1:
                    curve = psnr_curve(scan, phantom, algorithm, at_least=result.iterations)
                case = f"{name}, {events:,.0f} events, α {alpha}, {algorithm}"
                outcome = f"stops at {result.iterations}, best {best(curve)}; loss in dB"
                targets.check(f"{case}: {outcome}", max(curve) - curve[result.iterations - 1], at_most=0.15)


def cylinder():
    body = ball_share(PAPER_GRID, (0, 0, None), 100)
    scan = two_class_scan(
        Phantom(multitof.Image(body, PAPER_GRID), multitof.Image(SOFT_TISSUE_PER_MM * body, PAPER_GRID)), 6e6
    )
    discs = [ball_share(PAPER_GRID, (0, 0, None), radius_mm)[0] > 0.5 for radius_mm in (0, 20, 40, 60, 75, 90)]
    for algorithm in THREE:
        image = multitof.reconstruct(scan, algorithm, 10).image
        planes, rings = (image[:, discs[-1]].mean(axis=1), [image[:, b & ~a].mean() for a, b in pairwise(discs)])
        print(f"{algorithm}: mean {planes.mean():.4f}, the two planes at each end {planes[[0, 1, -2, -1]].round(3)}")
        targets.check("  worst other plane or ring in %", 100 * np.abs(np.r_[planes[2:-2], rings] - 1).max(), at_most=3)


def sensitivity():
    scanner, attenuation = multitof.load_scanner("brain"), brain_phantom().attenuation_per_mm
    sampled, full = (sensitivity_image(scanner, PAPER_GRID, attenuation, exact=exact) for exact in (False, True))
    within = ball_share(PAPER_GRID, (0, 0, None), 180) > 0.5
    targets.check(
        "sampled sensitivity, worst voxel within 18 cm in %",
        100 * np.abs(sampled[within] / full[within] - 1).max(),
        at_most=0.5,
    )


def confusion():
    phantom = brain_phantom()
    scan = two_class_scan(phantom, 2e6, confusion=[[0.8, 0.2], [0.2, 0.8]])
    ignored = replace(scan, confusion=None, classes=[replace(item, fraction=None) for item in scan.classes])
    for name, data in (("modelled", scan), ("ignored", ignored)):
        print(f"20 % confusion {name}: {best(psnr_curve(data, phantom, 'admm'))}")


def randoms():
    phantom = brain_phantom()
    regions = [*phantom.regions.values(), phantom.regions["inside"] & (phantom.activity.values < 0.3)]
    clean, noisy = (two_class_scan(phantom, 2e6, randoms_fraction=share) for share in (0, 0.3))
    for algorithm in THREE:
        without, with_randoms = (multitof.reconstruct(scan, algorithm, 15).image for scan in (clean, noisy))
        change = max(abs(with_randoms[region].mean() / without[region].mean() - 1) for region in regions)
        targets.check(f"30 % randoms, {algorithm}, worst change of a region's mean in %", 100 * change, at_most=3)


def shifted_kernel():
    place_mm = np.array([40.5, -61.5, 20.9365])
    point = Phantom(multitof.Image(ball_share(PAPER_GRID, tuple(place_mm), 1), PAPER_GRID))
    shifted, centred = ([multitof.TimingClass(multitof.GaussianKernel(100, shift_ps), 1.0)] for shift_ps in (200, 0))
    scan, errors_mm = simulate(point, multitof.load_scanner("brain"), shifted, events=100_000), []
    for classes in (shifted, centred):
        image = multitof.reconstruct(replace(scan, classes=classes), iterations=20).image
        centre_mm = [np.average(axis, weights=image) for axis in np.meshgrid(*PAPER_GRID.axes_mm(), indexing="ij")]
        errors_mm.append(np.linalg.norm(centre_mm[::-1] - place_mm))
    targets.check("point's error in mm with the shift", errors_mm[0], at_most=0.5)
    targets.check("point's error in mm without it", errors_mm[1], at_least=0.5)


PARTS = (ranking, stopping, cylinder, sensitivity, confusion, randoms, shifted_kernel)

if __name__ == "__main__":
    by_name = {part.__name__: part for part in PARTS}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
    targets.finish()
