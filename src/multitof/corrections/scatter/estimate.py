"""Scatter from a scan's own counts: a quick image and its scatter in turn, until the two agree."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from multitof.corrections.quick_image import active_voxels, quick_grid, timed_image
from multitof.corrections.scatter.beyond import End, continued_attenuation, level_of_given
from multitof.corrections.scatter.model import ScatterModel
from multitof.corrections.scatter.response import Response
from multitof.corrections.scatter.scales import ScaleFit
from multitof.corrections.scatter.table import ClassScatter
from multitof.errors import warn
from multitof.forward.sample import Sample
from multitof.forward.sample_model import SampleModel, sampled_sensitivity
from multitof.geometry.grid import Image
from multitof.geometry.resample import summed
from multitof.support.arrays import add_up, total

_ROUGH_HISTORIES = 250
_UPDATES_PER_ROUND, _TOLERANCE, _MAX_ROUNDS = 8, 0.015, 12


class ScatterEstimate(NamedTuple):
    """
    Attributes:
        counts: (3, classes). The sample's trues, its scatter and the background that it came with.
        scale: The factor on the scatter that the physics gives for the image.
    """

    scatter: ClassScatter
    counts: np.ndarray
    scale: float


def estimate_scatter(
    sample: Sample, attenuation_per_mm: Image, response: Response, *, histories: int | None = None,
    beyond: Image | None = None, after_round: Callable[[], object] = lambda: None,
) -> ScatterEstimate:  # fmt: skip
    """`histories` are those of the last round, as in `ScatterModel.scatter_of`. `beyond` is as in `correct`."""
    sensitivity = sampled_sensitivity(sample, grid := quick_grid(sample))
    image = timed_image(model := SampleModel(sample, sensitivity), sample.background, _UPDATES_PER_ROUND)
    inside = active_voxels(attenuation_per_mm, image, sensitivity)
    image = Image(image.values * inside, grid)
    whole_object = continued_attenuation(attenuation_per_mm, sample.detectors)
    physics = ScatterModel(whole_object, sample.detectors, response, True)
    both_ends = [End(whole_object, sensitivity, side, sample.detectors.radius_mm, beyond) for side in (-1, 1)]
    ends = [end for end in both_ends if end.tissue.values.any()]
    known = [end.given for end in both_ends if end.given.values.any()]
    reach_mm = physics.reach_mm(image, *(end.tissue for end in ends), *known)
    of_tissue = {end: physics.scatter_of(end.tissue, 2 * _ROUGH_HISTORIES, reach_mm) for end in ends}
    of_known = [physics.scatter_of(part, histories, reach_mm) for part in known]
    guide = physics.scatter_of(image, _ROUGH_HISTORIES, reach_mm, seed=1)
    # The first image holds the scatter too, but its counts are to their simulated scatter as the trues are to theirs.
    trues_share = _trues_share(model.trues_in_all(image), guide.counts_in(sample))
    fit = ScaleFit(sample, model, image, inside, guide.times(trues_share))

    activity = np.zeros_like(image.values)
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        by_plane = ((image.values - activity) * sensitivity.values).sum(axis=(1, 2))
        change = total(np.abs(by_plane)) / (total(image.values * sensitivity.values) or 1)
        is_last = change < _TOLERANCE or not rounds_left
        # More scatter leaves a dimmer image, which gives less scatter. A step of the trues' share cancels that swing.
        activity = activity + trues_share * (image.values - activity)
        continued = reduce(summed, (end.continued(activity) for end in ends), Image(activity, grid))
        level = 0.0 if beyond is None else level_of_given(beyond, Image(activity, grid), sensitivity)
        own = physics.scatter_of(continued, histories if is_last else _ROUGH_HISTORIES, reach_mm)
        tissues = (table.times(end.level(activity)) for end, table in of_tissue.items())
        organs = (table.times(level) for table in of_known)
        simulated = replace(own, values=add_up(table.values for table in (own, *tissues, *organs)))
        found = fit.step(Image(activity, grid), simulated)
        after_round()
        if is_last:
            break
        trues_share = _trues_share(*found.counts.sum(axis=1)[:2])
        image = timed_image(model, sample.background + found.per_mm, _UPDATES_PER_ROUND, image)
    if change >= _TOLERANCE:
        warn(f"the scatter estimate still changed by {change:.0%} after {_MAX_ROUNDS} rounds; run multitof check")
    return ScatterEstimate(found.scatter, found.counts, found.scale)


def _trues_share(trues: float, scatter: float) -> np.float32:
    return np.float32(trues / (trues + scatter or 1))
