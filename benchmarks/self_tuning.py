"""The self-tuned image beside decomp MLEM whose iteration and filter are picked with the truth.

python benchmarks/self_tuning.py BRAINWEB_LABELS
"""

import sys

import numpy as np
from common import PAPER_EVENTS, Targets, best_filtered_mlem, iq_with_lesions, timed, two_class_scan

import multitof
from multitof.evaluation import psnr, tumour_ratio
from multitof.geometry.resample import gaussian_filter
from multitof.simulation import brain_phantom

WIDTHS_MM = (0, 3, 3.5, 4, 4.5, 5, 6, 7, 8)


def compare(name, phantom, events, targets):
    """Returns the gain in dB, the self-tuned image and the baseline."""

    def score(image):
        return psnr(image, phantom.activity.values, phantom.regions["inside"])

    scan = two_class_scan(phantom, events)
    baseline = best_filtered_mlem(scan, score, WIDTHS_MM)
    seconds, tuned = timed(lambda: multitof.reconstruct(scan, self_tune=True).image)
    print(f"{name}, {events / 1e6:g} M: {score(tuned):.2f} dB in {seconds:.0f} s; baseline {score(baseline):.2f} dB")
    targets.check("  gain in dB", gain_db := score(tuned) - score(baseline), at_least=0)
    return gain_db, tuned, baseline


def main():
    targets, gains_db = Targets(), []
    for name, anatomy in (("MNI152", "mni152"), ("BrainWeb", sys.argv[1])):
        brain = brain_phantom(anatomy=anatomy)
        tumours = [mask for region, mask in brain.regions.items() if region.startswith("tumour")]
        for events in (2e6, PAPER_EVENTS):
            gain_db, *images = compare(name, brain, events, targets)
            tuned, baseline = (tumour_ratio(image, brain.activity.values, tumours) for image in images)
            targets.check("  tumour ratio in %", tuned, at_least=baseline)
            gains_db.append(gain_db)

    phantom, lesion = iq_with_lesions()
    gain_db, tuned, baseline = compare("IQ with four 8 mm lesions of 2:1", phantom, PAPER_EVENTS, targets)
    truth, sphere = phantom.activity.values, phantom.regions["sphere_22"]
    targets.check("  share of the 22 mm sphere", tuned[sphere].mean() / truth[sphere].mean(), at_least=0.85)
    targets.check("  contrast of the lesions", tuned[lesion].mean() - 1, at_least=baseline[lesion].mean() - 1)
    plain = phantom.regions["core"] & (np.abs(gaussian_filter(phantom.activity.grid, 10)(truth) - 1) < 1e-3)
    targets.check("  brightest voxel of the plain background", tuned[plain].max(), at_most=baseline[plain].max())
    targets.check("  its standard deviation", tuned[plain].std(), at_most=baseline[plain].std())
    blobs = [np.count_nonzero(image[plain] > 1.2) for image in (tuned, baseline)]
    targets.check("  its voxels above 1.2", blobs[0], at_most=blobs[1])
    targets.check("mean gain in dB", np.mean([*gains_db, gain_db]), at_least=0.5)
    targets.finish()


if __name__ == "__main__":
    main()
