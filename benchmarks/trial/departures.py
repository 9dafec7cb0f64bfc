"""A drawn scan follows the model exactly. Measured data depart from it a little, through no mistake of the user's."""

from dataclasses import replace

import numpy as np

_WINDOW_KEV, _MODULE_SPREAD, _CLASS_LOSS, _DELAYEDS_LOSS = 20, 0.04, 0.25, 0.03


def is_true(case):
    """For each of the raw scan's events."""

    def keys(events):
        return (events.crystals.sum(axis=1).astype(np.int64) << 32) + events.tof_mm.view(np.uint32)

    return np.isin(keys(case.raw.events), keys(case.trues.events))


def departed(case):
    """The energy window's lower edge is not where it is said to be, the modules are uneven, the fastest class has less
    than its share of the background, and a few delayeds are lost.
    """
    rng, raw, scanner = np.random.default_rng([19, case.seed]), case.raw, case.raw.scanner
    efficiencies = rng.normal(1, _MODULE_SPREAD, scanner.module.max() + 1)[scanner.module]

    def kept(events, is_background):
        chances = (efficiencies / efficiencies.max())[events.crystals].prod(axis=1)
        return rng.random(len(events)) < chances * (1 - _CLASS_LOSS * (is_background & (events.label == 0)))

    is_kept = kept(raw.events, ~(are_true := is_true(case)))
    if (delayeds := raw.delayeds) is not None:
        delayeds = delayeds[kept(delayeds, is_background=True) & (rng.random(len(delayeds)) > _DELAYEDS_LOSS)]
    low_kev, high_kev = scanner.energy_window_kev
    said = replace(scanner, energy_window_kev=(low_kev + rng.choice([-1, 1]) * _WINDOW_KEV, high_kev))
    return replace(
        case,
        raw=replace(raw, scanner=said, events=raw.events[is_kept], delayeds=delayeds),
        trues=replace(case.trues, events=raw.events[is_kept & are_true]),
    )
