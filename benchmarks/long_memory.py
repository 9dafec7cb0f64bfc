"""The default reconstruction of 100 M events on `long`: in memory, under a cap, and on two workers.

It takes a folder for its scans, and about 8 GB of memory.
"""

import sys
from pathlib import Path

import numpy as np
from common import Targets, run_command
from long import scene

import multitof
from multitof.projectors.sensitivity import sensitivity_image

CAP_GB, FEWER_EVENTS = 1.5, 10_000_000


def main(folder):
    targets, out = Targets(), Path(folder, "image.nii")
    few, whole = (scene.scan_file(folder, events) for events in (FEWER_EVENTS, scene.EVENTS))
    scan = multitof.load(few)
    sensitivity_image(scan.scanner, scan.grid, scan.attenuation_per_mm)  # So that no run below computes it.

    def run(path, *flags):
        seconds, peak_gb = run_command("reconstruct", path, "--out", out, *flags)
        print(path.name, *flags, f"{seconds:.0f} s, {peak_gb:.2f} GB", flush=True)
        return seconds, peak_gb, multitof.load_image(out).values

    def compare(seconds, _, image):
        targets.check("  time over that in memory", seconds / free_s, at_most=1.5)
        targets.check("  difference in %", 100 * np.linalg.norm(image - free) / np.linalg.norm(free), at_most=0.1)

    free_s, _, free = run(whole)
    compare(*(capped := run(whole, "--memory", f"{CAP_GB}GB")))
    targets.check("  peak memory in GB", capped[1], at_most=CAP_GB)
    fewer = run(few, "--memory", f"{CAP_GB}GB")
    targets.check("  growth of time to ten times the events", capped[0] / fewer[0], at_most=10)
    targets.check("  growth of memory", capped[1] / fewer[1], at_most=1.02)
    compare(*run(whole, "--workers", 2))
    targets.finish()


if __name__ == "__main__":
    main(sys.argv[1])
