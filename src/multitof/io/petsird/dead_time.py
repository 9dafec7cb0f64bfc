"""PETSIRD's dead-time blocks, as a share of the coincidences for each time and a factor for each detector."""

from dataclasses import replace
from typing import Any

import numpy as np

from multitof.errors import InputError
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.io.petsird.scanner import ModuleType
from multitof.model.scan import Scan
from multitof.model.timeline import timeline_of


class DeadTimeBlocks:
    """A pair of modules' fraction is split between its two modules, and the detectors' pattern is a mean over time."""

    def __init__(self, scanner: Scanner, types: list[ModuleType]) -> None:
        self._scanner, self._types = scanner, types
        self._rows: list[tuple[float, float]] = []
        self._pattern_sum, self._length_s = np.zeros(scanner.efficiencies.shape), 0.0

    def add(self, block: Any) -> None:
        given, start_s = block.alive_time_fractions, block.time_interval.start / 1000
        factors = self._of_singles(given.singles_alive_time_fractions)
        factors *= self._of_modules(given.module_pair_alive_time_fractions)[self._scanner.module, None]
        mean = np.average(factors, weights=self._scanner.efficiencies)
        self._rows.append((start_s, mean**2))
        length_s = block.time_interval.stop / 1000 - start_s
        self._pattern_sum += factors * mean * length_s
        self._length_s += mean**2 * length_s

    def applied_to(self, scan: Scan) -> Scan:
        if not self._length_s:
            return scan
        scanner = replace(scan.scanner, efficiencies=scan.scanner.efficiencies * self._pattern_sum / self._length_s)
        scan = replace(scan, scanner=scanner, alive_fractions=np.array(sorted(self._rows)).round(6))
        if scan.duration_s is None:
            return replace(scan, calibration=scan.calibration * np.mean([share for _, share in self._rows]))
        timeline = timeline_of(scan)
        return replace(scan, calibration=scan.calibration * timeline.counted_decays(None) / timeline.decays(None).sum())

    def _of_singles(self, given: Any) -> np.ndarray:
        factors = np.ones(self._scanner.efficiencies.shape)
        for kind, values in zip(self._types, given, strict=False):
            if len(values):
                rows = slice(kind.first_crystal, kind.first_crystal + kind.crystals)
                factors[rows, : kind.energy_bins] = np.reshape(values, (kind.crystals, kind.energy_bins))
        return factors

    def _of_modules(self, given: Any) -> np.ndarray:
        pairs = np.ones(self._scanner.module_pairs.shape)
        for high, row in zip(self._types, given, strict=False):
            for low, entry in zip(self._types, row, strict=False):
                values, table = _numbers_in(entry), pairs[high.module_rows, low.module_rows]
                if len(values) == table.size:
                    table[:] = values.reshape(table.shape)
                elif high is low and len(values) == high.modules * (high.modules + 1) // 2:
                    table[np.tril_indices(high.modules)] = values
                elif len(values):
                    raise InputError(
                        f"module_pair_alive_time_fractions has {len(values):,} values for {high.modules} × "
                        f"{low.modules} modules"
                    )
        pairs = np.tril(pairs) + np.tril(pairs, -1).T
        is_used = self._scanner.module_pairs != NO_COINCIDENCE
        means = (pairs * is_used).sum(axis=1) / np.maximum(is_used.sum(axis=1), 1)
        return means / np.sqrt(pairs[is_used].mean() or 1)


def _numbers_in(nested: Any) -> np.ndarray:
    """The schema's versions nest the rows in different ways."""
    if isinstance(nested, list):
        return np.concatenate([np.empty(0), *map(_numbers_in, nested)])
    return np.ravel(nested)
