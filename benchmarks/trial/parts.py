"""What is measured on a case. Each part gives a record that JSON can hold."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

import multitof as mt
from multitof.simulation import Phantom, simulate
from trial.departures import is_true
from trial.images import default_image, deviations, region_means, worst
from trial.mistakes import MATTERS, MISTAKES, is_timed, spoilt
from trial.scatter_parts import scatter, scatter_absent, scatter_departed
from trial.tolerances import sizes_without
from trial.tuning import rule, tuning

FEW_EVENTS, POINT_EVENTS = 3000, 100_000


@lru_cache(1)
def _corrected(case):
    """The scan, and its regions' means."""
    return (scan := mt.correct(case.raw)), region_means(scan, case)


def image(case):
    return default_image(case.trues, case)


def corrections(case):
    """`scatter` is the relative error of the scatter's share. The simulator's deep crystals lack Compton escape."""
    (scan, means), true_share = _corrected(case), case.about["scatter"]
    return {
        "deviations": deviations(means, region_means(case.trues, case)),
        "scatter": scan.corrections.scatter_share / true_share - 1,
        "is_deep": bool(case.raw.scanner.layout.crystal_depth_mm),
    }


def floor(case):
    """The same with the scatter of the true activity, scaled to its true number: what noise and MLEM alone leave."""
    from multitof.corrections.correct import response_of
    from multitof.corrections.scatter.model import ScatterModel
    from multitof.forward.build import forward_model
    from trial.scans import scene_of

    if not (reference := region_means(case.trues, case)):
        return {"deviations": {}}
    model = forward_model(case.raw if case.raw.delayeds is None else mt.correct(case.raw, scatter=False))
    sample, share = model.sample(10**7, 400_000), case.about["scatter"]
    physics = ScatterModel(case.raw.attenuation_per_mm, sample.detectors, response_of(model))
    table = physics.scatter_of(scene_of(case.seed).activity)
    exact = model.with_scatter(table.times(case.about["trues"] * share / (1 - share) / table.counts_in(sample)))
    return {"deviations": deviations(region_means(exact, case), reference)}


def noise(case):
    """What the counts' own noise leaves. Half the difference of two halves' deviations has that noise, and no bias."""
    scan, are_true = _corrected(case)[0], is_true(case)
    is_first, halves = np.random.default_rng(case.seed).random(len(are_true)) < 0.5, []
    for rows in (is_first, ~is_first):
        events = scan.events[rows]
        events = events.replace(background=events.background / 2, class_background=events.class_background / 2)
        alone = replace(case.trues, events=case.raw.events[rows & are_true])
        halves.append(deviations(region_means(replace(scan, events=events), case), region_means(alone, case)))
    return {"deviations": {name: (halves[0][name] - halves[1][name]) / 2 for name in halves[0]}}


def randoms(case):
    """Their share of the prompts, as it is found without the delayeds."""
    with suppress(mt.InputError):
        return {"share": mt.correct(replace(case.raw, delayeds=None), scatter=False).corrections.randoms_share}
    return {"share": 0.0}


def alarms(case):
    return {"kinds": [finding.kind for finding in mt.check(_corrected(case)[0])]}


def fine_point(case):
    """The alarms on a point of 1 mm, anywhere between the voxels. The drawn points are a voxel or two wide."""
    scan, rng = case.trues, np.random.default_rng([20, case.seed])
    place_mm = rng.uniform(-0.15, 0.15, 3) * np.ptp(scan.scanner.positions_mm, axis=0)
    point = Phantom(mt.Image(np.ones((1, 1, 1)), mt.ImageGrid((1, 1, 1), (1, 1, 1), tuple(place_mm))))
    sound = simulate(point, scan.scanner, scan.classes, events=POINT_EVENTS, seed=case.seed)
    return {"kinds": [finding.kind for finding in mt.check(replace(sound, grid=scan.grid))]}


def tolerances(case):
    few = replace(case.trues, events=case.trues.events[:: len(case.trues.events) // FEW_EVENTS])
    scans = {"corrected": _corrected(case)[0], "trues": case.trues, "few": few}
    return {"sizes": {name: sizes_without(scan) for name, scan in scans.items()}}


def mistake(case):
    """The seeds take the mistakes in turn. `moved` is the most that this one moves a warm region.

    `apart` is that against the regions' mean. No data can show a mistake that only scales the whole image.
    """
    name = list(MISTAKES)[case.seed % len(MISTAKES)]
    scan, moved, apart = spoilt(case.raw, name), 1.0, 1.0
    with suppress(mt.InputError):
        changes = deviations(region_means(scan, case), _corrected(case)[1])
        level = 1 + np.mean([*changes.values()] or 0)
        moved, apart = worst(changes), worst({region: (1 + each) / level - 1 for region, each in changes.items()})
    kinds = [finding.kind for finding in mt.check(scan)]
    return {
        "name": name,
        "moved": moved,
        "apart": apart,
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
    for part in (
        image, corrections, noise, floor, randoms, alarms, mistake, widths, tuning,
        rule, fine_point, tolerances, scatter, scatter_departed, scatter_absent,
    )
}  # fmt: skip
