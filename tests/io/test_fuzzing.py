"""Damaged text gives a result or an InputError, and nothing else. Set MULTITOF_FUZZ_ROUNDS for a longer run."""

import os
import random
import re

import numpy as np
import pytest

import multitof as mt
from multitof.evaluation.study.protocol import load_protocol
from multitof.io.describe import describe_sinogram
from multitof.io.tables.events import TableFormat, TableReader
from tests import scenes, sinogram_scenes

ROUNDS = int(os.environ.get("MULTITOF_FUZZ_ROUNDS", "300"))
NASTY = [
    *(
        "",
        "0",
        "-1",
        "2",
        "0.5",
        "1e308",
        "1e-320",
        "9" * 30,
        "9" * 5000,
        "nan",
        "inf",
        "true",
        "1979-05-27",
        "x" * 300,
    ),
    *('"', '""', "{}", "[]", "[[1]]", "{1,2}", ",", ";", "=", ":=", "\\", "#", "\n", "\0", "é", "٣", "/", ".."),
]


def mutated(text, rng):
    for _ in range(rng.randint(1, 3)):
        pattern = rng.choice([r"-?[\d.]+", r"(?<=[=,]).*", r"[^,\n]+", r".*\n", r"(?s)."])
        if matches := list(re.finditer(pattern, text)):
            match = rng.choice(matches)
            text = text[: match.start()] + rng.choice([*NASTY, 2 * match[0]]) + text[match.end() :]
    return text


def read_table(path):
    return list(TableReader([path], TableFormat(time_unit="ps", time_sign="t1-t2"), scenes.scanner(), scenes.classes()))


def originals(folder):
    mt.save_image(folder / "image.hv", mt.Image(np.ones((2, 3, 4)), mt.ImageGrid((2, 3, 4), (1, 2, 3))))
    extras = "data offset in bytes[1] := 0\nimage scaling factor[1] := 1\n!END OF"
    sinogram = sinogram_scenes.template(folder).read_text().replace("!END OF", extras)
    return {
        "image": (".hv", (folder / "image.hv").read_text().replace("!END OF", extras), mt.load_image),
        "sinogram": (".hs", sinogram, lambda path: (list(describe_sinogram(path)), mt.load_sinograms([path]))),
        "scanner": (".toml", mt.template_path("small_scanner.toml").read_text(), mt.load_scanner),
        "classes": (".toml", mt.template_path("bgo_classes.toml").read_text(encoding="utf-8"), mt.load_classes),
        "study": (".toml", mt.template_path("quick_study.toml").read_text(), load_protocol),
        "crystals": (".csv", "crystal1,crystal2,dt,label,counts\n1,400,2.5,fast,1\n7,300,-3,1,2\n", read_table),
        "coordinates": (
            ".csv",
            "x1;y1;z1;x2;y2;z2;dt;label\n99;1;2;-99;4;5,5;6;0\n0;99;2;3;-99;5;6,25;1\n",
            read_table,
        ),
    }


@pytest.mark.filterwarnings("error", "ignore:.*columns are ignored")
@pytest.mark.parametrize("name", ["image", "sinogram", "scanner", "classes", "study", "crystals", "coordinates"])
def test_damage_never_escapes_as_another_error(tmp_path, name):
    suffix, text, read = originals(tmp_path)[name]
    path, rng, refused = tmp_path / f"fuzzed{suffix}", random.Random(0), 0
    path.write_text(text, encoding="utf-8")
    read(path)
    for _ in range(ROUNDS):
        path.write_text(mutated(text, rng), encoding="utf-8")
        try:
            read(path)
        except mt.InputError as error:
            assert path.name in str(error)
            refused += 1
    assert 0 < refused < ROUNDS
