"""Data terms made from other data terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from multitof.likelihood.term import DataTerm
from multitof.support.arrays import Array


@dataclass(frozen=True, eq=False)
class FilteredTerm:
    """A term that sees the image through a self-adjoint linear operator, such as a PSF or a mask."""

    term: DataTerm
    operator: Callable[[Array], Array]

    @cached_property
    def sensitivity(self) -> Array:
        return self.operator(self.term.sensitivity)

    @property
    def total_counts(self) -> float:
        return self.term.total_counts

    def em_backprojection(self, image: Array) -> Array:
        return self._through(self.term.em_backprojection, image)

    def log_likelihood(self, image: Array) -> float:
        return self.term.log_likelihood(self.operator(image))

    def subsets(self, count: int) -> list["FilteredTerm"]:
        return [self] if count == 1 else [replace(self, term=part) for part in self.term.subsets(count)]

    def batches(self, count: int) -> list[Callable[[Array], Array]]:
        return [partial(self._through, batch) for batch in self.term.batches(count)]

    def _through(self, batch: Callable[[Array], Array], image: Array) -> Array:
        return self.operator(batch(self.operator(image)))

    def split(self, share: float, rng: np.random.Generator) -> tuple["FilteredTerm", "FilteredTerm"]:
        kept, held = self.term.split(share, rng)
        return replace(self, term=kept), replace(self, term=held)
