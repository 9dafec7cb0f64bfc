"""An uneven detector, and raw scans on it whose activity is known in Bq/ml."""

from dataclasses import replace
from functools import cache

import numpy as np

import multitof as mt
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes

HALF_LIFE_S, POSITRONS = 1221.66, 0.9975  # Of C-11.
LAYOUT = replace(scenes.LAYOUT, radius_mm=110.0)
GRID = mt.ImageGrid((8, 24, 24), (6.0, 6.0, 6.0))
DEAD = [5, 300, 301, 650]


def uneven_efficiencies(layout, seed=0, dead=DEAD):
    """Modules differ by 12 % and crystals by 10 %, and those at a module's edge count 15 % less."""
    rng, module, places = np.random.default_rng(seed), mt.Scanner.from_layout(layout).module, layout.places()
    within = zip((places.ring, places.column), layout.crystals_per_module, strict=True)
    is_edge = np.any([np.isin(place % count, (0, count - 1)) for place, count in within], axis=0)
    values = rng.normal(1, 0.12, module.max() + 1)[module] * rng.normal(1, 0.1, len(module)) * (1 - 0.15 * is_edge)
    values[dead] = 0
    return values / values.max()


@cache
def scanner(is_uneven=False):
    made = mt.Scanner.from_layout(LAYOUT, uneven_efficiencies(LAYOUT) if is_uneven else None)
    return replace(made, energy_window_kev=(425, 650), energy_resolution=0.12)


def cylinder(centre_mm=(0, 0), radius_mm=60):
    body = ball_share(GRID, (*centre_mm, None), radius_mm) * (np.abs(GRID.axes_mm()[0]) < 20)[:, None, None]
    return Phantom(mt.Image(body, GRID), mt.Image(0.0096 * body, GRID))


def stretch(phantom, detector, classes, trues, times_s, seed=0, randoms=0.25):
    """A raw scan of C-11 between two times, and the Bq/ml at time 0 of a voxel of value 1.

    Its scanner does not know the efficiencies.
    """
    rng, rate = np.random.default_rng(seed), np.log(2) / HALF_LIFE_S
    options = {"randoms_fraction": randoms, "delayeds": bool(randoms), "scatter": True, "seed": seed}
    made, left = simulate(phantom, detector, classes, events=trues, **options), np.exp(-rate * np.array(times_s))

    def timed(events):
        return events and events.replace(time_s=-np.log(rng.uniform(left[1], left[0], len(events))) / rate)

    raw = replace(
        made, events=timed(made.events), delayeds=timed(made.delayeds), calibration=1, isotope="C-11",
        duration_s=times_s[1], scanner=replace(detector, efficiencies=np.ones(detector.crystals)),
    )  # fmt: skip
    return raw, 1000 * made.calibration / (POSITRONS * (left[0] - left[1]) / rate)


def joined(scans):
    def join(parts):
        columns = (
            np.concatenate([getattr(each, name) for each in parts])
            for name in ("crystals", "tof_mm", "label", "time_s")
        )
        *others, time_s = columns
        return mt.Events.from_crystals(scans[0].scanner.positions_mm, *others, time_s=time_s)[np.argsort(time_s)]

    delayeds = scans[0].delayeds and join([each.delayeds for each in scans])
    return replace(scans[-1], events=join([each.events for each in scans]), delayeds=delayeds)


@cache
def phantom_scan(trues=400_000):
    """With its known activity."""
    raw, level = stretch(phantom := cylinder(), scanner(True), scenes.classes(), trues, (0, 600))
    return raw, mt.Image(phantom.activity.values * level, GRID)


def trues_scan():
    """Of the cylinder, without scatter or randoms, and its Bq/ml."""
    made = simulate(cylinder(), scanner(True), scenes.classes(), events=200_000, seed=3)
    decays = HALF_LIFE_S / np.log(2) / 2
    raw = replace(made, scanner=scanner(), calibration=1, isotope="C-11", duration_s=HALF_LIFE_S)
    return raw, 1000 * made.calibration / (POSITRONS * decays)
