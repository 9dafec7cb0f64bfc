"""What each part of the scatter estimate is worth: the corrected image's errors without it."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

import multitof as mt
from trial.departures import departed
from trial.images import compared_image, deviations, means_of, worst

_HELD = 1e-6
# A name in `multitof.corrections.scatter`, and the value that takes its part out.
CHANGES = {
    "scales.SCALE_SPREAD": _HELD,
    "scales.BACKGROUND_ACCURACY": 0.0,
    "scales._SCATTER_ACCURACY": 0.0,
    "scales._STUDENT_FREEDOM": 1e9,
    "beyond._ORGAN_LENGTH_MM": _HELD,
    "model.sharpening": lambda nodes, _: np.eye(len(nodes.positions_mm), dtype=np.float32),
}


def scatter(case):
    """`region` is the worst warm region's error. `planes` is the RMS error of the object's planes, for their counts."""
    reference = compared_image(case.trues, case)
    if not (means := means_of(reference, case)):
        return {"changes": {}}

    def errors():
        image = compared_image(mt.correct(case.raw), case)
        own, true = ((each * case.truth["inside"]).sum(axis=(1, 2)) for each in (image, reference))
        planes = float(np.linalg.norm(own - true) / np.linalg.norm(true))
        return {"region": worst(deviations(means_of(image, case), means)), "planes": planes}

    changes = {"none": errors()}
    for name, value in CHANGES.items():
        with patch(f"multitof.corrections.scatter.{name}", value):
            changes[name] = errors()
    return {"changes": changes}


def scatter_departed(case):
    return scatter(departed(case))


def scatter_absent(case):
    """As when GATE's scattered events were left out."""
    return scatter(replace(case, raw=case.trues))
