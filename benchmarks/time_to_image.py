"""The whole default command at the paper's size, beside our own MLEM iteration and beside YRT-PET's OSEM.

YRTPET_RECONSTRUCT names that program. It takes one kernel, so there both get a scan whose events all have 400 ps.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import PAPER_EVENTS, Targets, run_command, timed, two_class_scan
from long.peers import YrtPet

import multitof
from multitof.algorithms.estimates import uniform_image
from multitof.algorithms.mlem import MLEM
from multitof.forward.build import forward_model
from multitof.simulation import brain_phantom, simulate

TURNS = 3


def reconstruct(folder, *flags):
    arguments = "reconstruct", Path(folder, "scan.h5"), "--out", Path(folder, "image.nii.gz"), *flags
    return run_command(*arguments, MULTITOF_CACHE=folder)


def with_new_maps(folder, scan, targets):
    """Each turn has a sensitivity image to compute. The command and an MLEM iteration take turns."""
    terms, attenuation = forward_model(scan).problem(scan.grid).terms, scan.attenuation_per_mm
    solver, turns = MLEM(terms, uniform_image(terms)), []
    for turn in range(1 + TURNS):  # The first compiles whatever has not been.
        new_map = replace(attenuation, values=attenuation.values * (1 + turn / 1000))
        multitof.save(Path(folder, "scan.h5"), replace(scan, attenuation_per_mm=new_map))
        turns.append((*reconstruct(folder), timed(solver.step, 3)[0]))
    seconds, peak_gb, iteration_s = np.median(turns[1:], axis=0)
    title = f"the default with a new map, {seconds:.1f} s, in MLEM iterations of {iteration_s:.2f} s"
    targets.check(title, seconds / iteration_s, at_most=20)
    targets.check("  peak memory in GB", peak_gb, at_most=0.81)
    for name, flags in (("the default", ()), ("self-tuned", ("--self-tune",))):
        print("{}, with the sensitivity at hand: {:.1f} s, {:.2f} GB".format(name, *reconstruct(folder, *flags)))


def against_yrt_pet(folder, phantom, targets):
    kernel = multitof.GaussianKernel(400)
    scan = simulate(phantom, multitof.load_scanner("brain"), [multitof.TimingClass(kernel, 1.0)], events=PAPER_EVENTS)
    multitof.save(Path(folder, "scan.h5"), scan)
    reconstruct(folder, "--iterations", "1")  # It leaves the sensitivity in the cache.
    theirs_s = YrtPet(folder, scan.scanner, scan.grid, scan.events, kernel).osem_seconds(2, 8)
    same_s = np.median([reconstruct(folder, "--iterations", "2", "--subsets", "8")[0] for _ in range(TURNS)])
    print(f"OSEM, 2 iterations of 8 subsets: YRT-PET {theirs_s:.1f} s, multitof {same_s:.1f} s")
    ours_s = np.median([reconstruct(folder)[0] for _ in range(TURNS)])
    targets.check(f"  the default, {ours_s:.1f} s, speed-up", theirs_s / ours_s, at_least=5)


def main(folder):
    targets, phantom = Targets(), brain_phantom(anatomy="mni152")
    with_new_maps(folder, two_class_scan(phantom, PAPER_EVENTS), targets)
    if "YRTPET_RECONSTRUCT" in os.environ:
        against_yrt_pet(folder, phantom, targets)
    else:
        print("YRT-PET was not timed, since YRTPET_RECONSTRUCT is not set")
    targets.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
