"""What `correct`, `calibrate` and the automatic check cost at the paper's size, and how good their results are.

The scan has 11.7 M trues from the MNI152 brain, their scatter, and a fifth of randoms.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import PAPER_EVENTS, Targets, hand_back, in_own_process, psnr_curve, real_scan, timed, two_class_scan

import multitof
from multitof.algorithms.estimates import uniform_image
from multitof.algorithms.mlem import MLEM
from multitof.calibration.check import check_quickly
from multitof.forward.build import forward_model
from multitof.simulation import brain_phantom, simulate

ALGORITHMS = ("mix-mlem", "decomp-mlem", "admm")


def guessed(scan):
    return replace(scan, classes=[multitof.TimingClass(multitof.GaussianKernel(700))] * len(scan.classes))


def cdf_errors(fitted, true):
    places_mm = np.linspace(-300, 300, 6001)
    return [np.abs(a.kernel.cdf(places_mm) - b.kernel.cdf(places_mm)).max() for a, b in zip(fitted, true, strict=True)]


def first(scan, events):
    return replace(scan, events=scan.events[:events], delayeds=scan.delayeds[: events // 5])


def correct(path):
    """It has a process to itself, for its peak memory. A first run on a few events compiles it."""
    multitof.correct(first(scan := multitof.load(path), 100_000))
    seconds, corrected = timed(lambda: multitof.correct(scan))
    true_share = 1 - PAPER_EVENTS / (len(scan.events) - len(scan.delayeds))
    hand_back(seconds=seconds, found=corrected.corrections.scatter_share, true=true_share)


def at_the_papers_size(targets, path, phantom):
    raw, found = multitof.load(path), in_own_process(__file__, path)
    # The unit is an iteration on the trues alone, which is the paper's size.
    problem = forward_model(trues := two_class_scan(phantom, PAPER_EVENTS)).problem(trues.grid)
    iteration_s, _ = timed(MLEM(problem.terms, uniform_image(problem.terms)).step, 3)
    print(f"one MLEM iteration: {iteration_s:.2f} s")
    print(f"scatter's share: {found['found']:.3f} found, {found['true']:.3f} simulated")
    targets.check(f"correct ({found['seconds']:.1f} s) in iterations", found["seconds"] / iteration_s, at_most=25)
    targets.check("  its peak memory in GB", found["peak_gb"], at_most=2)
    multitof.calibrate(first(raw, 1_000_000))
    seconds, fitted = timed(lambda: multitof.calibrate(guessed(raw)))
    targets.check(f"calibrate ({seconds:.1f} s) in iterations", seconds / iteration_s, at_most=40)
    print("  its CDFs' errors:", np.round(cdf_errors(fitted.classes, raw.classes), 3))
    corrected = multitof.correct(raw)
    for name, scan in (("trues", trues), ("corrected", corrected)):
        seconds, _ = timed(lambda scan=scan: check_quickly(forward_model(scan)), 3)
        targets.check(f"automatic check, {name} ({seconds:.2f} s) in iterations", seconds / iteration_s, at_most=2)
    best = {}
    for name, scan in (("trues alone", trues), ("uncorrected", replace(raw, delayeds=None)), ("corrected", corrected)):
        curves = [psnr_curve(scan, phantom, algorithm, check=False) for algorithm in ALGORITHMS]
        best[name] = max(curves[-1])
        print(
            f"best PSNR, {name}:",
            *(f"{a} {max(c):.2f} ({np.argmax(c) + 1})" for a, c in zip(ALGORITHMS, curves, strict=True)),
        )
    with_fitted = max(psnr_curve(multitof.correct(fitted), phantom, "admm", check=False))
    targets.check("ADMM's loss in dB with fitted kernels", best["corrected"] - with_fitted, at_most=0.1)


def with_offsets(targets, phantom):
    layout = multitof.ModuleLayout(190, 24, (16, 16), (3.1, 3.1), (3.0, 3.0), (3.1,), 5)
    offsets_ps = np.random.default_rng(0).normal(0, 100, 12_288)
    for name, classes in (
        ("70 and 400 ps", two_class_scan(phantom, 1).classes),
        ("bgo", multitof.load_classes("bgo")[0]),
    ):
        true = [replace(item, crystal_offsets_ps=offsets_ps) for item in classes]
        scan = simulate(phantom, multitof.Scanner.from_layout(layout), true, events=3_000_000)
        seconds, fitted = timed(lambda scan=scan: multitof.calibrate(guessed(scan), offsets=True).classes)
        print(f"offsets, {name}: {seconds:.0f} s, {np.std(fitted[0].crystal_offsets_ps - offsets_ps):.0f} ps RMS left")
        targets.check("  greatest error of a CDF", max(cdf_errors(fitted, true)), at_most=0.07)


def main():
    targets, phantom = Targets(), brain_phantom(anatomy="mni152")
    with tempfile.TemporaryDirectory() as folder:
        multitof.save(path := Path(folder, "raw.h5"), real_scan(phantom, PAPER_EVENTS))
        at_the_papers_size(targets, path, phantom)
    with_offsets(targets, phantom)
    targets.finish()


if __name__ == "__main__":
    correct(sys.argv[1]) if sys.argv[1:] else main()
