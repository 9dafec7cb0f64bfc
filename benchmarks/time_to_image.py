"""The whole command at the paper's size, for a new attenuation map, beside one MLEM iteration of parallelproj 1.10."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from common import PAPER_EVENTS, Targets, run_command, timed, two_class_scan
from projector import parallelproj_pass

import multitof
from multitof.simulation import brain_phantom

RUNS = (("default, empty cache", []), ("default, known scanner", []), ("self-tuned, known scanner", ["--self-tune"]))


def main():
    targets, phantom = Targets(), brain_phantom(anatomy="mni152")
    scan, peer_s = two_class_scan(phantom, PAPER_EVENTS), 0.0
    for label, item in enumerate(scan.classes):
        events = scan.events[scan.events.label == label]
        em_pass = parallelproj_pass(scan.grid, events, item.kernel, item.kernel.sigma_mm / 4)
        peer_s += timed(partial(em_pass, phantom.activity.values + 0.1))[0]
    print(f"one parallelproj iteration: {peer_s:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        path, attenuation = Path(folder, "scan.h5"), scan.attenuation_per_mm
        for number, (name, flags) in enumerate(RUNS):
            new_map = replace(attenuation, values=attenuation.values * (1 + number / 1000))
            multitof.save(path, replace(scan, attenuation_per_mm=new_map))
            arguments = ["reconstruct", path, "--out", Path(folder, "image.nii.gz"), *flags]
            seconds, peak_gb = run_command(*arguments, MULTITOF_CACHE=folder)
            targets.check(f"{name}, {seconds:.0f} s, in parallelproj iterations", seconds / peer_s, at_most=1.5)
            targets.check("  peak memory in GB", peak_gb, at_most=0.9)
    targets.finish()


if __name__ == "__main__":
    main()
