"""The whole command at the paper's size, for a new attenuation map, beside one MLEM iteration of parallelproj 1.10."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import PAPER_EVENTS, Targets, timed, two_class_scan
from projector import parallelproj_pass

import multitof
from multitof.simulation import brain_phantom


def main():
    targets, phantom = Targets(), brain_phantom(anatomy="mni152")
    scan, peer_s = two_class_scan(phantom, PAPER_EVENTS), 0.0
    for label, item in enumerate(scan.classes):
        events = scan.events[scan.events.label == label]
        em_pass = parallelproj_pass(scan.grid, events, item.kernel, item.kernel.sigma_mm / 4)
        peer_s += timed(partial(em_pass, phantom.activity.values + 0.1))[0]
    print(f"one parallelproj iteration: {peer_s:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        multitof.save(Path(folder, "scan.h5"), scan)
        for name, flags in (("default", []), ("self-tuned", ["--self-tune"])):
            command = [sys.executable, "-m", "multitof", "reconstruct", "scan.h5", "--quiet", *flags]
            empty_cache = os.environ | {"MULTITOF_CACHE": str(Path(folder, name))}
            seconds, _ = timed(partial(subprocess.run, command, cwd=folder, env=empty_cache, check=True))
            targets.check(f"{name}, {seconds:.0f} s, in parallelproj iterations", seconds / peer_s, at_most=1.5)
    targets.finish()


if __name__ == "__main__":
    main()
