"""Users' mistakes. Each spoils a raw scan, and has the kinds of finding that name it rightly."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import multitof as mt

# The share by which a grave mistake moves a region.
MATTERS = 0.1


class Mistake(NamedTuple):
    spoil: Any
    kinds: tuple[str, ...]
    scatter: bool = True


def each_list(scan, change):
    return replace(scan, events=change(scan.events), delayeds=scan.delayeds and change(scan.delayeds))


def times(factor, shift_mm=0.0):
    return lambda scan: each_list(scan, lambda events: events.replace(tof_mm=events.tof_mm * factor + shift_mm))


def is_timed(item):
    return hasattr(item.kernel, "fwhm_ps")


def widths(factor):
    def spoil(scan):
        classes = [
            replace(c, kernel=mt.GaussianKernel(factor * c.kernel.fwhm_ps)) if is_timed(c) else c for c in scan.classes
        ]
        return replace(scan, classes=classes)

    return spoil


def swapped(scan):
    classes, last = list(scan.classes), sum(map(is_timed, scan.classes)) - 1
    for one, other in ((0, last), (last, 0)):
        classes[one] = replace(classes[one], kernel=scan.classes[other].kernel)
    return replace(scan, classes=classes)


def attenuation(change=lambda values: values, shift=(0, 0, 0)):
    """`shift` is in radii of the scanner."""

    def spoil(scan):
        old = scan.attenuation_per_mm
        grid = replace(old.grid, centre_mm=tuple(np.multiply(shift, scan.scanner.layout.radius_mm)))
        return replace(scan, attenuation_per_mm=mt.Image(change(old.values), grid))

    return spoil


def dimensions(radius=1.0, length=1.0):
    def spoil(scan):
        old = scan.scanner.layout
        pitch_mm, size_mm = ((mm[0] * length, mm[1]) for mm in (old.crystal_pitch_mm, old.crystal_size_mm))
        layout = replace(old, radius_mm=old.radius_mm * radius, crystal_pitch_mm=pitch_mm, crystal_size_mm=size_mm)
        energies = {name: getattr(scan.scanner, name) for name in ("energy_window_kev", "energy_resolution")}
        scanner = replace(mt.Scanner.from_layout(layout), **energies)
        prompts, delayeds = (
            each and mt.Events.from_crystals(scanner.positions_mm, each.crystals, each.tof_mm, each.label)
            for each in (scan.events, scan.delayeds)
        )
        return replace(scan, scanner=scanner, events=prompts, delayeds=delayeds)

    return spoil


def weak_modules(scan):
    """Every fifth keeps a third of its counts."""
    is_weak, rng = scan.scanner.module % 5 == 1, np.random.default_rng(0)
    return each_list(scan, lambda e: e[rng.random(len(e)) < np.where(is_weak[e.crystals], 1 / 3, 1).prod(axis=1)])


def narrow_grid(scan):
    """It cuts off about a quarter of the body's width."""
    _, y, x = (np.abs(mm).max() for mm in scan.attenuation_per_mm.cropped().grid.axes_mm())
    across = 2 * max(round(0.75 * max(y, x) / scan.grid.voxel_size[2]), 2)
    return replace(scan, grid=replace(scan.grid, shape=(scan.grid.shape[0], across, across)))


PLACE = ("attenuation-place", "attenuation-mirror")
MISTAKES = {
    "reversed sign": Mistake(times(-1), ("tof-sign",)),
    "times halved": Mistake(times(0.5), ("tof-unit",)),
    "offset of 200 ps": Mistake(times(1, 30), ("tof-offset",)),
    "kernels half as wide": Mistake(widths(0.5), ("ctr",)),
    "kernels twice as wide": Mistake(widths(2), ("ctr",)),
    "classes swapped": Mistake(swapped, ("classes-swapped",)),
    "map moved": Mistake(attenuation(shift=(0.1, -0.07, 0)), PLACE),
    "map mirrored": Mistake(attenuation(lambda values: values[:, ::-1]), PLACE),
    "map too dense": Mistake(attenuation(lambda values: 1.6 * values), ("attenuation-scale",)),
    "no map": Mistake(lambda s: replace(s, attenuation_per_mm=None), ("attenuation-missing", "background"), False),
    "radius too large": Mistake(dimensions(radius=1.12), ("dimensions",)),
    "rings too close": Mistake(dimensions(length=0.7), ("dimensions", "ring-difference")),
    "weak modules": Mistake(weak_modules, ("module", "uneven")),
    "half the delayeds": Mistake(
        lambda s: replace(s, delayeds=s.delayeds and s.delayeds[::2]), ("randoms", "background")
    ),
    "no scatter correction": Mistake(lambda s: s, ("background",), False),
    "window from 350 keV": Mistake(
        lambda s: replace(s, scanner=replace(s.scanner, energy_window_kev=(350, 650))), ("background",)
    ),
    "narrow grid": Mistake(narrow_grid, ("grid",)),
}


def spoilt(raw, name):
    """The scan as the user would then correct it."""
    mistake = MISTAKES[name]
    scan = mistake.spoil(raw)
    return mt.correct(scan, scatter=mistake.scatter) if mistake.scatter or scan.delayeds is not None else scan
