"""Hot and cold lesions under the default, OSEM, self-tuning and a guide, in scans that are drawn from seeds.

docs/results.md reports on the default seeds. Constants are settled on lower ones.
"""

import argparse
import json
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import Targets
from trial.lesions import lesions

import multitof

COLUMNS = (("0", "small"), ("2", "small"), ("4", "small"), ("2", "6 mm"), ("2", "20 mm"), ("0", "end"), ("2", "end"))


def run(seed, options):
    """A record that is on disk already is kept, so a trial can go on where it was stopped."""
    warnings.simplefilter("ignore", multitof.MultitofWarning)
    if not (path := options.records / f"{seed}_lesions.json").exists():
        path.write_text(json.dumps(lesions(seed, not options.quick)))
    return json.loads(path.read_text())


def over_osem(records, method, figure):
    return np.array([each["methods"][method][figure] / each["methods"]["OSEM"][figure] for each in records])


def with_interval(ratios):
    """The geometric mean, and its 95 % interval from resampling the scans."""
    logs = np.log(ratios)
    low, high = np.exp(
        np.quantile(np.random.default_rng(0).choice(logs, (2000, len(logs))).mean(axis=1), (0.025, 0.975))
    )
    return f"{np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f})"


def table(title, records):
    print(f"\n{title}, {len(records)} scans: median contrast at level and size; noise and d′ over OSEM's")
    print(" " * 11, *(f"{level}:1 {kind}".rjust(10) for level, kind in COLUMNS))
    for method in records[0]["methods"]:
        own = [each["methods"][method]["contrast"] for each in records]
        cells = [
            f"{np.median([each[level][kind] for each in own if kind in each[level]]):.2f}" for level, kind in COLUMNS
        ]
        ratios = (with_interval(over_osem(records, method, figure)) for figure in ("noise", "detectability"))
        print(f"{method:11}", *(cell.rjust(10) for cell in cells), *ratios, sep=" ")


def report(targets, by_seed):
    records = list(by_seed.values())
    table("All", records)
    for title, is_textured in (("Uniform", False), ("Textured", True)):
        if own := [each for each in records if each["about"]["textured"] == is_textured]:
            table(title, own)
    print()
    kept = np.array([[each["methods"]["default"]["contrast"][level]["small"] for level in "024"] for each in records])
    noise, seen = (over_osem(records, "default", figure) for figure in ("noise", "detectability"))
    for (seed, each), *figures in zip(by_seed.items(), kept.round(2), noise.round(2), seen.round(2), strict=True):
        print(seed, *each["about"].values(), *each["plan"].values(), round(each["osem_updates"]), *figures)
    told = np.array([[each["plan"]["lesion"][f"{kind}_contrast"] for kind in ("cold", "hot")] for each in records])
    print(f"measured less expected contrast, cold and 4:1: {(kept[:, ::2] - told).mean(axis=0).round(3)}", end=" ")
    print(f"± {(kept[:, ::2] - told).std(axis=0).round(3)}")
    targets.check(f"least contrast ({np.sum(kept.min(axis=1) < 0.75)} scans short)", kept.min(), at_least=0.75)
    targets.check(f"least d′ over OSEM's ({np.sum(seen < 0.9)} short)", seen.min(), at_least=0.9)
    targets.check(f"most noise over OSEM's ({np.sum(noise > 1.1)} over)", noise.max(), at_most=1.1)


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(1000, 1029), metavar=("FIRST", "LAST"))
    parser.add_argument("--records", type=Path, default=scratch, help="a folder that keeps each seed's results")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--quick", action="store_true", help="leave out self-tuning")
    options, targets = parser.parse_args(), Targets()
    options.records.mkdir(parents=True, exist_ok=True)
    os.environ |= dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    seeds = range(options.seeds[0], options.seeds[1] + 1)
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        report(targets, dict(zip(seeds, pool.map(partial(run, options=options), seeds), strict=True)))
    targets.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
