"""No output replaces an input, or a file that goes with one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from tests import scenes


@pytest.mark.parametrize(
    "command",
    [
        "calibrate scan.h5 --scanner polygon.toml --out polygon.toml",
        "normalise scan.h5 --activity start.nii --out linked.toml --attenuation other.hv",
        "convert scan.h5 --scanner listed.toml --out listed.scanner.h5",
        "correct scan.h5 --scanner listed.toml --out listed.scanner.h5",
        "reconstruct scan.h5 --initial other.hv --out image.hv",
        "reconstruct scan.h5 --initial start.nii --out start.nii.gz",
        "simulate --phantom other.hv --out new.h5 --truth image.hv",
        "convert scan.h5 --template t_fast.hs --out t.hs",
        "project start.nii --template t_fast.hs --out ./t_fast.hs",
    ],
)
def test_it_is_refused_and_nothing_changes(cli, command):
    scan = scenes.scan()
    mt.save("scan.h5", replace(scan, events=scan.events[:100]))
    mt.save_scanner("polygon.toml", scan.scanner)
    mt.save_scanner("listed.toml", replace(scan.scanner, layout=None))
    for name in ("image.hv", "start.nii"):
        mt.save_image(name, mt.Image(np.ones(scan.grid.shape), scan.grid))
    Path("image.hv").rename("other.hv")
    Path("linked.toml").hardlink_to("scan.h5")
    Path("start.json").write_text("{}")
    Path("t_fast.hs").write_bytes(mt.template_path("fast.hs").read_bytes())
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert "is also an input" in cli(*command.split(), status=1)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before
