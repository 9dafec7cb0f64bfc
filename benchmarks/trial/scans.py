"""A whole scan from a seed: scanner, object, classes, counts and randoms."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import multitof as mt
from multitof.model.classes import resolve_classes
from multitof.simulation.photons import PhotonTransport
from multitof.simulation.randoms import add_randoms, draw_randoms
from multitof.simulation.simulate import coincidences
from trial.objects import OBJECTS, WATER_PER_MM, Drawing, Space

# Regions leave out the planes at the scanner's very ends, which hold next to no counts.
JUDGED_LENGTH = 0.85


def scanner_of(rng, radius_mm):
    """Its crystals are coarse, which keeps the trial quick at a body's true size."""
    kind = str(rng.choice(["ring", "long", "panels"], p=[0.65, 0.2, 0.15]))
    pitch_mm = 2 * radius_mm * math.tan(math.pi / 16) / 12.2
    sides, crystals, gaps_mm, separation = {
        "ring": (16, (9, 12), (pitch_mm / 2,), 3),
        "long": (16, (11, 12), (pitch_mm / 2,) * 3, 3),
        "panels": (2, (28, 64), (), 1),
    }[kind]
    layout = mt.ModuleLayout(radius_mm, sides, crystals, (pitch_mm,) * 2, (0.96 * pitch_mm,) * 2, gaps_mm, separation)
    if rng.random() < 0.3:
        layout = replace(layout, crystal_depth_mm=15, crystal_material="BGO")
    energies = {"energy_window_kev": (rng.choice([400, 425, 450]), 650), "energy_resolution": rng.uniform(0.1, 0.16)}
    return replace(mt.Scanner.from_layout(layout, name=kind), **energies)


def classes_of(rng):
    count = rng.choice([1, 2, 2, 2, 3, 4])
    widths_ps = np.geomspace(rng.uniform(80, 300), rng.uniform(400, 900), count) * (1.5 if count == 1 else 1)
    kernels = [mt.GaussianKernel(round(width_ps)) for width_ps in widths_ps]
    if count > 1 and rng.random() < 0.2:
        kernels[-1] = None
    return [mt.TimingClass(*each) for each in zip(kernels, rng.dirichlet([4] * count), strict=True)]


class Scene(NamedTuple):
    """An object in a scanner. `activity` is on a longer grid than the image, and `rng` goes on to draw the scan."""

    rng: np.random.Generator
    name: str
    size: float
    scanner: mt.Scanner
    classes: list[mt.TimingClass]
    grid: mt.ImageGrid
    space: Space
    drawing: Drawing
    activity: mt.Image


def scene_of(seed):
    rng = np.random.default_rng([18, seed])
    name = rng.choice(list(OBJECTS), p=[0.08, 0.08, 0.26, 0.26, 0.32])
    size = rng.uniform(0.45 if name == "torso" else 0.2, 0.9)
    radius_mm = np.clip(rng.uniform(*((170, 250) if name == "torso" else (60, 130))) / size, 100, 380)
    scanner, classes = scanner_of(rng, radius_mm), classes_of(rng)
    voxel_mm, planes = scanner.layout.crystal_pitch_mm[0], scanner.layout.rings + 1
    x_mm, y_mm = rng.uniform(-0.5, 0.5, 2) * (0.9 - size) * radius_mm
    grid, past = mt.ImageGrid((planes, 58, 58), (voxel_mm,) * 3), round(0.8 * radius_mm / voxel_mm)
    longer = replace(grid, shape=(planes + 2 * past, *grid.shape[1:]))
    z, y, x = np.meshgrid(*longer.axes_mm(), indexing="ij")
    lengths_mm = (x - x_mm, y - y_mm, z, voxel_mm, planes * voxel_mm / 2)
    drawing = OBJECTS[name](rng, space := Space(*(mm / (size * radius_mm) for mm in lengths_mm)))
    return Scene(rng, str(name), size, scanner, classes, grid, space, drawing, mt.Image(drawing.activity, longer))


def draw(seed):
    """The raw scan, that of its trues alone, the true image with its regions, and a description."""
    rng, name, size, scanner, classes, grid, space, drawing, activity = scene_of(seed)
    attenuation = mt.Image(drawing.density * WATER_PER_MM, activity.grid)
    past = (activity.grid.shape[0] - grid.shape[0]) // 2
    trues, randoms_share = round(np.exp(rng.uniform(np.log(5e4), np.log(6e5)))), max(rng.uniform(-0.1, 0.5), 0)

    transport = PhotonTransport(activity, attenuation, scanner, scatter=True)
    events, is_true, decays = coincidences(
        transport, scanner, classes, None, trues, np.random.SeedSequence(seed), progress=False
    )
    calibration = decays / (drawing.activity.sum() * grid.voxel_size[0] ** 3)
    raw = mt.Scan(
        events=events, classes=classes, scanner=scanner, grid=grid, attenuation_per_mm=attenuation,
        calibration=calibration,
    )  # fmt: skip
    alone = replace(raw, events=events[is_true])
    if randoms := round(len(events) * randoms_share / (1 - randoms_share)):
        resolved = resolve_classes(classes)
        prompts = add_randoms(events, scanner, resolved, randoms, rng).replace(background=None)
        raw = replace(raw, events=prompts, delayeds=draw_randoms(scanner, resolved, rng.poisson(randoms), rng))
    judged = abs(space.z) < JUDGED_LENGTH * space.half_length
    masks = drawing.regions | {"inside": (drawing.density > 0) | drawing.regions.get("source", False)}
    truth = {"activity": drawing.activity} | {key: mask & judged for key, mask in masks.items()}
    kernels = "/".join(f"{getattr(item.kernel, 'fwhm_ps', math.inf):g}" for item in classes)
    about = {
        "object": name, "scanner": scanner.name, "radius_mm": round(scanner.layout.radius_mm),
        "size": round(size, 2),
        "kernels_ps": kernels, "trues": trues, "scatter": round(1 - is_true.mean(), 3),
        "randoms": round(randoms_share, 2),
    }  # fmt: skip
    return raw, alone, {key: values[past:-past] for key, values in truth.items()}, about
