"""MLEM (Shepp and Vardi, 1982), and its ordered-subsets form (Hudson and Larkin, 1994)."""

from collections.abc import Iterator, Sequence

import numpy as np

from multitof.algorithms.solver import Solver
from multitof.likelihood.term import DataTerm, Subset
from multitof.support.arrays import NEGLIGIBLE, Array, add_up


class MLEM(Solver):
    """x ← x · Σ B_k(x) / Σ ω_k.

    With one term per class this is TOF-decomp MLEM, and with one term for all events TOF-mix MLEM.
    `subsets` is a number of plain ones, or for each subset its part of every term.
    """

    def __init__(
        self, terms: Sequence[DataTerm], initial: Array, subsets: int | Sequence[Sequence[Subset]] = 1
    ) -> None:
        super().__init__(terms, initial)
        if isinstance(subsets, int | np.integer):
            subsets = list(zip(*(term.subsets(subsets) for term in terms), strict=True))
        self._subsets = subsets

    def image_after(self, updates: int) -> Array:
        """Go on by whole iterations, until the subsets have made at least this many updates in all."""
        while self.iteration * len(self._subsets) < updates:
            self.step()
        return self.image

    def mean_after(self, updates: int) -> Array:
        """The mean of the updates in the iteration that `image_after` would end with. It must not have been made yet.

        Each update follows its own subset's noise, and in their mean that cancels.
        """
        self.image_after(updates - len(self._subsets))
        mean = add_up(self._updates()) / len(self._subsets)
        self.iteration += 1
        return mean

    def _update(self) -> None:
        for _ in self._updates():
            pass

    def _updates(self) -> Iterator[Array]:
        for terms in self._subsets:
            self.state = [self._updated(terms, self.image)]
            yield self.image

    def _updated(self, terms: Sequence[Subset], x: Array) -> Array:
        """A subset says nothing about the voxels that it does not see, so their factor is 1 / 1."""
        backprojection = add_up(term.em_backprojection(x) for term in terms)
        is_alive = (x > 0) & (backprojection > 0)
        sensitivity = add_up(term.sensitivity for term in terms)
        unseen = self.xp.astype(sensitivity <= float(NEGLIGIBLE), x.dtype)
        updated = x * (backprojection + unseen) / (sensitivity + unseen)
        del backprojection, sensitivity, unseen
        # An underflow to 0 would be for good, so a voxel that events cross stops short of it.
        return self.xp.maximum(updated, self.xp.astype(is_alive, x.dtype) * float(NEGLIGIBLE))
