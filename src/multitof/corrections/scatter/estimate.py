"""Scatter from a scan's own counts: a quick image and its scatter in turn, until the two agree."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from multitof.corrections.pilot import Pilot
from multitof.corrections.scatter.beyond import End, continued_attenuation, level_of_given
from multitof.corrections.scatter.model import ROUGH_HISTORIES, ScatterModel
from multitof.corrections.scatter.response import Response
from multitof.corrections.scatter.scales import ScaleFit, ScatterEstimate
from multitof.errors import warn
from multitof.geometry.grid import Image
from multitof.geometry.resample import summed
from multitof.support.arrays import add_up, total

_TOLERANCE, _MAX_ROUNDS = 0.015, 12


def estimate_scatter(
    pilot: Pilot, response: Response, *, histories: int | None = None, beyond: Image | None = None,
    after_round: Callable[[], object] = lambda: None,
) -> ScatterEstimate:  # fmt: skip
    """`histories` are those of the last round, as in `ScatterModel.scatter_of`. `beyond` is as in `correct`."""
    sample, sensitivity, grid = pilot.sample, pilot.sensitivity, pilot.grid
    image = Image(pilot.image.values * pilot.active, grid)
    assert sample.attenuation_per_mm is not None
    whole_object = continued_attenuation(sample.attenuation_per_mm, sample.detectors)
    physics = ScatterModel(whole_object, sample.detectors, response)
    both_ends = [End(whole_object, sensitivity, side, sample.detectors.radius_mm, beyond) for side in (-1, 1)]
    ends = [end for end in both_ends if end.tissue.values.any()]
    known = [end.given for end in both_ends if end.given.values.any()]
    reach_mm = physics.reach_mm(image, *(end.tissue for end in ends), *known)
    of_tissue = {end: physics.scatter_of(end.tissue, 2 * ROUGH_HISTORIES, reach_mm) for end in ends}
    of_known = [physics.scatter_of(part, histories, reach_mm) for part in known]
    guide = physics.scatter_of(image, ROUGH_HISTORIES, reach_mm, seed=1)
    # The first image holds the scatter too, but its counts are to their simulated scatter as the trues are to theirs.
    trues_share = _trues_share(pilot.trues_in_all(image), guide.counts_in(sample))
    fit = ScaleFit(pilot, image, guide.times(trues_share))

    activity = np.zeros_like(image.values)
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        by_plane = ((image.values - activity) * sensitivity.values).sum(axis=(1, 2))
        change = total(np.abs(by_plane)) / (total(image.values * sensitivity.values) or 1)
        is_last = change < _TOLERANCE or not rounds_left
        # More scatter leaves a dimmer image, which gives less scatter. A step of the trues' share cancels that swing.
        activity = activity + trues_share * (image.values - activity)
        continued = reduce(summed, (end.continued(activity) for end in ends), Image(activity, grid))
        level = 0.0 if beyond is None else level_of_given(beyond, Image(activity, grid), sensitivity)
        own = physics.scatter_of(continued, histories if is_last else ROUGH_HISTORIES, reach_mm)
        tissues = (table.times(end.level(activity)) for end, table in of_tissue.items())
        organs = (table.times(level) for table in of_known)
        simulated = replace(own, values=add_up(table.values for table in (own, *tissues, *organs)))
        found = fit.step(Image(activity, grid), simulated)
        after_round()
        if is_last:
            break
        trues_share = _trues_share(*found.counts.sum(axis=1)[:2])
        image = pilot.refitted(sample.background + found.per_mm, image)
    if change >= _TOLERANCE:
        warn(f"the scatter estimate still changed by {change:.0%} after {_MAX_ROUNDS} rounds; run multitof check")
    return found


def _trues_share(trues: float, scatter: float) -> np.float32:
    return np.float32(trues / (trues + scatter or 1))
