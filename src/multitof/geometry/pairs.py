"""The detection efficiency of crystal pairs: the normalisation."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numba
import numpy as np

from multitof.errors import InputError
from multitof.geometry.boxes import scale_by_areas
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.support.arrays import ratio
from multitof.support.progress import progress_bar
from multitof.support.threads import over_ranges

DetectorKinds = tuple[tuple[int, int], ...]
_PAIRS_PER_CHUNK = 2**20


class PairTables(NamedTuple):
    """All that a pair's efficiency follows from, but for its geometry.

    Attributes:
        element, first_kind: Each crystal's place in its module, and the detector kind of its first energy bin.
        tables: The scanner's `pair_tables`, or an empty array.
        accepted: Marks the pairs of detector kinds that count.
    """

    efficiencies: np.ndarray
    module: np.ndarray
    element: np.ndarray
    first_kind: np.ndarray
    module_pairs: np.ndarray
    tables: np.ndarray
    accepted: np.ndarray
    ring: np.ndarray
    max_ring_difference: int

    @classmethod
    def of(cls, scanner: Scanner, kinds: DetectorKinds | None) -> "PairTables":
        types = np.zeros(len(scanner.module_pairs), np.int32) if scanner.module_type is None else scanner.module_type
        kind_count = scanner.detector_kinds
        accepted = np.full((kind_count, kind_count), kinds is None)
        for first, second in kinds or ():
            if max(first, second) >= kind_count:
                raise InputError(f"detector_kinds names kind {max(first, second)}, but the scanner has {kind_count}")
            accepted[first, second] = accepted[second, first] = True
        return cls(
            efficiencies=scanner.efficiencies,
            module=scanner.module,
            element=element_numbers(scanner.module),
            first_kind=types[scanner.module] * np.int32(scanner.energy_bins),
            module_pairs=scanner.module_pairs,
            tables=np.empty((0,) * 5, np.float32) if scanner.pair_tables is None else scanner.pair_tables,
            accepted=accepted,
            ring=scanner.rings(),
            max_ring_difference=scanner.crystals
            if scanner.max_ring_difference is None
            else scanner.max_ring_difference,
        )


def pair_efficiencies(scanner: Scanner, pairs: np.ndarray, kinds: DetectorKinds | None = None) -> np.ndarray:
    """For each pair, the counts per unit of decay density (per mm³) integrated along its line (in mm).

    With `kinds`, only those combinations of detector kinds count.
    """
    return efficiencies_of(scanner, kinds)(pairs)


def efficiencies_of(scanner: Scanner, kinds: DetectorKinds | None = None) -> Callable[[np.ndarray], np.ndarray]:
    """`pair_efficiencies`, set up once for many calls."""
    arguments = PairTables.of(scanner, kinds)
    areas = None if scanner.boxes is None else scanner._areas
    tables = scanner.radial_factors, scanner.oblique_factors
    points = None if all(table is None for table in tables) else in_unit_cylinder(scanner)

    def fill(pairs: np.ndarray, result: np.ndarray) -> None:
        _intrinsic(*arguments, pairs, result)
        if areas is not None:
            scale_by_areas(*areas, scanner.positions_mm, pairs, result)
        elif scanner.faces_mm2 is not None:
            _scale_by_faces(scanner.positions_mm, scanner.faces_mm2, pairs, result)
        if points is not None:
            for table, place in zip(tables, _places(points, pairs), strict=True):
                if table is not None:
                    _scale(table, place, result)

    def efficiencies(pairs: np.ndarray) -> np.ndarray:
        result = np.empty(len(pairs), np.float32)
        over_ranges(lambda begin, end: fill(pairs[begin:end], result[begin:end]), len(pairs), 50_000)
        return result

    return efficiencies


def line_places(scanner: Scanner, pairs: np.ndarray) -> np.ndarray:
    """(2, pairs): where each line lies in the scanner's radial and oblique factors, from 0 to 1."""
    return _places(in_unit_cylinder(scanner), pairs)


def in_unit_cylinder(scanner: Scanner) -> np.ndarray:
    low_mm, high_mm = scanner.positions_mm.min(axis=0), scanner.positions_mm.max(axis=0)
    points_mm = scanner.positions_mm - (low_mm + high_mm) / 2
    radius_mm, length_mm = float(np.hypot(*points_mm[:, :2].T).max()), float(high_mm[2] - low_mm[2])
    return points_mm / np.array([radius_mm, radius_mm, length_mm], np.float32).clip(1e-9)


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


