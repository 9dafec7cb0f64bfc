"""One MLEM iteration beside YRT-PET and CASToR, on the same events and threads.

Given a folder for its scan, it runs `long` too. `NUMBA_NUM_THREADS` sets the threads of all three.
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
BRAIN_ROUNDS, LONGEST_S = 3, 5


def sustained_seconds(work, duration_s):
    """The mean over this long. A virtual core's speed changes from one second to the next, as it does for the peers."""
    seconds = []
    while sum(seconds) < duration_s:
        seconds.append(timed(work)[0])
    return np.mean(seconds)


def compare(name, scan, events, kernel, rounds, targets):
    grid, ones = scan.grid, np.ones(scan.grid.shape, np.float32)
    projector, speed_ups = multitof.ListModeProjector(grid, events, kernel), []
    few, blur = events[:COMPARED_EVENTS], gaussian_filter(grid, 3 * grid.voxel_size[2])
    ours = blur(multitof.ListModeProjector(grid, few, kernel).em_backprojection(ones))

    def iteration():
        return ones * projector.em_backprojection(ones) / ones

    print(f"{name}, {len(events):,} events at {kernel.fwhm_ps:g} ps")
    for kind in (YrtPet, Castor):
        with tempfile.TemporaryDirectory() as folder:
            theirs = blur(kind(folder, scan.scanner, grid, few, kernel).backprojection().astype(np.float32))
            difference = np.linalg.norm(theirs / theirs.sum() * ours.sum() - ours) / np.linalg.norm(ours)
            targets.check(f"  {kind.name}'s difference in %, smoothed", 100 * difference, at_most=2)
            peer, turns = kind(folder, scan.scanner, grid, events, kernel), []
            for _ in range(rounds):
                turns.append((theirs_s := peer.pass_seconds(), sustained_seconds(iteration, min(theirs_s, LONGEST_S))))
        ratios, (theirs_s, ours_s) = np.divide(*np.transpose(turns)), np.median(turns, axis=0)
        print(f"  {kind.name} {theirs_s:.3g} s, multitof {ours_s:.3g} s; speed-ups {ratios.round(1)}")
        speed_ups.append(np.median(ratios))
    targets.check("  speed-up on the faster", min(speed_ups), at_least=TARGETS[kernel.fwhm_ps])


def main(folder=None):
    print(f"{numba.get_num_threads()} threads")
    targets, long = Targets(), folder and multitof.load(scene.scan_file(folder))
    for label, kernel in enumerate(map(multitof.GaussianKernel, sorted(TARGETS))):
        alone = [multitof.TimingClass(kernel, 1.0)]
        brain = simulate(brain_phantom(), multitof.load_scanner("brain"), alone, events=BRAIN_EVENTS)
        compare("brain", brain, brain.events, kernel, BRAIN_ROUNDS, targets)
        if long:
            events = long.events[: round(LONG_EVENTS / long.classes[label].fraction)]
            compare("long", long, events[events.label == label], kernel, 1, targets)
    targets.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
