"""Whether an event's two detections are listed in the order of their times."""

import numpy as np

from multitof.calibration.fitting import fit_gaussian
from multitof.calibration.residuals import ProjectedEvents
from multitof.forward.sample import Sample
from multitof.model.classes import are_timed
from multitof.support.quantiles import weighted_quantiles
from multitof.support.sampling import FEW_ROWS, spread_rows

_LEAST_MIXED, _LEAST_LOPSIDED = 0.1, 0.2


def may_be_time_ordered(sample: Sample, trues: np.ndarray) -> bool:
    """Whether the events start at either crystal, and their TOF positions lean to one side."""
    rising = np.average(sample.seen.pairs[:, 0] < sample.seen.pairs[:, 1], weights=trues + 1e-9)
    is_mixed = sample.detectors.are_crystals and min(rising, 1 - rising) >= _LEAST_MIXED
    return bool(is_mixed and abs(_lean(sample, trues)) >= _LEAST_LOPSIDED)


def _lean(sample: Sample, trues: np.ndarray) -> float:
    is_timed = are_timed(sample.classes)[sample.label]
    return float(np.average(np.sign(sample.tof_mm), weights=trues * is_timed + 1e-9))


def is_time_ordered(projected: ProjectedEvents) -> bool:
    """If so, the TOF positions lean to one side, and look like an offset unless the two ends are treated alike."""
    sample, trues = projected.sample, projected.trues
    if not may_be_time_ordered(sample, trues):
        return False
    side = int(np.sign(_lean(sample, trues)))
    if (along_mm := sample.tof_mm * side).min() >= 0 and np.quantile(along_mm, 0.01) < along_mm.std() / 4:
        return True  # The order is that of the measured times.
    # Simulators order by the exact times. Then each decay lies on one side of its line's middle.
    rows = spread_rows(len(trues), FEW_ROWS)
    quartiles_mm = weighted_quantiles(projected.misses_mm, trues, [0.25, 0.5, 0.75])
    edges_mm = projected.edges_mm(quartiles_mm[1] / 2)
    either, ordered = (
        fit_gaussian(projected.residuals(rows, edges_mm, None, each), quartiles_mm)[1].log_likelihood
        for each in (0, side)
    )
    return ordered > either
