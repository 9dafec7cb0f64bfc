"""What is measured on a case. Each part gives a record that JSON can hold."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

import multitof as mt
from trial.images import default_image, deviations, region_means, worst
from trial.mistakes import MATTERS, MISTAKES, is_timed, spoilt
from trial.scatter_parts import scatter
from trial.tolerances import sizes_without
from trial.tuning import rule, tuning

FEW_EVENTS = 3000


@lru_cache(1)
def _corrected(case):
    """The scan, and its regions' means."""
    return (scan := mt.correct(case.raw)), region_means(scan, case)


def image(case):
    return default_image(case.trues, case)


def corrections(case):
    return {"deviations": deviations(_corrected(case)[1], region_means(case.trues, case))}


def floor(case):
    """The same with the scatter of the true activity, scaled to its true number: what noise and MLEM alone leave."""
    from multitof.corrections.correct import response_of
    from multitof.corrections.scatter.model import ScatterModel
    from multitof.corrections.scatter.table import ClassScatter
    from multitof.forward.build import forward_model
    from trial.scans import scene_of

    if not (reference := region_means(case.trues, case)):
        return {"deviations": {}}
    model = forward_model(case.raw if case.raw.delayeds is None else mt.correct(case.raw, scatter=False))
    sample, share = model.sample(10**7, 400_000), case.about["scatter"]
    physics = ScatterModel(case.raw.attenuation_per_mm, sample.detectors, response_of(model), True)
    table = physics.scatter_of(scene_of(case.seed).activity, 2000)
    simulated = table.whole(sample.possible.pairs) @ sample.scatter_efficiency(sample.possible)
    scales = np.full(len(sample.classes), case.about["trues"] * share / (1 - share) / simulated)
    exact = model.with_scatter(ClassScatter(table, sample.classes, scales))
    return {"deviations": deviations(region_means(exact, case), reference)}


def randoms(case):
    """Their share of the prompts, as it is found without the delayeds."""
    with suppress(mt.InputError):
        return {"share": mt.correct(replace(case.raw, delayeds=None), scatter=False).corrections.randoms_share}
    return {"share": 0.0}


def alarms(case):
    return {"kinds": [finding.kind for finding in mt.check(_corrected(case)[0])]}


def tolerances(case):
    few = replace(case.trues, events=case.trues.events[:: len(case.trues.events) // FEW_EVENTS])
    scans = {"corrected": _corrected(case)[0], "trues": case.trues, "few": few}
    return {"sizes": {name: sizes_without(scan) for name, scan in scans.items()}}


def mistake(case):
    """The seeds take the mistakes in turn. `moved` is the most that this one moves a warm region."""
    name = list(MISTAKES)[case.seed % len(MISTAKES)]
    scan, moved = spoilt(case.raw, name), 1.0
    with suppress(mt.InputError):
        moved = worst(deviations(region_means(scan, case), _corrected(case)[1]))
    kinds = [finding.kind for finding in mt.check(scan)]
    return {
        "name": name,
        "moved": moved,
        "kinds": kinds,
        "untested": _untested(scan) if abs(moved) >= MATTERS and not kinds else [],
    }


def _untested(scan):
    with suppress(TypeError):  # Release 0.2 cannot say.
        return [finding.seen for finding in mt.check(scan, untested=True)]
    return []


def widths(case):
    """The fitted FWHMs' relative errors, from the raw scan and one wrong guess for all classes."""
    true = case.raw.classes
    guess = [replace(item, kernel=mt.GaussianKernel(700)) if is_timed(item) else item for item in true]
    fitted, doubts = _calibrated(replace(case.raw, classes=guess))
    timed = [label for label, item in enumerate(true) if is_timed(item)]
    errors = [_quartile_range_mm(fitted[k].kernel) / _quartile_range_mm(true[k].kernel) - 1 for k in timed]
    return {"errors": errors, "doubts": [doubts[k] for k in timed]}


def _calibrated(scan):
    """The classes, and the uncertainties that the command prints."""
    from multitof.calibration.calibrate import fit_calibration

    found = fit_calibration(scan, False, False)
    return found.classes, found.errors


def _quartile_range_mm(kernel):
    return float(kernel.quantile_mm(0.75) - kernel.quantile_mm(0.25))


PARTS = {
    part.__name__: part
    for part in (image, corrections, floor, scatter, randoms, alarms, tolerances, mistake, widths, tuning, rule)
}
