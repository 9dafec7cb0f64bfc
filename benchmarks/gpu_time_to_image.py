"""The whole default command on a GPU, from a file of 100 M events on `long`, beside the same command on the CPU.

It takes a folder for the scan.
"""

import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
from common import Targets, run_command
from long import scene

import multitof

LIMIT_S = 20


def main(folder):
    targets, path, images = Targets(), scene.scan_file(folder), {}

    def run(device, cache):
        out = Path(cache, "image.nii.gz")
        seconds, peak_gb = run_command("reconstruct", path, "--device", device, "--out", out, MULTITOF_CACHE=cache)
        images[device] = multitof.load_image(out).values.astype(float)
        print(f"  {device}: {seconds:.1f} s, with {peak_gb:.1f} GB on the host", flush=True)
        return seconds

    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as cache:
        print("A first run, which compiles whatever has not been:")
        run("cuda", first)
        targets.check("Seconds, with the sensitivity to compute", run("cuda", cache), at_most=LIMIT_S)
        targets.check("Seconds, with the sensitivity in the cache", run("cuda", cache), at_most=LIMIT_S)
    with tempfile.TemporaryDirectory() as cache:
        print(f"The CPU's {numba.get_num_threads()} threads, with the sensitivity to compute:")
        run("cpu", cache)
    difference = np.linalg.norm(images["cuda"] - images["cpu"]) / np.linalg.norm(images["cpu"])
    targets.check("The images' difference in %", 100 * difference, at_most=0.1)
    targets.finish()


if __name__ == "__main__":
    main(sys.argv[1])
