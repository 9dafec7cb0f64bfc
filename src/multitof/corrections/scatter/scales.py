"""The scale of simulated scatter, fitted to the counts at a few depths in the object.

The depths part the tails from the object, on lines that miss it and at the TOF positions before and behind it on all
the others. They are coarse so that the image's noise, which follows the events, plays no part.
"""

from typing import NamedTuple

import numpy as np

from multitof.algorithms.outline import smoothed
from multitof.corrections.pilot import Pilot
from multitof.corrections.scatter.table import ScatterTable
from multitof.geometry.grid import Image
from multitof.support.arrays import ratio, total
from multitof.support.sampling import MANY_ROWS

# The edges of the depths, as trues over scatter.
_DEPTH_EDGES = (0.1, 0.5, 2.0)
# Without these errors of the model, a region's error is a quarter larger. They are shares of the known background,
# and of all the scatter.
BACKGROUND_ACCURACY, _SCATTER_ACCURACY = 0.02, 0.01
# How far the physics may be off.
SCALE_SPREAD = 0.1
# Heavy tails let the counts overrule that, as those of a simulation without its scattered events must.
_STUDENT_FREEDOM = 2


class ScatterEstimate(NamedTuple):
    """
    Attributes:
        per_mm: The scatter at each of the sample's events.
        counts: (3, classes). The sample's trues, its scatter and the background that it came with.
        scale: The factor on the scatter that the physics gives for the image.
    """

    scatter: ScatterTable
    per_mm: np.ndarray
    counts: np.ndarray
    scale: float


class ScaleFit:
    """For the scatter of a pilot's image. Measured counts are summed over its events, and expected ones over probes.

    The `guide` is that scatter with other noise. Depths that followed the estimate's own would collect its spikes.
    """

    def __init__(self, pilot: Pilot, image: Image, guide: ScatterTable) -> None:
        probes = pilot.sample.probes(min(MANY_ROWS, len(pilot.sample.possible.pairs)))
        self._events, self._probes, self._scale = pilot, Pilot(probes, pilot.sensitivity), 1.0
        smooth = smoothed(image.values, pilot.sensitivity.values, image.grid, 4)
        envelope = pilot.active * np.maximum(smooth, total(image.values) / (pilot.active.sum() or 1))
        self._event_depths, self._probe_depths = (
            np.digitize(each.operator.forward(envelope) / (each.sample.scatter_per_mm(guide) + 1e-30), _DEPTH_EDGES)
            for each in (self._events, self._probes)
        )

    def step(self, activity: Image, simulated: ScatterTable) -> ScatterEstimate:
        """One step of Fisher scoring on the scale."""
        sample, probes, classes = self._events.sample, self._probes.sample, len(self._events.sample.classes)
        at_events, at_probes = sample.scatter_per_mm(simulated), probes.scatter_per_mm(simulated)
        trues, probe_trues = (each.operator.forward(activity.values) for each in (self._events, self._probes))

        def purity(level: float) -> np.ndarray:
            """The chance that each event is not of the known background."""
            return 1 - ratio(sample.background, level * (trues + self._scale * at_events) + sample.background)

        # The image was made under a rough simulation, whose noise leaves it a few percent too bright.
        explained = self._events.trues_in_all(activity) + self._scale * total(at_probes)
        level = total(sample.counts * purity(1)) / (explained or np.inf)
        self._scale = self._improved_scale(purity(level), level * probe_trues, level * at_probes)
        factor = level * self._scale
        prompts, left = (np.bincount(sample.label, sample.counts * part, classes) for part in (1, purity(level)))
        in_all = factor * np.bincount(probes.label, at_probes, classes)
        counts = np.array([np.maximum(left - in_all, 0), in_all, prompts - left])
        return ScatterEstimate(simulated.times(factor), at_events * np.float32(factor), counts, self._scale)

    def _improved_scale(self, purity: np.ndarray, trues: np.ndarray, scatter: np.ndarray) -> float:
        """For the `scatter`, beside a free scale for the `trues`. Both are at the probes."""
        scale, depths, own = self._scale, len(_DEPTH_EDGES) + 1, self._events.sample.counts
        in_all = trues + scale * scatter
        counts, measured, squares = (np.bincount(self._event_depths, own * purity**n, depths) for n in range(3))
        expected, true, sampling, unscaled = (
            np.bincount(self._probe_depths, values, depths) for values in (in_all, trues, in_all**2, scatter)
        )
        # An image can take up scatter at any depth in the object, so only the tails say how much there is in all.
        misplaced = _SCATTER_ACCURACY * scale * unscaled.sum() * (unscaled > 0)
        background = BACKGROUND_ACCURACY * (counts - measured)
        design = np.column_stack([unscaled, true, np.diag(true), np.diag(misplaced), background])
        # The background takes its share of any misfit, so the rest shows only the depth's purity of it.
        mean_purity = (squares + 1) / (measured + 1)
        error = np.sqrt((np.maximum(expected, measured) + 1) / mean_purity + sampling)
        wanted = (measured - expected) / mean_purity + scale * unscaled
        return _most_probable(design / error[:, None], wanted / error)


def _most_probable(design: np.ndarray, wanted: np.ndarray) -> float:
    """The first unknown. It is ≥ 0 and has Student's prior about 1, as a Gaussian whose width follows the fit from
    wide to narrow. The rest are within about 1 of 0.
    """
    own, others, width = design[:, 0], design[:, 1:], 10 * SCALE_SPREAD
    weights = np.linalg.solve(np.eye(len(wanted)) + others @ others.T, own)
    for _ in range(10):
        scale = max(float((weights @ wanted + width**-2) / (weights @ own + width**-2)), 0.0)
        width = np.sqrt((_STUDENT_FREEDOM * SCALE_SPREAD**2 + (scale - 1) ** 2) / (_STUDENT_FREEDOM + 1))
    return scale
