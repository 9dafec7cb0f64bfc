"""What `correct`, `calibrate` and the automatic check cost at the paper's size, and how good their results are."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from common import PAPER_EVENTS, Targets, hand_back, in_own_process, real_scan, timed

import multitof
from multitof.algorithms.estimates import uniform_image
from multitof.algorithms.mlem import MLEM
from multitof.likelihood.build import build_problem
from multitof.simulation import brain_phantom


def measure(stage, path):
    """Each stage first runs on a few events, which compiles it."""
    if stage == "simulate":
        multitof.save(path, real_scan(brain_phantom(anatomy="mni152"), PAPER_EVENTS))
        return hand_back()
    scan = multitof.load(path)
    few = replace(scan, events=scan.events[:100_000], delayeds=scan.delayeds[:20_000])
    if stage == "iteration":
        problem = build_problem(multitof.correct(scan))
        return hand_back(seconds=timed(MLEM(problem.terms, uniform_image(problem.terms)).step, 3)[0])
    multitof.correct(few)
    seconds, corrected = timed(lambda: multitof.correct(scan))
    true_share = 1 - PAPER_EVENTS / (len(scan.events) - len(scan.delayeds))
    return hand_back(seconds=seconds, found=corrected.corrections.scatter_share, true=true_share)


def main():
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        in_own_process(__file__, "simulate", path := Path(folder, "raw.h5"))
        iteration, correct = (in_own_process(__file__, stage, path) for stage in ("iteration", "correct"))
    print(f"one MLEM iteration: {iteration['seconds']:.2f} s")
    print(f"scatter share: {correct['found']:.3f} found, {correct['true']:.3f} simulated")
    targets.check(
        f"correct ({correct['seconds']:.1f} s) in iterations", correct["seconds"] / iteration["seconds"], at_most=40
    )
    targets.check("  its peak memory in GB", correct["peak_gb"], at_most=2)
    targets.finish()


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
