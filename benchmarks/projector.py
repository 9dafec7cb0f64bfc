"""One EM pass beside parallelproj 1.10, on 2 M brain events and the paper's grid, with equal threads."""

import os
from importlib.metadata import version

import numba
import numpy as np
from common import Targets, timed

import multitof
from multitof.simulation import brain_phantom, simulate

os.environ["OMP_NUM_THREADS"] = str(numba.config.NUMBA_NUM_THREADS)
import parallelproj

EVENTS = 2_000_000
TARGETS = {400: 45, 70: 30}
# parallelproj's default. Our kernels reach 3.5 sigmas, so it does less work than we do.
ITS_SIGMAS = 3.0


def parallelproj_pass(grid, events, kernel, bin_mm):
    lines = [np.ascontiguousarray(points[:, ::-1]) for points in (events.start, events.end)]
    voxels = (np.float32(grid.first_voxel_mm[::-1]), np.float32(grid.voxel_size))
    tof = (
        bin_mm,
        np.float32([kernel.sigma_mm]),
        np.float32([0]),
        ITS_SIGMAS,
        np.rint(events.tof_mm / bin_mm).astype(np.int16),
    )

    def em_pass(image):
        forward = parallelproj.joseph3d_fwd_tof_lm(*lines, image, *voxels, *tof)
        ratio = np.divide(1, forward, out=np.zeros_like(forward), where=forward > 0)
        return parallelproj.joseph3d_back_tof_lm(*lines, grid.shape, *voxels, ratio, *tof)

    return em_pass


def compare(phantom, fwhm_ps, targets):
    grid, image, kernel = (
        phantom.activity.grid,
        phantom.activity.values + np.float32(0.1),
        multitof.GaussianKernel(fwhm_ps),
    )
    bin_mm = kernel.sigma_mm / 4
    timing = multitof.TimingClass(kernel, 1.0, tof_bin_mm=bin_mm)
    events = simulate(phantom, multitof.load_scanner("brain"), [timing], events=EVENTS).events
    set_up_s, projector = timed(lambda: multitof.ListModeProjector(grid, events, kernel, tof_bin_mm=bin_mm), 3)
    em_pass = parallelproj_pass(grid, events, kernel, bin_mm)
    # The two take turns, so that a drift in the machine's speed reaches both.
    turns = [(timed(lambda: projector.em_backprojection(image), 3), timed(lambda: em_pass(image))) for _ in range(3)]
    ours_s, theirs_s = (min(turn[side][0] for turn in turns) for side in (0, 1))
    (_, ours), (_, theirs) = turns[0]
    print(f"{fwhm_ps} ps: multitof {ours_s:.3f} s after {set_up_s:.3f} s of set-up, parallelproj {theirs_s:.2f} s")
    targets.check("  speed-up", theirs_s / ours_s, at_least=TARGETS[fwhm_ps])
    targets.check("  difference in %", 100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs), at_most=1)


if __name__ == "__main__":
    print(f"{numba.get_num_threads()} threads, parallelproj {version('parallelproj')}")
    targets, phantom = Targets(), brain_phantom()
    for fwhm_ps in TARGETS:
        compare(phantom, fwhm_ps, targets)
    targets.finish()
