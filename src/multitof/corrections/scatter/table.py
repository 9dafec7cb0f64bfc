"""Scatter on any line, from its values on the pairs of nodes, and under each class's kernel (Watson, 2005)."""

from dataclasses import dataclass, replace

import numba
import numpy as np

from multitof.corrections.scatter.nodes import NEIGHBOURS, Nodes
from multitof.forward.sample import Sample
from multitof.model.kernels import Kernel, is_timed
from multitof.projectors.profile import TofProfile
from multitof.support.threads import over_ranges

_MAX_BINS, _EVERYWHERE_MM = 128, 1e9


@dataclass(frozen=True, eq=False)
class ScatterTable:
    """See `Scatter`.

    Attributes:
        values: (node, node, TOF position), at `first_mm` and then every `step_mm`, towards the second node.
    """

    nodes: Nodes
    values: np.ndarray
    first_mm: float
    step_mm: float

    def times(self, factor: float | np.floating) -> "ScatterTable":
        return replace(self, values=self.values * np.float32(factor))

    def counts_in(self, sample: Sample) -> float:
        return float(self.whole(sample.possible.pairs) @ sample.scatter_efficiency(sample.possible))

    def through(self, kernel: Kernel, bin_mm: float | None = None) -> "ScatterTable":
        """As a class with this kernel measures it, averaged over its TOF bins, or without timing, summed."""
        if not is_timed(kernel):
            return self.summed(None)
        earliest_mm, latest_mm = TofProfile(kernel).reach_mm()
        true_mm = self.first_mm + self.step_mm * np.arange(self.values.shape[2])
        margin_mm = self.step_mm + (bin_mm or 0) / 2
        low_mm, high_mm = true_mm[0] + earliest_mm - margin_mm, true_mm[-1] + latest_mm + margin_mm
        step_mm = max(self.step_mm / 2, (high_mm - low_mm) / _MAX_BINS)
        error_mm = np.arange(low_mm, high_mm + step_mm, step_mm) - true_mm[:, None]
        # The true positions are joined by straight lines, and each measured one is a mean over the class's bin.
        eighths = (np.arange(8) - 3.5) / 8
        within_mm = np.add.outer(eighths * self.step_mm, eighths[:: 1 if bin_mm else 8] * (bin_mm or 0)).ravel()
        below, above = (kernel.cdf(error_mm[..., None] + within_mm + side * self.step_mm / 2) for side in (-1, 1))
        matrix = (above - below).mean(axis=2).astype(np.float32)
        values = (self.values.reshape(-1, len(true_mm)) @ matrix).reshape(*self.values.shape[:2], -1)
        return replace(self, values=values, first_mm=low_mm, step_mm=step_mm)

    def at(self, pairs: np.ndarray, tof_mm: np.ndarray) -> np.ndarray:
        """For pairs of detectors."""
        result = np.empty(len(pairs), np.float32)
        places = ((tof_mm - self.first_mm) / self.step_mm).astype(np.float32)

        def work(begin: int, end: int) -> None:
            part = slice(begin, end)
            _look_up(self.values, self.nodes.nearest, self.nodes.weights, pairs[part], places[part], result[part])

        over_ranges(work, len(pairs), 20_000)
        return result

    def whole(self, pairs: np.ndarray) -> np.ndarray:
        """Summed over the TOF positions."""
        return self.summed(None).at(pairs, np.zeros(len(pairs)))

    def summed(self, window_mm: tuple[float, float] | None) -> "ScatterTable":
        """A table that has the sums at every TOF position."""
        centres_mm = self.first_mm + self.step_mm * np.arange(self.values.shape[2])
        low, high = window_mm or (-np.inf, np.inf)
        widths_mm = np.subtract(*(np.clip(centres_mm + side * self.step_mm / 2, low, high) for side in (1, -1)))
        sums = np.repeat((self.values @ widths_mm.astype(np.float32))[..., None], 2, axis=2)
        return ScatterTable(self.nodes, sums, -_EVERYWHERE_MM, 2 * _EVERYWHERE_MM)


@numba.njit(nogil=True, cache=True, fastmath={"contract", "reassoc"})
def _look_up(
    values: np.ndarray, nearest: np.ndarray, weights: np.ndarray, pairs: np.ndarray, places: np.ndarray,
    result: np.ndarray,
) -> None:  # fmt: skip
    for row in range(len(pairs)):
        total, place = np.float32(0), places[row]
        if 0 <= place < values.shape[2] - 1:
            first, second, low = np.uint32(pairs[row, 0]), np.uint32(pairs[row, 1]), np.uint32(place)
            past = place - np.float32(low)
            for a in range(NEIGHBOURS):
                for b in range(NEIGHBOURS):
                    i, j = np.uint32(nearest[first, a]), np.uint32(nearest[second, b])
                    before, after = values[i, j, low], values[i, j, low + np.uint32(1)]
                    total += weights[first, a] * weights[second, b] * (before + past * (after - before))
        result[row] = total
