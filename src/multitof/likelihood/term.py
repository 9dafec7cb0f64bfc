"""What an algorithm may ask of the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from array_api_compat import array_namespace, device

from multitof.geometry.grid import ImageGrid
from multitof.likelihood.operators import ImageOperator
from multitof.support.arrays import Array


class Subset(Protocol):
    """What an EM update needs of a class, or of a part of its counts."""

    @property
    def sensitivity(self) -> Array:
        """ω = α Pᵀ m, as a float32 image."""

    def em_backprojection(self, image: Array) -> Array:
        """B(x) = α Pᵀ (m y / ȳ), as a new array. The log-likelihood's gradient is B(x) − ω."""


class DataTerm(Subset, Protocol):
    """The Poisson log-likelihood of one class, whose counts y have the mean ȳ = m (α P x + a).

    Only images and numbers pass through it, so its counts may be in memory, in a file or on another machine.
    """

    @property
    def total_counts(self) -> float:
        """Σ y."""

    def log_likelihood(self, image: Array) -> float:
        """Σ y log ȳ − ȳ, up to a constant."""

    def through(self, operator: ImageOperator) -> "DataTerm":
        """The term whose P is this one's P times `operator`, in the sensitivity and in both projections."""

    def subsets(self, count: int) -> Sequence["DataTerm"]:
        """Terms that sum to this one, each with its own sensitivity."""

    def batches(self, count: int) -> Sequence[Callable[[Array], Array]]:
        """Functions that sum to `em_backprojection`. They need no sensitivities, so they are cheap to make."""

    def split(self, share: float, rng: np.random.Generator) -> tuple["DataTerm", "DataTerm"]:
        """Hold out each count with probability `share`. Returns the kept and the held-out term.

        The two are independent, and both estimate the same image as this term.
        """


@dataclass(frozen=True, eq=False)
class Problem:
    """The data terms of a reconstruction, and what is reported about them.

    Attributes:
        terms: One per class that has a sensitivity, fastest first; one in all for TOF-mix MLEM.
        fractions: The fraction of each class of the input, given or estimated.
        labels: The classes that take part.
        missed_events: Counts that cannot come from the image.
        support: 1 where the user lets the image be other than 0.
        bore: 1 where there is room for activity, if the grid reaches the detectors.
        views: For sinograms, whose subsets go by view.
    """

    terms: Sequence[DataTerm]
    grid: ImageGrid
    fractions: tuple[float, ...]
    labels: Sequence[int]
    missed_events: int = 0
    support: Array | None = None
    bore: Array | None = None
    views: int | None = None

    def through(self, operator: ImageOperator) -> "Problem":
        return replace(self, terms=[term.through(operator) for term in self.terms])

    def on_device(self, values: np.ndarray) -> Array:
        like = self.terms[0].sensitivity
        return array_namespace(like).asarray(values, device=device(like))


def split_terms(
    terms: Iterable[DataTerm], share: float, rng: np.random.Generator
) -> tuple[Sequence[DataTerm], Sequence[DataTerm]]:
    """`DataTerm.split` on every class: the kept terms, and the held-out ones."""
    kept, held = zip(*(term.split(share, rng) for term in terms), strict=True)
    return kept, held


def thin(counts: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Pick each count with probability `share`. What is left of a count that is not whole goes as one."""
    whole = np.floor(counts)
    picked = rng.binomial(whole.astype(np.int64), share) + (counts - whole) * (rng.random(counts.shape) < share)
    return picked.astype(np.float32)
