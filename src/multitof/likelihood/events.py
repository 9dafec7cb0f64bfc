"""The data term of counted events, from list mode or from the filled bins of a sinogram."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import cast

import numpy as np
from array_api_compat import array_namespace

from multitof.errors import InputError
from multitof.likelihood.counts import Block, Counts
from multitof.likelihood.operators import IDENTITY, ImageOperator
from multitof.support.arrays import Array, total


@dataclass(frozen=True, eq=False)
class Views:
    """What a sinogram needs to take subsets by view. Its counts are one `Block`.

    Attributes:
        sensitivity: The host sensitivity image of a slice of the `count` views.
        share: The part of the counts, and so of the sensitivity, that the term holds.
    """

    count: int
    sensitivity: Callable[[slice], np.ndarray]
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class EventTerm:
    """See `DataTerm`. The factor m α cancels from B(x), so only the sensitivity holds it.

    Attributes:
        constant: The part of the log-likelihood that does not depend on the image.
        operator: It acts on the image before the engine does. `sensitivity` has been through its adjoint.
    """

    counts: Counts
    sensitivity: Array
    views: Views | None = None
    constant: float = 0.0
    operator: ImageOperator = IDENTITY

    @property
    def total_counts(self) -> float:
        return self.counts.total

    def em_backprojection(self, image: Array) -> Array:
        return self.operator.adjoint(self.counts.backprojection(self.operator.forward(image)))

    def through(self, operator: ImageOperator) -> "EventTerm":
        return replace(self, sensitivity=operator.adjoint(self.sensitivity), operator=self.operator.after(operator))

    def log_likelihood(self, image: Array) -> float:
        log_sum = self.counts.log_sum(self.operator.forward(image), self._seen)
        return log_sum - total(self.sensitivity * image) + self.constant

    @cached_property
    def _seen(self) -> Array:
        xp = array_namespace(self.sensitivity)
        return self.operator.forward(xp.astype(self.sensitivity > 0, xp.float32))

    def subsets(self, count: int) -> list["EventTerm"]:
        if count == 1:
            return [self]
        if self.views is None:
            sensitivity = self.sensitivity / count
            return [self._part(counts, 1 / count, sensitivity) for counts in self.counts.subsets(count)]
        if count > self.views.count:
            raise InputError(f"subsets: {count} is more than the sinogram's {self.views.count} views")
        block, parts = cast(Block, self.counts), []
        assert block.views is not None
        for first in range(count):
            sensitivity = block.engine.asarray(self.views.share * self.views.sensitivity(slice(first, None, count)))
            own = replace(block, views=None).where(block.views % count == first)
            parts.append(replace(self._part(own, 1 / count, self.operator.adjoint(sensitivity)), views=None))
        return parts

    def batches(self, count: int) -> list[Callable[[Array], Array]]:
        parts = [self.counts] if count == 1 else self.counts.subsets(count)
        return [replace(self, counts=part).em_backprojection for part in parts]

    def split(self, share: float, rng: np.random.Generator) -> tuple["EventTerm", "EventTerm"]:
        sensitivity = cache(lambda part: self.sensitivity * part)  # Two halves share one image.
        kept, held = self.counts.split(share, rng)
        return self._part(kept, 1 - share, sensitivity(1 - share)), self._part(held, share, sensitivity(share))

    def _part(self, counts: Counts, share: float, sensitivity: Array) -> "EventTerm":
        views = self.views and replace(self.views, share=self.views.share * share)
        return EventTerm(counts, sensitivity, views, self.constant * share, self.operator)
