import csv
from pathlib import Path

import pytest

import multitof as mt
from tests import scenes


@pytest.mark.statistical
def test_more_timing_gives_more_contrast_and_the_iterates_give_the_same_figures(cli):
    cli(
        "simulate",
        "--phantom",
        "nu2-iq",
        "--scanner",
        "vereos",
        "--shape",
        "14,64,80",
        "--voxel-size",
        "5,4,4",
        "--events",
        "6e5",
        "--out",
        "iq.h5",
    )
    cli("compare", "iq.h5", "--ratio", "4", "--iterations", "6", "--out", "figures")
    with Path("figures/contrast_against_noise.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["iteration"], float(row["diameter_mm"])) == ("6", 22)]
    contrast = {row["method"]: float(row["contrast_percent"]) for row in rows}
    assert contrast["no-tof"] < min(contrast["one-gaussian"], contrast["mix-mlem"])
    assert contrast["mix-mlem"] < contrast["decomp-mlem"] < contrast["admm"]
    result = mt.reconstruct(mt.load("iq.h5"), iterations=6, save_iterates=True, check=False)
    assert mt.measure.iq(mt.Image(result.image[-1], result.grid), 4)["contrast_percent"][3] == pytest.approx(
        contrast["admm"], abs=4
    )
    assert len(list(Path("figures").glob("*.png"))) == 2


def test_a_scan_without_a_phantom_is_refused(cli):
    mt.save("scan.h5", scenes.scan())
    assert "scan.h5: shows no image-quality phantom" in cli(
        "compare", "scan.h5", "--ratio", "4", "--out", "figures", status=1
    )
    assert not Path("figures").exists()
