"""Each algorithm's best PSNR on BrainWeb and the IQ phantom: python benchmarks/anatomies.py BRAINWEB_LABELS"""

import sys

from common import PAPER_EVENTS, Targets, psnr_curve, two_class_scan

import multitof
from multitof.evaluation import psnr
from multitof.simulation import brain_phantom, iq_phantom


def main():
    targets, brain = Targets(), brain_phantom(anatomy=sys.argv[1])
    cases = [("BrainWeb", brain, PAPER_EVENTS, alpha) for alpha in (0.1, 0.25, 0.5, 0.75)]
    for name, phantom, events, alpha in [*cases, ("IQ", iq_phantom(), 9.8e6, 0.1)]:
        scan = two_class_scan(phantom, events, alpha)
        curves = {
            method: psnr_curve(scan, phantom, method, check=False) for method in ("mix-mlem", "decomp-mlem", "admm")
        }
        stopped, tuned = (multitof.reconstruct(scan, self_tune=tune, check=False).image for tune in (False, True))
        stopped_db, tuned_db = (psnr(x, phantom.activity.values, phantom.regions["inside"]) for x in (stopped, tuned))
        best = [f"{method} {max(curve):.2f} ({curve.index(max(curve)) + 1})" for method, curve in curves.items()]
        print(f"{name}, α = {alpha}: {', '.join(best)}, automatic {stopped_db:.2f}, self-tuned {tuned_db:.2f}")
        targets.check("  loss of automatic stopping in dB", max(curves["admm"]) - stopped_db, at_most=0.15)
    targets.finish()


if __name__ == "__main__":
    main()
