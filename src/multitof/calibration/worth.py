"""What timing is worth. In a large object, an event's squared SNR goes as ∫k² of its kernel k (Nuyts et al., 2023)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.model.classes import TimingClass, are_timed, timed_labels
from multitof.model.events import Events
from multitof.model.hit_timing import Features
from multitof.model.kernels import MM_PER_PS
from multitof.model.own_kernels import common_edges_mm, middles_and_sigmas_mm, own_cdfs, stretches_of

ONE_KERNEL = "one kernel"


@dataclass(frozen=True, eq=False)
class KernelRows:
    """The kernels of some events with timing, or of whole classes. The `weights` sum to 1."""

    classes: Sequence[TimingClass]
    label: np.ndarray
    stretch: np.ndarray
    shift_mm: np.ndarray
    weights: np.ndarray
    features: Features | None = None

    @classmethod
    def of_classes(cls, classes: Sequence[TimingClass], shares: np.ndarray) -> "KernelRows":
        label = np.array(timed_labels(classes))
        return cls(classes, label, np.ones(len(label)), np.zeros(len(label)), shares[label] / shares[label].sum())

    @classmethod
    def of_events(cls, classes: Sequence[TimingClass], events: Events) -> "KernelRows":
        events = events[are_timed(classes)[events.label]]
        stretch = stretches_of(classes, events)
        assert stretch is not None and events.shift_ps is not None
        counts = np.ones(len(events)) if events.counts is None else events.counts
        return cls(classes, events.label, stretch, events.shift_ps * MM_PER_PS, counts / counts.sum(), events.features)

    def _binned(self, shift_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges_mm = common_edges_mm(self.classes, self.label, self.stretch, shift_mm)
        return np.diff(own_cdfs(self.classes, self.label, self.stretch, shift_mm, edges_mm)), np.diff(edges_mm)

    @cached_property
    def binned(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's chances in some bins, and the bins' widths in mm."""
        return self._binned(self.shift_mm)

    @cached_property
    def centred(self) -> tuple[np.ndarray, np.ndarray]:
        return self._binned(-middles_and_sigmas_mm(self.classes)[0][self.label])

    def worth_ps(self, groups: np.ndarray, *, is_centred: bool = False) -> float:
        """The equivalent FWHM, if the rows of each group share their mean kernel."""
        chances, widths_mm = self.centred if is_centred else self.binned
        sums = np.zeros((groups.max() + 1, len(widths_mm)))
        np.add.at(sums, groups, chances * self.weights[:, None])
        return FWHM_PER_SIGMA / (2 * math.sqrt(math.pi) * mean_square_per_mm(sums, widths_mm)) / MM_PER_PS


def mean_square_per_mm(sums: np.ndarray, widths_mm: np.ndarray) -> float:
    """The mean of ∫k², from each group's share of the events in each bin."""
    return float(np.sum(np.square(sums) @ (1 / widths_mm) / np.maximum(sums.sum(axis=-1), 1e-12)))


def worth_table(rows: KernelRows, graded: dict[str, np.ndarray]) -> dict[str, float]:
    """The equivalent FWHM in ps, for more and more of what is known of each event. `graded` has labels, by name."""
    alike = np.zeros(len(rows.label), int)
    table = {ONE_KERNEL: rows.worth_ps(alike), "shifts alone": rows.worth_ps(alike, is_centred=True)}
    table |= {name: rows.worth_ps(labels) for name, labels in graded.items()}
    own = "each class's own" if rows.features is None else "each event's own"
    return table | {own: rows.worth_ps(np.arange(len(alike)), is_centred=True)}
