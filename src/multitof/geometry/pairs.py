"""The detection efficiency of crystal pairs: the normalisation."""

import numba
import numpy as np

from multitof.errors import InputError
from multitof.geometry.boxes import effective_area_mm2
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.support.arrays import ratio
from multitof.support.threads import over_ranges

DetectorKinds = tuple[tuple[int, int], ...]


def pair_efficiencies(scanner: Scanner, pairs: np.ndarray, kinds: DetectorKinds | None = None) -> np.ndarray:
    """For each pair, the counts per unit of decay density (per mm³) integrated along its line (in mm).

    With `kinds`, only those combinations of detector kinds count.
    """
    types = np.zeros(len(scanner.module_pairs), np.int32) if scanner.module_type is None else scanner.module_type
    kind_count = scanner.detector_kinds
    accepted = np.full((kind_count, kind_count), kinds is None)
    for first, second in kinds or ():
        if max(first, second) >= kind_count:
            raise InputError(f"detector_kinds names kind {max(first, second)}, but the scanner has {kind_count}")
        accepted[first, second] = accepted[second, first] = True
    arguments = (
        scanner.positions_mm, np.empty((0, 3), np.float32) if scanner.faces_mm2 is None else scanner.faces_mm2,
        scanner.efficiencies, scanner.module, element_numbers(scanner.module),
        types[scanner.module] * np.int32(scanner.energy_bins), scanner.module_pairs,
        np.empty((0,) * 5, np.float32) if scanner.pair_tables is None else scanner.pair_tables, accepted,
        scanner.rings(), scanner.crystals if scanner.max_ring_difference is None else scanner.max_ring_difference,
        *scanner._areas,
    )  # fmt: skip
    result = np.empty(len(pairs), np.float32)
    over_ranges(lambda begin, end: _evaluate(*arguments, pairs[begin:end], result[begin:end]), len(pairs), 50_000)
    if scanner.radial_factors is not None or scanner.oblique_factors is not None:
        tables = scanner.radial_factors, scanner.oblique_factors
        for table, place in zip(tables, line_places(scanner, pairs), strict=True):
            if table is not None:
                _scale(table, place, result)
    return result


def line_places(scanner: Scanner, pairs: np.ndarray) -> np.ndarray:
    """(2, pairs): where each line lies in the scanner's radial and oblique factors, from 0 to 1."""
    low_mm, high_mm = scanner.positions_mm.min(axis=0), scanner.positions_mm.max(axis=0)
    points_mm, places = scanner.positions_mm - (low_mm + high_mm) / 2, np.empty((2, len(pairs)), np.float32)
    radius_mm, length_mm = float(np.hypot(*points_mm[:, :2].T).max()), float(high_mm[2] - low_mm[2])
    _place(points_mm / np.array([radius_mm, radius_mm, length_mm], np.float32).clip(1e-9), pairs, places)
    return places


def class_gains(scanner: Scanner, pairs: np.ndarray, label: np.ndarray | int, shares: np.ndarray) -> np.ndarray | float:
    """The share of a class on each pair, over the one of its `shares` in the whole scanner."""
    if scanner.class_factors is None or scanner.class_factors.shape[2] != len(shares):
        return 1.0
    favours = scanner.class_factors[pairs[:, 0], 0] * scanner.class_factors[pairs[:, 1], 1]
    return ratio(favours[np.arange(len(pairs)), label], favours @ (shares / shares.sum()).astype(np.float32))


def partner_sums(scanner: Scanner, values: np.ndarray, module_weights: np.ndarray | None = None) -> np.ndarray:
    """For each crystal, the sum of `values` over those that it is in coincidence with.

    `module_weights` weighs each pair of modules. By default those in coincidence weigh 1.
    """
    weights = scanner.module_pairs != NO_COINCIDENCE if module_weights is None else module_weights
    limit = scanner.max_ring_difference
    ring = np.zeros(scanner.crystals, np.int32) if limit is None else scanner.rings()
    rings = np.arange(ring.max() + 1)
    by_module_and_ring = np.zeros((len(weights), len(rings)))
    np.add.at(by_module_and_ring, (scanner.module, ring), values)
    in_reach = np.abs(rings[:, None] - rings) <= (limit or 0)
    return (weights @ by_module_and_ring @ in_reach)[scanner.module, ring]


