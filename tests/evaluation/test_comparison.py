import csv
from pathlib import Path

import pytest

import multitof as mt
from tests import scenes


@pytest.mark.statistical
def test_more_timing_gives_more_contrast_and_the_iterates_give_the_same_figures(cli):
    grid = "--shape", "14,64,80", "--voxel-size", "5,4,4"
    cli("simulate", "--phantom", "nu2-iq", "--scanner", "vereos", *grid, "--events", "6e5", "--out", "iq.h5")
    cli("compare", "iq.h5", "--ratio", "4", "--iterations", "6", "--out", "figures")
    with Path("figures/contrast_against_noise.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["iteration"], float(row["diameter_mm"])) == ("6", 22)]
    contrast = {row["method"]: float(row["contrast_percent"]) for row in rows}
    assert contrast["no-tof"] < min(contrast["one-gaussian"], contrast["mix-mlem"])
    assert contrast["mix-mlem"] < contrast["decomp-mlem"] < contrast["admm"]
    scan = mt.load("iq.h5")
    default, iterates = (mt.reconstruct(scan, **more) for more in ({}, {"iterations": 6, "save_iterates": True}))
    regions = mt.measure.iq_regions(mt.Image(default.image, scan.grid))
    assert len({disc.plane for disc in regions.spheres}) == 1  # Although they lie midway between two slices.
    last = regions.measure(mt.Image(iterates.image[-1], scan.grid), 4)
    assert last["contrast_percent"][3] == pytest.approx(contrast["admm"], abs=0.01)
    assert len(list(Path("figures").glob("*.png"))) == 2


def test_a_scan_without_a_phantom_is_refused(cli):
    mt.save("scan.h5", scenes.scan())
    assert "scan.h5: shows no image-quality phantom" in cli(
        "compare", "scan.h5", "--ratio", "4", "--out", "figures", status=1
    )
    assert not Path("figures").exists()
