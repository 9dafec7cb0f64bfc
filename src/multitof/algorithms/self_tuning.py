"""Learn from held-out counts how to combine and filter MLEM's iterates."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from multitof.algorithms.combination import UPDATES, Combination, Trial
from multitof.algorithms.estimates import ObjectEstimate
from multitof.algorithms.guide import Guide
from multitof.algorithms.held_out import HELD_SHARE, REFERENCE_UPDATES
from multitof.algorithms.mlem import MLEM
from multitof.algorithms.solver import Solver
from multitof.algorithms.trusting_filters import TrustingFilters
from multitof.errors import InputError, warn
from multitof.geometry.grid import Image, ImageGrid
from multitof.likelihood.term import DataTerm, split_terms
from multitof.support.arrays import Array
from multitof.support.sampling import LEAST_ROWS

# The long run on the held-out counts takes twice as many.
_SUBSETS = 4
# A source with this many counts in each voxel goes on improving for longer, and bears more subsets.
_DENSE_COUNTS_PER_VOXEL, _DENSE_STRETCH = 300, 4
# A point's outline has fewer. They cannot settle the weights, so it gets the last iterate.
_POINT_VOXELS = 120
_COUNTS_IN_ALL_SPLITS = 3e6


class SelfTuned(Solver):
    """Its first iteration makes the whole image, and later ones change nothing.

    Its `choices` hold the weights, and for a guide the RMS error that it removes, over the object's mean activity.
    """

    def __init__(
        self,
        terms: Sequence[DataTerm],
        grid: ImageGrid,
        estimate: ObjectEstimate,
        seed: int,
        guide: Image | None = None,
    ) -> None:
        super().__init__(terms, estimate.uniform)
        self._object, self._rng, self._counts = estimate, np.random.default_rng(seed), _counts_of(terms)
        if self._counts < LEAST_ROWS:
            raise InputError(f"self-tuning needs at least {LEAST_ROWS:,} counts, but there are {self._counts:,.0f}")
        self._inside, self._in_view = estimate.mask > 0, estimate.uniform > 0
        self._filters = TrustingFilters(grid, self.sensitivity / np.float32(estimate.sensitivity))
        self._near = (self._filters.blur(self._inside, 1.0) > 0.02) & self._in_view
        self._guide = None if guide is None else Guide(guide, self._filters, self._near)
        self._voxels = int(self._inside.sum())
        self._stretch = _DENSE_STRETCH if self._counts > _DENSE_COUNTS_PER_VOXEL * self._voxels else 1

    def _update(self) -> None:
        if not self.choices:
            self.combine(*self.evidence())

    def evidence(self) -> tuple[list[Trial], list[Array]]:
        """All that takes projections: a trial for each split of the counts, and the iterates of them all."""
        splits = splits_for(self._counts) if self._voxels > _POINT_VOXELS else 0
        return [self._trial() for _ in range(splits)], self._iterates(self.terms)

    def combine(self, trials: Sequence[Trial], iterates: Sequence[Array]) -> None:
        fault = self._guide and (self._guide.fault(iterates[-1]) if trials else "cannot be tested on a point source")
        rule = Combination(trials, self._filters, self._near, None if fault else self._guide)
        image = self._object.activity * rule.image_of(iterates, self._inside) * self._in_view
        self.state = [self.xp.astype(image, self.image.dtype)]
        record: dict[str, Any] = {"updates": [self._stretch * count for count in UPDATES], **rule.record()}
        if self._guide is not None:
            record["error_removed_by_guide"] = round(math.sqrt(rule.removed_error), 4)
            if not rule.removed_error:
                record["guide_fault"] = fault = fault or "does not help to predict the held-out counts"
                remedy = "; register it to this image, and run again" if trials else ""
                warn(f"the guide {fault}. It is left out{remedy}")
        self.choices["self_tuning"] = record

    def _trial(self) -> Trial:
        kept, held = split_terms(self.terms, HELD_SHARE, self._rng)
        target = self._after(self._mlem(held, _SUBSETS * max(2, self._stretch)), REFERENCE_UPDATES)
        del held
        return Trial(self._iterates(kept), target)

    def _iterates(self, terms: Sequence[DataTerm]) -> list[Array]:
        solver = self._mlem(terms, _SUBSETS * self._stretch)
        return [self._after(solver, count) for count in UPDATES]

    def _after(self, solver: MLEM, updates: int) -> Array:
        """In units of the object's mean."""
        return solver.mean_after(self._stretch * updates) / np.float32(self._object.activity)

    def _mlem(self, terms: Sequence[DataTerm], subsets: int) -> MLEM:
        """Subsets only save time. They are not made thinner than the object allows, or a sinogram's views."""
        while subsets > 1:
            if _counts_of(terms) >= 0.5 * subsets * self._voxels:
                with suppress(InputError):
                    return MLEM(terms, self._object.uniform, subsets)
            subsets //= 2
        return MLEM(terms, self._object.uniform)


def passes_for(counts: float) -> float:
    """The passes through the data that self-tuning takes on an extended object, if it bears all the subsets."""
    whole_run = UPDATES[-1] / _SUBSETS
    of_split = (1 - HELD_SHARE) * whole_run + HELD_SHARE * REFERENCE_UPDATES / (2 * _SUBSETS)
    return whole_run + splits_for(counts) * of_split


def _counts_of(terms: Sequence[DataTerm]) -> float:
    return sum(term.total_counts for term in terms)


def splits_for(counts: float) -> int:
    """At most as many as hold out each count once, on average."""
    return math.ceil(min(_COUNTS_IN_ALL_SPLITS / max(counts, 1), 1 / HELD_SHARE))
