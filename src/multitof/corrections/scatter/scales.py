"""The scales of simulated scatter, fitted to the counts in coarse cells.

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
# How far the physics may be off, and a class from the others.
_SCALE_SPREAD, _CLASS_SPREAD = 0.1, 0.05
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
        """One step of Fisher scoring on the scale of all, and one on that of each class."""
        (sample, probes), ones = self._samples, np.ones(len(self._samples[0].classes))
        at_events, at_probes = self._unscaled(simulated)
        trues, probe_trues = (model.trues(activity) for model in self._models)
        level = self._level(activity, trues + self._scale * at_events, self._scale * total(at_probes))
        at_events, at_probes, trues, probe_trues = (level * each for each in (at_events, at_probes, trues, probe_trues))

        def cells(*, by_class: bool) -> _Cells:
            """Under the scale as it then stands."""
            seen, probed = (
                _DEPTHS * by_class * each.label.astype(int) + at
                for each, at in zip(self._samples, self._depths, strict=True)
            )
            known = ratio(sample.background, trues + self._scale * at_events + sample.background)
            return _Cells(seen, probed, sample.counts, 1 - known)

        so_far = np.array([self._scale])
        self._scale = scale = _fit(cells(by_class=False), probe_trues[None], at_probes[None], so_far, _SCALE_SPREAD)[0]

        by_class, is_of = cells(by_class=True), probes.label == np.arange(len(ones))[:, None]
        of_class = scale * at_probes * is_of
        factors = _fit(by_class, probe_trues * is_of, of_class, ones, _CLASS_SPREAD)
        factors /= np.average(factors, weights=[item.fraction for item in sample.classes]) or 1
        prompts, left = (np.bincount(sample.label, sample.counts * part, len(ones)) for part in (1, by_class.purity))
        in_all, per_mm = factors * of_class.sum(axis=1), (scale * at_events * factors[sample.label]).astype(np.float32)
        counts = np.array([np.maximum(left - in_all, 0), in_all, prompts - left])
        scatter = ClassScatter(simulated.times(level * scale), sample.classes, factors)
        return Scaled(float(scale), scatter, per_mm, counts)


def _fit(cells: _Cells, trues: np.ndarray, scatter: np.ndarray, scales: np.ndarray, spread: float) -> np.ndarray:
    """Better `scales` for the rows of `scatter`, beside a free one for each row of `trues`. Both are at the probes."""
    size, all_trues = 1 + max(cells.events.max(initial=0), cells.probes.max()), trues.sum(axis=0)
    in_all = all_trues + scales @ scatter
    counts, measured, squares = (np.bincount(cells.events, cells.counts * cells.purity**n, size) for n in range(3))
    expected, true, sampling, *columns = (
        np.bincount(cells.probes, values, size) for values in (in_all, all_trues, in_all**2, *scatter, *trues)
    )
    simulated = expected - true
    for at_depth in np.arange(size) % _DEPTHS == np.arange(_DEPTHS)[:, None]:
        # An image can take up scatter at any depth in the object, so only the tails say how much there is in all.
        misplaced = _SCATTER_ACCURACY * simulated.sum() / (simulated @ at_depth or 1)
        columns += [true * at_depth, simulated * at_depth * misplaced]
    design = np.array([*columns, _BACKGROUND_ACCURACY * (counts - measured)]).T
    # The background takes its share of any misfit, so the rest shows only the cell's purity of it.
    purity = (squares + 1) / (measured + 1)
    error = np.sqrt((np.maximum(expected, measured) + 1) / purity + sampling)
    wanted = (measured - expected) / purity + design[:, : len(scales)] @ scales
    return _most_probable(design / error[:, None], wanted / error, len(scales), spread)


def _most_probable(design: np.ndarray, wanted: np.ndarray, count: int, spread: float) -> np.ndarray:
    """The first `count` unknowns. They are ≥ 0 and have Student's prior about 1, as a Gaussian whose width follows the
    fit from wide to narrow. The rest are within about 1 of 0.
    """
    from scipy.optimize import lsq_linear

    others = np.ones(design.shape[1] - count)
    least, width = np.append(np.zeros(count), -np.inf * others), np.full(count, 10 * spread)
    for _ in range(10):
        matrix = np.vstack([design * np.append(width, others), np.eye(len(least))])
        targets = np.concatenate([wanted, 1 / width, 0 * others])
        scales = lsq_linear(matrix, targets, (least, np.inf), method="bvls").x[:count].clip(0) * width
        width = np.sqrt((_STUDENT_FREEDOM * spread**2 + (scales - 1) ** 2) / (_STUDENT_FREEDOM + 1))
    return scales
