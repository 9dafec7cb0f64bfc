"""The groups of events that each make a data term, from the fastest to the slowest.

Only the terms' sum is the likelihood. So the groups decide ADMM's way to the optimum, and not the optimum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from multitof.model.classes import ResolvedClass
from multitof.model.events import Events, has_column
from multitof.model.own_kernels import sigmas_mm, stretches_of
from multitof.support.sampling import FEW_ROWS, spread_rows


class Groups(NamedTuple):
    """
    Attributes:
        shares: (group, class). The part of each class's events, and so of its sensitivity, that each group holds.
        limits_mm: The widest σ in each group but the last. None if each group is a class.
    """

    shares: np.ndarray
    limits_mm: np.ndarray | None = None

    @classmethod
    def of(cls, classes: Sequence[ResolvedClass], labels: list[int], events: Events, count: int | None) -> "Groups":
        """At most `count` of them, for the classes with these `labels`. Without a count there is one for each."""
        has_widths = has_column(events, "fwhm_ps")
        if count is None or (len(labels) <= count and not has_widths):
            return cls(np.eye(len(classes))[labels])
        # Each class counts once besides, so that one without events has a group too.
        some = events[spread_rows(len(events), FEW_ROWS)]
        label = np.append(some.label, labels)
        widths_mm = np.append(
            sigmas_mm(classes, some.label, stretches_of(classes, some)), sigmas_mm(classes, label[len(some) :], None)
        )
        limits_mm = _limits(widths_mm[: len(some)], count)
        shares = np.zeros((len(limits_mm) + 1, len(classes)))
        np.add.at(shares, (np.searchsorted(limits_mm, widths_mm), label), 1)
        return cls(shares / np.maximum(shares.sum(axis=0), 1), limits_mm)

    def index_of(self, classes: Sequence[ResolvedClass], events: Events) -> np.ndarray:
        """Each event's group."""
        if self.limits_mm is None:
            return self.shares.argmax(axis=0).astype(np.uint8)[events.label]
        widths_mm = sigmas_mm(classes, events.label, stretches_of(classes, events))
        return np.searchsorted(self.limits_mm, widths_mm).astype(np.uint8)


def _limits(widths_mm: np.ndarray, count: int) -> np.ndarray:
    """Each cut is the one that most lowers the spread of the widths' logarithms within the groups."""
    finite_mm = widths_mm[np.isfinite(widths_mm)]
    if not len(finite_mm):
        return np.empty(0, np.float32)
    sorted_mm = np.sort(np.minimum(widths_mm, 10 * finite_mm.max()))
    sums, edges = np.append(0, np.cumsum(np.log(sorted_mm, dtype=float))), np.array([0, len(sorted_mm)])
    cuts = 1 + np.flatnonzero(sorted_mm[1:] > sorted_mm[:-1])
    for _ in range(min(count - 1, len(cuts))):
        low, high = edges[np.searchsorted(edges, cuts) - 1], edges[np.searchsorted(edges, cuts)]
        apart = (sums[high] - sums[cuts]) / (high - cuts) - (sums[cuts] - sums[low]) / (cuts - low)
        best = np.argmax(apart**2 * (high - cuts) * (cuts - low) / (high - low))
        edges, cuts = np.sort(np.append(edges, cuts[best])), np.delete(cuts, best)
    return sorted_mm[edges[1:-1] - 1]