def element_numbers(module: np.ndarray) -> np.ndarray:
    """Each crystal's place within its module."""
    order = np.argsort(module, kind="stable")
    elements = np.empty(len(module), np.int32)
    elements[order] = np.arange(len(module)) - np.searchsorted(module[order], module[order])
    return elements


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _evaluate(
    positions: np.ndarray, faces: np.ndarray, efficiencies: np.ndarray, module: np.ndarray,
    element: np.ndarray, first_kind: np.ndarray, module_pairs: np.ndarray, tables: np.ndarray,
    accepted: np.ndarray, ring: np.ndarray, max_ring_difference: int, areas: np.ndarray, area_row: np.ndarray,
    frames: np.ndarray, pairs: np.ndarray, result: np.ndarray,
) -> None:  # fmt: skip
    energy_bins = efficiencies.shape[1]
    for row in range(len(pairs)):
        i, j = np.uint32(max(pairs[row, 0], pairs[row, 1])), np.uint32(min(pairs[row, 0], pairs[row, 1]))
        table = module_pairs[module[i], module[j]]
        total = np.float32(0)
        if table != NO_COINCIDENCE and i != j and abs(ring[i] - ring[j]) <= max_ring_difference:
            for a in range(energy_bins):
                for b in range(energy_bins):
                    if accepted[first_kind[i] + a, first_kind[j] + b]:
                        factor = tables[table, element[i], a, element[j], b] if len(tables) else np.float32(1)
                        total += factor * efficiencies[i, a] * efficiencies[j, b]
        if total > 0 and len(areas):
            x, y, z = (
                positions[i, 0] - positions[j, 0],
                positions[i, 1] - positions[j, 1],
                positions[i, 2] - positions[j, 2],
            )
            squared = x * x + y * y + z * z
            for crystal, scale in ((i, 1 / np.sqrt(squared)), (j, -1 / np.sqrt(squared))):
                axial = scale * (x * frames[crystal, 0, 0] + y * frames[crystal, 0, 1] + z * frames[crystal, 0, 2])
                across = scale * (x * frames[crystal, 1, 0] + y * frames[crystal, 1, 1] + z * frames[crystal, 1, 2])
                cosine = scale * (x * frames[crystal, 2, 0] + y * frames[crystal, 2, 1] + z * frames[crystal, 2, 2])
                total *= effective_area_mm2(areas, area_row[crystal], axial, across, cosine) if squared > 0 else 0
            total /= 2 * np.pi * max(squared, 1e-12)
        elif total > 0 and len(faces):
            # The lines through both faces have the measure A₁ cos θ₁ · A₂ cos θ₂ / L², out of 2π directions.
            squared = facing_i = facing_j = np.float32(0)
            for axis in range(3):
                along = positions[i, axis] - positions[j, axis]
                squared += along * along
                facing_i += along * faces[i, axis]
                facing_j += along * faces[j, axis]
            total *= abs(facing_i * facing_j) / (np.float32(2 * np.pi) * squared * squared)
        result[row] = total


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _place(points: np.ndarray, pairs: np.ndarray, places: np.ndarray) -> None:
    for row in range(len(pairs)):
        i, j = np.uint32(pairs[row, 0]), np.uint32(pairs[row, 1])
        dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
        places[0, row] = abs(points[i, 0] * dy - points[i, 1] * dx) / max(np.sqrt(dx * dx + dy * dy), 1e-9)
        places[1, row] = abs(points[j, 2] - points[i, 2])


@numba.njit(nogil=True, cache=True)
def _scale(table: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(values)):
        at = min(places[row], 1.0) * (len(table) - 1)
        low = min(int(at), len(table) - 2)
        values[row] *= table[low] + (at - low) * (table[low + 1] - table[low])
