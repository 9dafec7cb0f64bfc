"""The cost of each stage at the paper's size, in MLEM iterations, and at ten times the events (8 GB of memory)."""

import sys
import tempfile

from common import PAPER_EVENTS, Targets, hand_back, in_own_process, timed, two_class_scan

import multitof
from multitof.algorithms.estimates import uniform_image
from multitof.algorithms.mlem import MLEM
from multitof.forward.build import forward_model
from multitof.projectors.sensitivity import sensitivity_image
from multitof.simulation import brain_phantom


def measure(events):
    phantom = brain_phantom()
    warm_up = two_class_scan(phantom, 1000)
    multitof.reconstruct(warm_up, iterations=1, grid=multitof.ImageGrid((1, 2, 2), (99, 99, 99)))
    simulation_s, scan = timed(lambda: two_class_scan(phantom, events))
    sensitivity_s, _ = timed(lambda: sensitivity_image(scan.scanner, scan.grid, scan.attenuation_per_mm))
    preparation_s, problem = timed(lambda: forward_model(scan).problem(scan.grid))
    iteration_s, _ = timed(MLEM(problem.terms, uniform_image(problem.terms)).step, 3)
    del problem
    # The run that needs most memory: ADMM with subsets and held-out counts.
    whole_s = (
        timed(lambda: multitof.reconstruct(scan, "admm", "least-error", subsets=4))[0] if events == PAPER_EVENTS else 0
    )
    hand_back(
        simulation=simulation_s,
        sensitivity=sensitivity_s,
        preparation=preparation_s,
        iteration=iteration_s,
        whole=whole_s,
    )


def main():
    targets = Targets()
    with tempfile.TemporaryDirectory() as cache:
        paper, tenfold = (in_own_process(__file__, scale * PAPER_EVENTS, MULTITOF_CACHE=cache) for scale in (1, 10))
    print(f"one MLEM iteration: {paper['iteration']:.2f} s; least-error ADMM, 4 subsets: {paper['whole']:.0f} s")
    for stage, limit in (("preparation", 3), ("simulation", 20), ("sensitivity", 20)):
        targets.check(f"{stage} ({paper[stage]:.1f} s) in iterations", paper[stage] / paper["iteration"], at_most=limit)
    targets.check("peak memory in GB", paper["peak_gb"], at_most=1.5)
    totals_s = [run["simulation"] + run["preparation"] + 20 * run["iteration"] for run in (paper, tenfold)]
    print(
        "at ten times the events:",
        ", ".join(f"{s} × {tenfold[s] / paper[s]:.1f}" for s in ("simulation", "preparation", "iteration")),
    )
    targets.check("  growth of simulation, preparation and 20 iterations", totals_s[1] / totals_s[0], at_most=10)
    targets.check("  growth of peak memory", tenfold["peak_gb"] / paper["peak_gb"], at_most=10)
    targets.finish()


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
