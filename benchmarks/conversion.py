"""The memory that converting a CSV table takes, at 1 M and at 10 M rows."""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Targets, hand_back, in_own_process, timed

from multitof.cli.main import main as command_line

OPTIONS = ["--scanner", "brain", "--ctr", "70,400", "--time-unit", "ps", "--time-sign", "t1-t2"]


def convert(table):
    def run():
        with contextlib.suppress(SystemExit):
            command_line(["convert", table, "--out", f"{table}.h5", *OPTIONS])

    seconds, _ = timed(run)
    assert Path(f"{table}.h5").exists()
    hand_back(seconds=seconds)


def main():
    rng, targets, runs = np.random.default_rng(0), Targets(), []
    columns = (*rng.integers(0, 28_672, (2, 100_000)), rng.normal(0, 300, 100_000), rng.integers(0, 2, 100_000))
    block = "".join(f"{a},{b},{dt:.2f},{label}\n" for a, b, dt, label in zip(*columns, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        for blocks in (10, 100):
            with (table := Path(folder, f"{blocks}.csv")).open("w") as file:
                file.writelines(["crystal1,crystal2,dt,label\n", *[block] * blocks])
            runs.append(in_own_process(__file__, table))
            print(f"{blocks * 100_000:,} rows: {runs[-1]['seconds']:.0f} s, {runs[-1]['peak_gb']:.2f} GB")
    targets.check("growth of peak memory", runs[1]["peak_gb"] / runs[0]["peak_gb"], at_most=1.2)
    targets.finish()


if __name__ == "__main__":
    convert(sys.argv[1]) if sys.argv[1:] else main()
