"""The scales of simulated scatter, fitted to the counts in coarse cells.

The cells part the tails from the object, on lines that miss it and at the TOF positions before and behind it on all
the others. They also part the lines by where along z they end, which shows scatter from past the scanner's ends. They
are coarse so that the image's noise, which follows the events, plays no part.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from multitof.algorithms.outline import smoothed
from multitof.corrections.scatter.table import ClassScatter, ScatterTable
from multitof.forward.sample import Sample
from multitof.forward.sample_model import SampleModel
from multitof.geometry.grid import Image
from multitof.support.arrays import ratio, total

_PROBES, _AXIAL_PARTS = 400_000, 5
# The edges of the cells' depths in the object, as trues over scatter.
_DEPTH_EDGES = (0.1, 0.5, 2.0)
_DEPTHS = len(_DEPTH_EDGES) + 1
# The model's errors: of a cell's trues, of the known background, and of the scatter at one depth as a share of all.
_TRUES_ACCURACY, _BACKGROUND_ACCURACY, _SCATTER_ACCURACY = 0.02, 0.02, 0.01
# How far the physics may be off, and a class from the others.
_SCALE_SPREAD, _CLASS_SPREAD = 0.1, 0.05
_STUDENT_FREEDOM = 2


class Belief(NamedTuple):
    """Each scale is within about `spread` of `guess`, unless the counts are clearly against that."""

    guess: np.ndarray
    spread: np.ndarray


class Scaled(NamedTuple):
    """`scales` are by source, the image first. `per_mm` is at each event, and `counts` as in `ScatterEstimate`."""

    scales: np.ndarray
    class_factors: np.ndarray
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
    """For the scatter of an image within the voxels `inside`, and that from `beyond` the scanner's ends.

    The `guide` is that scatter with other noise. Cells that followed the estimate's own would collect its spikes.
    What it keeps in pairs is at the events, and at the probes.
    """

    def __init__(
        self, sample: Sample, model: SampleModel, image: Image, inside: np.ndarray, guide: ScatterTable,
        beyond: Sequence[ScatterTable],
    ) -> None:  # fmt: skip
        self._samples = sample, sample.probes(min(_PROBES, len(sample.possible.pairs)))
        self._models = model, SampleModel(self._samples[1], model.sensitivity)
        smooth = smoothed(image.values, model.sensitivity.values, image.grid, 4)
        envelope = Image(inside * np.maximum(smooth, total(image.values) / (inside.sum() or 1)), image.grid)
        self._depths = [
            (each.trues(envelope) > np.multiply.outer(_DEPTH_EDGES, scatter)).sum(axis=0)
            for each, scatter in zip(self._models, self._unscaled(guide), strict=True)
        ]
        self._beyond = [self._unscaled(table) for table in beyond]
        self._scale = 1.0
        self._levels: np.ndarray | None = None

    def _unscaled(self, table: ScatterTable) -> list[np.ndarray]:
        classes = self._samples[0].classes
        return [scatter_per_mm(each, ClassScatter(table, classes, np.ones(len(classes)))) for each in self._samples]

    def step(self, activity: Image, own: ScatterTable, belief: Belief) -> Scaled:
        """One step of Fisher scoring each on the levels past the ends, on the scale of all, and on that of each class.

        `belief` is about those levels.
        """
        (sample, probes), ones = self._samples, np.ones(len(self._samples[0].classes))
        sources = [np.array(each) for each in zip(self._unscaled(own), *self._beyond, strict=True)]
        trues, probe_trues = (model.trues(activity) for model in self._models)
        scale, levels = self._scale, belief.guess if self._levels is None else self._levels

        def cells(groups_of: Callable[[Sample], np.ndarray]) -> _Cells:
            """Under the scale and the levels as they then stand."""
            seen, probed = (
                _DEPTHS * groups_of(each) + at for each, at in zip(self._samples, self._depths, strict=True)
            )
            known = ratio(sample.background, trues + scale * np.append(1, levels) @ sources[0] + sample.background)
            return _Cells(seen, probed, sample.counts, 1 - known)

        if len(levels):
            others = probe_trues + scale * sources[1][0]
            # The oblique lines' efficiencies are no part of this, so they are left free.
            apart = np.abs(np.subtract(*_axial_places(probes).T))
            parts = [others * (apart == count) for count in range(_AXIAL_PARTS)]
            parts += map(self._models[1].trues, _axial_parts(activity))
            levels = _fit(cells(_axial_groups), others, parts, scale * sources[1][1:], levels, belief)
        at_events, at_probes = (np.append(1, levels) @ each for each in sources)
        pooled, physics = cells(lambda each: np.zeros(1, int)), Belief(np.ones(1), np.array([_SCALE_SPREAD]))
        (scale,) = _fit(pooled, probe_trues, [], at_probes[None], np.array([scale]), physics)
        self._scale, self._levels = scale, levels

        by_class, is_of = cells(lambda each: each.label.astype(int)), probes.label == np.arange(len(ones))[:, None]
        of_class = scale * at_probes * is_of
        factors = _fit(by_class, probe_trues, probe_trues * is_of, of_class, ones, Belief(ones, _CLASS_SPREAD * ones))
        factors /= np.average(factors, weights=[item.fraction for item in sample.classes]) or 1
        prompts, left = (np.bincount(sample.label, sample.counts * part, len(ones)) for part in (1, by_class.purity))
        in_all, per_mm = factors * of_class.sum(axis=1), (scale * at_events * factors[sample.label]).astype(np.float32)
        counts = np.array([np.maximum(left - in_all, 0), in_all, prompts - left])
        return Scaled(scale * np.append(1, levels), factors, per_mm, counts)


def _axial_places(sample: Sample) -> np.ndarray:
    """(events, 2): the parts of the scanner's length in which their lines end."""
    z_mm = sample.detectors.positions_mm[:, 2]
    return np.searchsorted(np.linspace(z_mm.min(), z_mm.max(), _AXIAL_PARTS + 1)[1:-1], z_mm)[sample.seen.pairs]


