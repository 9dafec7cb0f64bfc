"""The efficiency of crystal pairs, on the device."""

from collections.abc import Callable

import numpy as np

from multitof.geometry.pairs import DetectorKinds, PairTables, in_unit_cylinder
from multitof.geometry.scanner import Scanner
from multitof.projectors.cuda.device import Device, on_device
from multitof.support.arrays import Array


def efficiencies_on(device: Device, scanner: Scanner, kinds: DetectorKinds | None) -> Callable[[Array], Array]:
    """As `efficiencies_of`, for int32 pairs on the device."""
    steps = _kernels_for(device, scanner, kinds)

    def efficiencies(pairs: Array) -> Array:
        values = device.xp.empty(len(pairs), np.float32)
        for kernel, *arguments in steps:
            device.launch(kernel, len(pairs), pairs, len(pairs), values, *arguments)
        return values

    return efficiencies


def _kernels_for(device: Device, scanner: Scanner, kinds: DetectorKinds | None) -> list[tuple]:
    """Each one's name, and the arguments that describe the scanner."""

    def floats(values: np.ndarray | None) -> Array:
        return on_device(device, values, np.float32)

    def integers(values: np.ndarray) -> Array:
        return on_device(device, values, np.int32)

    own = PairTables.of(scanner, kinds)
    crystals = floats(own.efficiencies), scanner.energy_bins, *map(integers, (own.module, own.element, own.first_kind))
    modules = integers(own.module_pairs), len(own.module_pairs), floats(scanner.pair_tables), own.tables.shape[1]
    limits = integers(own.accepted), len(own.accepted), integers(own.ring), own.max_ring_difference
    steps: list[tuple] = [("intrinsic", *crystals, *modules, *limits)]
    if scanner.boxes is not None:
        tables, table_of, frames = scanner._areas
        steps.append(
            ("scale_by_areas", floats(scanner.positions_mm), floats(tables), integers(table_of), floats(frames))
        )
    elif scanner.faces_mm2 is not None:
        steps.append(("scale_by_faces", floats(scanner.positions_mm), floats(scanner.faces_mm2)))
    for is_oblique, factors in enumerate((scanner.radial_factors, scanner.oblique_factors)):
        if factors is not None:
            steps.append(
                ("scale_by_place", floats(in_unit_cylinder(scanner)), is_oblique, floats(factors), len(factors))
            )
    return steps
