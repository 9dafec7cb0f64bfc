"""The scale of simulated scatter, fitted to the counts in coarse cells.

The cells part the tails from the object, on lines that miss it and at the TOF positions before and behind it on all
the others. They are coarse so that the image's noise, which follows the events, plays no part.
"""

from typing import NamedTuple

import numpy as np

from multitof.algorithms.outline import smoothed
from multitof.corrections.scatter.table import ClassScatter, ScatterTable
from multitof.forward.sample import Sample
from multitof.forward.sample_model import SampleModel
from multitof.geometry.grid import Image
from multitof.support.arrays import ratio, total

_PROBES = 400_000
# The edges of the cells' depths in the object, as trues over scatter.
_DEPTH_EDGES = (0.1, 0.5, 2.0)
_DEPTHS = len(_DEPTH_EDGES) + 1
# The model's errors: of the known background, and of the scatter at one depth as a share of all.
_BACKGROUND_ACCURACY, _SCATTER_ACCURACY = 0.02, 0.01
# How far the physics may be off.
_SCALE_SPREAD = 0.1
# Heavy tails let the counts overrule that, as those of a simulation without its scattered events must.
_STUDENT_FREEDOM = 2


class Scaled(NamedTuple):
    """`per_mm` is at each event, and `counts` as in `ScatterEstimate`."""

    scale: float
    scatter: ClassScatter
    per_mm: np.ndarray
    counts: np.ndarray


class _Cells(NamedTuple):
    """The cell of each event and probe, and the chance that each event is not of the known background."""

    events: np.ndarray
    probes: np.ndarray
    counts: np.ndarray
    purity: np.ndarray


def scatter_per_mm(sample: Sample, scatter: ClassScatter) -> np.ndarray:
    """That of each event's own class."""
    values = sample.scatter_efficiency(sample.seen)
    for label in range(len(sample.classes)):
        rows = sample.rows_of(label)
        values[rows] *= scatter.of_class(label)(sample.seen.pairs[rows], sample.tof_mm[rows])
    return values


class ScaleFit:
    """For the scatter of an image within the voxels `inside`.

    The `guide` is that scatter with other noise. Cells that followed the estimate's own would collect its spikes.
    What it keeps in pairs is at the events, and at the probes.
    """

    def __init__(
        self, sample: Sample, model: SampleModel, image: Image, inside: np.ndarray, guide: ScatterTable
    ) -> None:
        self._samples = sample, sample.probes(min(_PROBES, len(sample.possible.pairs)))
        self._models = model, SampleModel(self._samples[1], model.sensitivity)
        smooth = smoothed(image.values, model.sensitivity.values, image.grid, 4)
        envelope = Image(inside * np.maximum(smooth, total(image.values) / (inside.sum() or 1)), image.grid)
        self._depths = [
            (each.trues(envelope) > np.multiply.outer(_DEPTH_EDGES, scatter)).sum(axis=0)
            for each, scatter in zip(self._models, self._unscaled(guide), strict=True)
        ]
        self._scale = 1.0

    def _unscaled(self, table: ScatterTable) -> list[np.ndarray]:
        classes = self._samples[0].classes
        return [scatter_per_mm(each, ClassScatter(table, classes, np.ones(len(classes)))) for each in self._samples]

    def _level(self, activity: Image, explained: np.ndarray, scatter_in_all: float) -> np.float32:
        """The factor that makes the trues and the scatter add up to their counts. `explained` is both, at the events.

        The image was made under a rough simulation, whose noise leaves it a few percent too bright.
        """
        sample = self._samples[0]
        counts = total(sample.counts * ratio(explained, explained + sample.background))
        return np.float32(counts / (self._models[0].trues_in_all(activity) + scatter_in_all or np.inf))

    def step(self, activity: Image, simulated: ScatterTable) -> Scaled:
        """One step of Fisher scoring on the scale."""
        (sample, probes), ones = self._samples, np.ones(len(self._samples[0].classes))
        at_events, at_probes = self._unscaled(simulated)
        trues, probe_trues = (model.trues(activity) for model in self._models)
        level = self._level(activity, trues + self._scale * at_events, self._scale * total(at_probes))
        at_events, at_probes, trues, probe_trues = (level * each for each in (at_events, at_probes, trues, probe_trues))

        def purity() -> np.ndarray:
            """Under the scale as it then stands."""
            return 1 - ratio(sample.background, trues + self._scale * at_events + sample.background)

        cells = _Cells(self._depths[0], self._depths[1], sample.counts, purity())
        self._scale = scale = _fit(cells, probe_trues, at_probes, self._scale)
        prompts, left = (np.bincount(sample.label, sample.counts * part, len(ones)) for part in (1, purity()))
        in_all = scale * np.bincount(probes.label, at_probes, len(ones))
        counts = np.array([np.maximum(left - in_all, 0), in_all, prompts - left])
        scatter = ClassScatter(simulated.times(level * scale), sample.classes, ones)
        return Scaled(scale, scatter, (scale * at_events).astype(np.float32), counts)


def _fit(cells: _Cells, trues: np.ndarray, scatter: np.ndarray, scale: float) -> float:
    """A better `scale` for the `scatter`, beside a free one for the `trues`. Both are at the probes."""
    in_all = trues + scale * scatter
    counts, measured, squares = (np.bincount(cells.events, cells.counts * cells.purity**n, _DEPTHS) for n in range(3))
    expected, true, sampling, unscaled = (
        np.bincount(cells.probes, values, _DEPTHS) for values in (in_all, trues, in_all**2, scatter)
    )
    # An image can take up scatter at any depth in the object, so only the tails say how much there is in all.
    misplaced = _SCATTER_ACCURACY * scale * unscaled.sum() * (unscaled > 0)
    background = _BACKGROUND_ACCURACY * (counts - measured)
    design = np.column_stack([unscaled, true, np.diag(true), np.diag(misplaced), background])
    # The background takes its share of any misfit, so the rest shows only the cell's purity of it.
    purity = (squares + 1) / (measured + 1)
    error = np.sqrt((np.maximum(expected, measured) + 1) / purity + sampling)
    wanted = (measured - expected) / purity + scale * unscaled
    return _most_probable(design / error[:, None], wanted / error)


def _most_probable(design: np.ndarray, wanted: np.ndarray) -> float:
    """The first unknown. It is ≥ 0 and has Student's prior about 1, as a Gaussian whose width follows the fit from
    wide to narrow. The rest are within about 1 of 0.
    """
    own, others, width = design[:, 0], design[:, 1:], 10 * _SCALE_SPREAD
    weights = np.linalg.solve(np.eye(len(wanted)) + others @ others.T, own)
    for _ in range(10):
        scale = max(float((weights @ wanted + width**-2) / (weights @ own + width**-2)), 0.0)
        width = np.sqrt((_STUDENT_FREEDOM * _SCALE_SPREAD**2 + (scale - 1) ** 2) / (_STUDENT_FREEDOM + 1))
    return scale