def _axial_groups(sample: Sample) -> np.ndarray:
    one, other = _axial_places(sample).T
    return np.minimum(one, other) * _AXIAL_PARTS + np.maximum(one, other)


def _axial_parts(image: Image) -> list[Image]:
    places = np.linspace(0, _AXIAL_PARTS - 1, len(image.values))[:, None, None]
    return [Image(image.values * (1 - np.abs(places - part)).clip(0), image.grid) for part in range(_AXIAL_PARTS)]


def _fit(
    cells: _Cells, trues: np.ndarray, parts: Sequence[np.ndarray] | np.ndarray, scatter: np.ndarray, scales: np.ndarray,
    belief: Belief,
) -> np.ndarray:  # fmt: skip
    """Better `scales` for the sources of `scatter`, beside free `parts` of the `trues`. All are at the probes."""
    size, in_all = 1 + max(cells.events.max(initial=0), cells.probes.max()), trues + scales @ scatter
    counts, measured, squares = (np.bincount(cells.events, cells.counts * cells.purity**n, size) for n in range(3))
    expected, true, sampling, *columns = (
        np.bincount(cells.probes, values, size) for values in (in_all, trues, in_all**2, *scatter, *parts)
    )
    simulated = expected - true
    for at_depth in np.arange(size) % _DEPTHS == np.arange(_DEPTHS)[:, None]:
        # An image can take up scatter at any depth in the object, so only the tails say how much there is in all.
        misplaced = _SCATTER_ACCURACY * simulated.sum() / (simulated @ at_depth or 1)
        columns += [true * at_depth, simulated * at_depth * misplaced]
    design = np.array([*columns, _BACKGROUND_ACCURACY * (counts - measured)]).T
    # The background takes its share of any misfit, so the rest shows only the cell's purity of it.
    purity = (squares + 1) / (measured + 1)
    error = np.sqrt((np.maximum(expected, measured) + 1) / purity + sampling + (_TRUES_ACCURACY * true) ** 2)
    wanted = (measured - expected) / purity + design[:, : len(scales)] @ scales
    return _most_probable(design / error[:, None], wanted / error, belief)


def _most_probable(design: np.ndarray, wanted: np.ndarray, belief: Belief) -> np.ndarray:
    """The first unknowns are ≥ 0 and have Student's prior, as a Gaussian whose width follows the fit from wide to
    narrow. The rest are held to about 1.
    """
    from scipy.optimize import lsq_linear

    (guess, spread), others = belief, np.ones(design.shape[1] - len(belief.guess))
    least, width = np.append(0 * guess, -np.inf * others), 10 * spread
    for _ in range(10):
        matrix = np.vstack([design * np.append(width, others), np.eye(len(least))])
        targets = np.concatenate([wanted, ratio(guess, width), 0 * others])
        scales = lsq_linear(matrix, targets, (least, np.inf), method="bvls").x[: len(guess)].clip(0) * width
        width = np.sqrt((_STUDENT_FREEDOM * spread**2 + (scales - guess) ** 2) / (_STUDENT_FREEDOM + 1))
    return scales
