"""The default and self-tuned images, `correct`, `check` and `calibrate` on whole scans that are drawn from seeds.

docs/results.md reports on the default seeds. Constants are settled on lower ones. To try a release, draw the scans
first, and then run with its `src` on PYTHONPATH and the same `--scans`.
"""

import argparse
import json
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from common import Targets
from trial.parts import PARTS
from trial.report import REPORTS
from trial.store import case_of

import multitof

ON_REQUEST = ("rule", "fine_point", "tolerances", "scatter", "scatter_departed", "scatter_absent")


def run(seed, options):
    """By part. A record that is on disk already is kept, so a trial can go on where it was stopped."""
    warnings.simplefilter("ignore", multitof.MultitofWarning)
    case, records = case_of(seed, options.scans), {}
    for name in options.parts:
        if not (path := options.records / f"{seed}_{name}.json").exists():
            began = time.perf_counter()
            try:
                record = PARTS[name](case)
            except multitof.InputError as error:
                record = {"refused": str(error)}
            path.write_text(json.dumps(record | {"seconds": time.perf_counter() - began, "about": case.about}))
        records[name] = json.loads(path.read_text())
    return records


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(9040, 9079), metavar=("FIRST", "LAST"))
    parser.add_argument("--parts", nargs="*", choices=list(PARTS), default=[n for n in PARTS if n not in ON_REQUEST])
    parser.add_argument("--scans", type=Path, default=scratch, help="a folder that keeps the drawn scans")
    parser.add_argument("--records", type=Path, default=scratch, help="a folder that keeps each seed's results")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options, targets = parser.parse_args(), Targets()
    for folder in (options.scans, options.records):
        folder.mkdir(parents=True, exist_ok=True)
    os.environ |= dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    seeds = range(options.seeds[0], options.seeds[1] + 1)
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        results = dict(zip(seeds, pool.map(partial(run, options=options), seeds), strict=True))
    for name in options.parts:
        done = {seed: records[name] for seed, records in results.items() if "refused" not in records[name]}
        seconds = sum(records[name]["seconds"] for records in results.values())
        print(f"\n{name}: {len(seeds) - len(done)} of {len(seeds)} scans refused, {seconds:.0f} s")
        if done:
            REPORTS[name](targets, done)
    targets.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
