"""One MLEM iteration beside YRT-PET and CASToR, on the same events and threads.

Given a folder for its scan, it runs `long` too.
"""

import sys
import tempfile

import numba
import numpy as np
from common import Targets, timed
from long import scene
from long.peers import Castor, YrtPet

import multitof
from multitof.geometry.resample import gaussian_filter
from multitof.simulation import brain_phantom, simulate

TARGETS = {400: 20, 70: 15}
BRAIN_EVENTS, LONG_EVENTS, COMPARED_EVENTS = 2_000_000, 10_000_000, 300_000


def compare(name, scan, events, kernel, targets):
    grid, ones = scan.grid, np.ones(scan.grid.shape, np.float32)
    projector, seconds = multitof.ListModeProjector(grid, events, kernel), {"multitof": []}
    few, blur = events[:COMPARED_EVENTS], gaussian_filter(grid, 3 * grid.voxel_size[2])
    ours = blur(multitof.ListModeProjector(grid, few, kernel).em_backprojection(ones))
    print(f"{name}, {len(events):,} events at {kernel.fwhm_ps:g} ps")
    for kind in (YrtPet, Castor):
        with tempfile.TemporaryDirectory() as folder:
            theirs = blur(kind(folder, scan.scanner, grid, few, kernel).backprojection().astype(np.float32))
            difference = np.linalg.norm(theirs / theirs.sum() * ours.sum() - ours) / np.linalg.norm(ours)
            targets.check(f"  {kind.name}'s difference in %, smoothed", 100 * difference, at_most=2)
            seconds[kind.name] = [kind(folder, scan.scanner, grid, events, kernel).pass_seconds()]
        # Ours is timed after each, so that a drift in the machine's speed reaches both.
        seconds["multitof"].append(timed(lambda: ones * projector.em_backprojection(ones) / ones, 3)[0])
    print("  " + ", ".join(f"{who} {min(each):.3g} s" for who, each in seconds.items()))
    ours_s = min(seconds.pop("multitof"))
    targets.check("  speed-up on the faster", min(seconds.values())[0] / ours_s, at_least=TARGETS[kernel.fwhm_ps])


def main(folder=None):
    print(f"{numba.get_num_threads()} threads")
    targets, long = Targets(), folder and multitof.load(scene.scan_file(folder))
    for label, kernel in enumerate(map(multitof.GaussianKernel, sorted(TARGETS))):
        alone = [multitof.TimingClass(kernel, 1.0)]
        brain = simulate(brain_phantom(), multitof.load_scanner("brain"), alone, events=BRAIN_EVENTS)
        compare("brain", brain, brain.events, kernel, targets)
        if long:
            events = long.events[: round(LONG_EVENTS / long.classes[label].fraction)]
            compare("long", long, events[events.label == label], kernel, targets)
    targets.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
