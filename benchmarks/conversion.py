"""The memory that `convert` takes for a CSV table and for the files of GATE and PETsys, at 1 M and at 10 M rows."""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np
import uproot
from common import Targets, hand_back, in_own_process, timed

import multitof
from multitof.cli.main import main as command_line
from multitof.io.petsys.rows import ROW

ROWS_PER_BLOCK = 100_000
OPTIONS = {
    ".csv": ["--ctr", "70,400", "--time-unit", "ps", "--time-sign", "t1-t2"],
    ".ldat": ["--ctr", "400", "--photopeak"],
    ".txt": ["--ctr", "400", "--photopeak"],
    ".root": ["--classes", "bgo", "--draw-timing"],
}


def convert(source):
    def run():
        with contextlib.suppress(SystemExit):
            command_line(
                ["convert", source, "--out", f"{source}.h5", "--scanner", "brain", *OPTIONS[Path(source).suffix]]
            )

    seconds, _ = timed(run)
    assert Path(f"{source}.h5").exists()
    hand_back(seconds=seconds)


def write(path, blocks):
    rng, positions_mm = np.random.default_rng(0), multitof.load_scanner("brain").positions_mm
    first = rng.integers(0, len(positions_mm), ROWS_PER_BLOCK)
    crystals, dt_ps = (
        (first, (first + 224 + 448 * rng.integers(0, 64, len(first))) % len(positions_mm)),
        rng.normal(0, 300, len(first)),
    )
    if path.suffix == ".csv":
        rows = zip(*crystals, dt_ps, rng.integers(0, 2, len(first)), strict=True)
        block = "".join(f"{a},{b},{dt:.2f},{label}\n" for a, b, dt, label in rows)
        with path.open("w") as file:
            file.writelines(["crystal1,crystal2,dt,label\n", *[block] * blocks])
        return
    if path.suffix in (".ldat", ".txt"):
        write_petsys(path, blocks, crystals, dt_ps, rng)
        return
    columns = {"GlobalTime1": np.arange(len(first)) * 1e3, "GlobalTime2": np.arange(len(first)) * 1e3 + dt_ps / 1e3}
    for number, indices in enumerate(crystals, 1):
        columns[f"TotalEnergyDeposit{number}"] = rng.normal(0.511, 0.026, len(first))
        columns |= {f"PostPosition{number}_{a}": positions_mm[indices, i].astype(float) for i, a in enumerate("XYZ")}
    with uproot.recreate(path) as file:
        tree = file.mktree("Coincidences", dict.fromkeys(columns, np.float64))
        for _ in range(blocks):
            tree.extend(columns)


def write_petsys(path, blocks, crystals, dt_ps, rng):
    """Each photon has one hit, which makes the most coincidences."""
    rows = np.zeros(ROWS_PER_BLOCK, ROW)
    with path.open("wb") as file:
        for block in range(blocks):
            for number, indices, late_ps in zip("12", crystals, (dt_ps, 0), strict=True):
                rows[f"time{number}"] = (block * ROWS_PER_BLOCK + np.arange(len(rows)) + 1) * 10**7 + late_ps
                rows[f"hits{number}"], rows[f"channel{number}"] = 1, (indices + 97 * block) % 28_672
                rows[f"energy{number}"] = rng.normal(30, 1.5, len(rows))
            if path.suffix == ".ldat":
                rows.tofile(file)
            else:
                np.savetxt(file, rows, "\t".join(["%d\t%d\t%d\t%f\t%d"] * 2))


def main():
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        for suffix in OPTIONS:
            runs = []
            for blocks in (10, 100):
                write(path := Path(folder, f"{blocks}{suffix}"), blocks)
                runs.append(in_own_process(__file__, path))
                print(
                    f"{path.name} × {ROWS_PER_BLOCK:,} rows: {runs[-1]['seconds']:.0f} s, {runs[-1]['peak_gb']:.2f} GB"
                )
            targets.check("  peak memory in GB", runs[1]["peak_gb"], at_most=0.5)
            targets.check("  its growth", runs[1]["peak_gb"] / runs[0]["peak_gb"], at_most=1.2)
    targets.finish()


if __name__ == "__main__":
    convert(sys.argv[1]) if sys.argv[1:] else main()