def pair_count(scanner: Scanner) -> float:
    return float(partner_sums(scanner, np.ones(scanner.crystals)).sum() / 2)


def pair_chunks(scanner: Scanner, progress: bool = False) -> Iterator[np.ndarray]:
    """The pairs whose modules are in coincidence, lower index first."""
    first = second = 0
    with progress_bar("sensitivity", scanner.crystals**2, progress, "pair") as bar:
        while first < scanner.crystals:
            pairs = np.empty((_PAIRS_PER_CHUNK, 2), np.int32)
            filled, first, second = _list_pairs(scanner.module, scanner.module_pairs, first, second, pairs)
            yield pairs[:filled]
            bar.update(scanner.crystals**2 - (scanner.crystals - first) ** 2 - bar.n)


@numba.njit(nogil=True, cache=True)
def _list_pairs(
    module: np.ndarray, module_pairs: np.ndarray, first: int, second: int, pairs: np.ndarray
) -> tuple[int, int, int]:
    """From the pair after (first, second) on. Returns their number and where to go on."""
    filled = 0
    while first < len(module) and filled < len(pairs):
        second += 1
        if second == len(module):
            first, second = first + 1, first + 1
        elif module_pairs[module[first], module[second]] != NO_COINCIDENCE:
            pairs[filled, 0], pairs[filled, 1] = first, second
            filled += 1
    return filled, first, second


def element_numbers(module: np.ndarray) -> np.ndarray:
    """Each crystal's place within its module."""
    order = np.argsort(module, kind="stable")
    elements = np.empty(len(module), np.int32)
    elements[order] = np.arange(len(module)) - np.searchsorted(module[order], module[order])
    return elements


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _intrinsic(
    efficiencies: np.ndarray, module: np.ndarray, element: np.ndarray, first_kind: np.ndarray,
    module_pairs: np.ndarray, tables: np.ndarray, accepted: np.ndarray, ring: np.ndarray, max_ring_difference: int,
    pairs: np.ndarray, result: np.ndarray,
) -> None:  # fmt: skip
    """All but the solid angle."""
    energy_bins = efficiencies.shape[1]
    is_plain = accepted.size == 1 and accepted.all() and not len(tables)
    for row in range(len(pairs)):
        i, j = np.uint32(max(pairs[row, 0], pairs[row, 1])), np.uint32(min(pairs[row, 0], pairs[row, 1]))
        table = module_pairs[np.uint32(module[i]), np.uint32(module[j])]
        total = np.float32(0)
        if table != NO_COINCIDENCE and i != j and abs(ring[i] - ring[j]) <= max_ring_difference:
            if is_plain:
                total = efficiencies[i, 0] * efficiencies[j, 0]
            for a in range(0 if is_plain else energy_bins):
                for b in range(energy_bins):
                    if accepted[first_kind[i] + a, first_kind[j] + b]:
                        factor = tables[table, element[i], a, element[j], b] if len(tables) else np.float32(1)
                        total += factor * efficiencies[i, a] * efficiencies[j, b]
        result[row] = total


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _scale_by_faces(positions: np.ndarray, faces: np.ndarray, pairs: np.ndarray, values: np.ndarray) -> None:
    """The lines through both faces have the measure A₁ cos θ₁ · A₂ cos θ₂ / L², out of 2π directions."""
    for row in range(len(pairs)):
        i, j = np.uint32(pairs[row, 0]), np.uint32(pairs[row, 1])
        squared = facing_i = facing_j = np.float32(0)
        for axis in range(3):
            along = positions[i, axis] - positions[j, axis]
            squared += along * along
            facing_i += along * faces[i, axis]
            facing_j += along * faces[j, axis]
        if values[row] > 0:
            values[row] *= abs(facing_i * facing_j) / (np.float32(2 * np.pi) * squared * squared)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _places(points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    places = np.empty((2, len(pairs)), np.float32)
    for row in range(len(pairs)):
        i, j = np.uint32(pairs[row, 0]), np.uint32(pairs[row, 1])
        dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
        places[0, row] = abs(points[i, 0] * dy - points[i, 1] * dx) / max(np.sqrt(dx * dx + dy * dy), 1e-9)
        places[1, row] = abs(points[j, 2] - points[i, 2])
    return places


@numba.njit(nogil=True, cache=True)
def _scale(table: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(values)):
        at = min(places[row], 1.0) * (len(table) - 1)
        low = min(int(at), len(table) - 2)
        values[row] *= table[low] + (at - low) * (table[low + 1] - table[low])
