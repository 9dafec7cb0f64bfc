"""What the benchmarks share."""

import json
import os
import re
import resource
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import multitof
from multitof.evaluation import psnr
from multitof.geometry.resample import gaussian_filter
from multitof.simulation import iq_phantom, simulate
from multitof.simulation.phantom import ball_share

PAPER_EVENTS = 11_700_000


def two_class_scan(phantom, events, alpha=0.25, scanner=None, seed=7, **options):
    classes = [multitof.TimingClass(multitof.GaussianKernel(w), f) for w, f in ((70, alpha), (400, 1 - alpha))]
    scanner = scanner or multitof.load_scanner("brain")
    return simulate(phantom, scanner, classes, events=round(events), seed=seed, **options)


def real_scan(phantom, events, **options):
    """`events` trues, the scatter that comes with them, and randoms up to a fifth of all, with their delayeds."""
    scanner = replace(multitof.load_scanner("brain"), energy_window_kev=(425, 650), energy_resolution=0.12)
    return two_class_scan(
        phantom, events, scanner=scanner, scatter=True, randoms_fraction=0.2, delayeds=True, **options
    )


def iq_with_lesions():
    """With four lesions of 8 mm and 2:1. Returns the phantom and their mask."""
    activity = (iq := iq_phantom()).activity
    centres_mm = ((0, 0, -40), (-30, -40, 45), (50, 20, -30), (-10, 50, 30))
    lesions = sum(ball_share(activity.grid, centre_mm, 4) for centre_mm in centres_mm)
    return replace(iq, activity=replace(activity, values=activity.values + lesions)), lesions > 0.4


def timed(work, repeats=1):
    """The least time in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


class PastThePeak(Exception):
    pass


def psnr_curve(scan, phantom, algorithm, at_least=1, **options):
    """PSNR by iteration, up to just past its peak."""
    curve = []

    def score(iteration, image):
        curve.append(psnr(image, phantom.activity.values, phantom.regions["inside"]))
        if iteration >= at_least and curve[-1] < max(curve):
            raise PastThePeak

    try:
        multitof.reconstruct(scan, algorithm, 200, callback=score, **options)
    except PastThePeak:
        return curve
    raise RuntimeError("the PSNR has no peak within 200 iterations")


def best_filtered_mlem(scan, score, widths_mm):
    """The image of decomp MLEM, within 200 iterations, whose iteration and Gaussian filter give the highest score."""
    best, filters = {"db": -float("inf")}, [gaussian_filter(scan.grid, width_mm) for width_mm in widths_mm]

    def look(iteration, image):
        for blur in filters:
            if (db := score(filtered := blur(image))) > best["db"]:
                best.update(db=db, image=filtered, iteration=iteration)
        # A wider filter peaks later, and may then overtake.
        if iteration > 1.5 * best["iteration"] + 4:
            raise PastThePeak

    with suppress(PastThePeak):
        multitof.reconstruct(scan, "decomp-mlem", 200, callback=look, check=False)
    return best["image"]


def in_own_process(script, *arguments, **environment):
    """Run a script that ends with `hand_back`, so that its peak memory is its own."""
    command = [sys.executable, script, *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | environment)
    return json.loads(output.stdout.splitlines()[-1])


def run_command(*arguments, **environment):
    """The seconds and the peak memory in GB of `multitof` with these arguments."""
    script = (
        f"import atexit, sys; sys.path.append({str(Path(__file__).parent)!r}); from common import hand_back; "
        "from multitof.cli.main import main; atexit.register(hand_back); main()"
    )
    seconds, run = timed(lambda: in_own_process("-c", script, *arguments, "--quiet", **environment))
    return seconds, run["peak_gb"]


def hand_back(**figures):
    print(json.dumps(figures | {"peak_gb": _peak_bytes() / 1e9}))


def _peak_bytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux's ru_maxrss would carry over the parent's peak.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


class Targets:
    """Prints each figure beside its target, and makes the exit status say whether all were met."""

    def __init__(self):
        self.missed = 0

    def check(self, name, value, *, at_least=-float("inf"), at_most=float("inf")):
        is_met = at_least <= value <= at_most
        self.missed += not is_met
        target = f"≥ {at_least:g}" if at_most == float("inf") else f"≤ {at_most:g}"
        print(f"{name}: {value:.3g} (target {target}{'' if is_met else ', MISSED'})", flush=True)

    def finish(self):
        sys.exit(1 if self.missed else 0)
