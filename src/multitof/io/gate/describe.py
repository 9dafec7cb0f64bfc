"""What a GATE file holds, told without a scanner."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming
from multitof.io.describe import printable
from multitof.io.gate.collection import ENERGIES, KEV_PER_MEV, POSITIONS, TIMES, Collection, points_mm
from multitof.io.gate.files import collections_in
from multitof.io.gate.placement import extent_of
from multitof.io.gate.run import motion_of
from multitof.model.kernels import MM_PER_PS


def describe_gate(path: Path) -> Iterator[str]:
    if not (collections := collections_in(path)):
        raise InputError(f"{path}: holds no events")
    yield f"coincidences from GATE {'9 or earlier' if collections[0].branch('time1') == 'time1' else '10'}"
    for collection in collections:
        with naming(collection):
            yield from _describe(collection)


def _describe(collection: Collection) -> Iterator[str]:
    has_energies = collection.has(*ENERGIES)
    count = unplaced = 0
    outermost, times_ns, energies_kev = [], [], []
    for cells in collection.read([*TIMES, *POSITIONS, *(ENERGIES if has_energies else ())]):
        points = np.stack([points_mm(cells, 1), points_mm(cells, 2)])
        count += points.shape[1]
        unplaced += int(np.count_nonzero(~points.any(axis=2).all(axis=0)))
        if len(placed := points[points.any(axis=2)]):
            for measure in (np.hypot(placed[:, 0], placed[:, 1]), placed[:, 2]):
                outermost.append(placed[[measure.argmin(), measure.argmax()]])
        times_ns += _extremes(np.abs(collection.tof_mm(cells)) / MM_PER_PS / 1000)
        for role in ENERGIES if has_energies else ():
            energies_kev += _extremes(cells.numbers(role) * KEV_PER_MEV)
    tree = f" in the tree {printable(collection.name)}" if collection.name else ""
    yield f"{count:,} {'delayeds' if collection.is_delayed else 'prompts'}{tree}"
    if outermost:
        yield f"  detections:       {extent_of(np.concatenate(outermost))}"
    if unplaced:
        yield f"  impossible:       {unplaced:,} have a detection at the origin"
    yield f"  time differences: {min(times_ns):.3f} to {max(times_ns):.3f} ns"
    if energies_kev:
        yield f"  energies:         {min(energies_kev):.0f} to {max(energies_kev):.0f} keV"
    if (motion := motion_of([collection])) is not None:
        yield f"  cannot be converted: {motion[1]}"


def _extremes(values: np.ndarray) -> list[float]:
    return [values.min(), values.max()]
