"""Drawn scans on disk. Reading them takes only public names, so a release can be tried on them too."""

import json
from dataclasses import dataclass

import numpy as np

import multitof as mt


@dataclass(frozen=True, eq=False)
class Case:
    """`truth` has the `"activity"`, and the masks of the object's `"inside"` and of its regions."""

    seed: int
    raw: mt.Scan
    trues: mt.Scan
    truth: dict[str, np.ndarray]
    about: dict


def case_of(seed, folder):
    raw, trues, truth, about = (folder / f"{seed}{end}" for end in ("_raw.h5", "_trues.h5", ".npz", ".json"))
    if not about.exists():
        from trial.scans import draw

        drawn = draw(seed)
        mt.save(raw, drawn[0])
        mt.save(trues, drawn[1])
        np.savez_compressed(truth, **drawn[2])
        about.write_text(json.dumps(drawn[3]))
    return Case(seed, mt.load(raw), mt.load(trues), dict(np.load(truth)), json.loads(about.read_text()))
