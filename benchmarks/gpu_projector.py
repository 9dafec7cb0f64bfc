"""One EM pass over 40 M events on a GPU, beside parallelproj 1.10.2's CUDA kernels at their best.

It takes the path of that release's `cuda/src/projector_kernels.cu`. Without it, only our pass is timed.
"""

import itertools
import sys
from functools import partial

import cupy as cp
import numpy as np
from common import Targets, timed
from gpu import peer, scene

import multitof
from multitof.model.stored_events import blocks_of
from multitof.projectors.backend import Backend
from multitof.projectors.profile import TofProfile
from multitof.projectors.ray_engine import Projection, fused_pass

EVENTS, REPEATS = 40_000_000, 7


def median_seconds(work, repeats):
    """After one run that warms up."""

    def to_its_end():
        work()
        cp.cuda.Device().synchronize()

    to_its_end()
    return np.median([timed(to_its_end)[0] for _ in range(repeats)])


def best_of_the_peer(path, events, our_order, kernel, bin_mm):
    """Its fastest order of the events, layout of the image and size of a block."""
    tried = []
    for (name, order), (layout, axes) in itertools.product(
        peer.orders(events, our_order).items(), peer.LAYOUTS.items()
    ):
        run = peer.em_pass(path, events, order, axes, kernel, bin_mm)
        seconds, threads = min((median_seconds(partial(run, n), 1), n) for n in peer.THREADS_PER_BLOCK)
        print(f"  parallelproj, {name}, {layout}, {threads} threads: {1e3 * seconds:.1f} ms")
        tried.append((seconds, threads, order, axes))
    _, threads, order, axes = min(tried, key=lambda each: each[0])
    return partial(peer.em_pass(path, events, order, axes, kernel, bin_mm), threads)


def compare(path, fwhm_ps, targets):
    kernel, image = multitof.GaussianKernel(fwhm_ps), scene.image()
    events = scene.events(EVENTS, kernel, bin_mm := kernel.sigma_mm / 4)
    engine_of = partial(Backend.choose(None, "cuda").engine, scene.GRID, profile=TofProfile(kernel, bin_mm))
    our_order = engine_of(events).order
    # In blocks, as `reconstruct` holds them.
    set_up_s, blocks = timed(lambda: [Projection(engine_of(events[rows]), None) for rows in blocks_of(EVENTS)])
    ours = partial(fused_pass, blocks, image)
    ours_s = median_seconds(ours, REPEATS)
    print(f"{fwhm_ps} ps: multitof {1e3 * ours_s:.1f} ms, after {set_up_s:.2f} s of set-up")
    if path is None:
        print("  parallelproj was not timed, since the file of its kernels was not given")
        return
    theirs = best_of_the_peer(path, events, our_order, kernel, bin_mm)
    theirs_s = median_seconds(theirs, REPEATS)
    targets.check(f"  speed-up on its best, {1e3 * theirs_s:.1f} ms", theirs_s / ours_s, at_least=3)
    difference = cp.sqrt(((ours() - theirs()) ** 2).sum() / (theirs() ** 2).sum())
    targets.check("  difference in %", 100 * float(difference), at_most=1)


if __name__ == "__main__":
    print(f"{cp.cuda.runtime.getDeviceProperties(0)['name'].decode()}, CuPy {cp.__version__}")
    targets = Targets()
    for fwhm_ps in (400, 70):
        compare(sys.argv[1] if sys.argv[1:] else None, fwhm_ps, targets)
    targets.finish()
