"""A stand-in for the true image, as in Noise2Noise (Lehtinen et al., 2018).

A long run on held-out counts is noisy, but independent of the other counts and nearly unbiased. So the squared distance
to it is the true squared error plus a constant.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from multitof.algorithms.estimates import uniform_image
from multitof.algorithms.mlem import MLEM
from multitof.likelihood.term import DataTerm, split_terms

# Of the counts, and the updates that make their image nearly unbiased.
HELD_SHARE, REFERENCE_UPDATES = 0.25, 64


def hold_out(
    terms: Iterable[DataTerm], rng: np.random.Generator, subsets: int = 1, share: float = HELD_SHARE
) -> tuple[Sequence[DataTerm], MLEM | None]:
    """The kept terms, and MLEM on the held-out counts, or None if none were held out.

    Its subsets are drawn by halving at random, so that they need no sensitivity images of their own.
    """
    kept, held = split_terms(terms, share, rng)
    if not any(term.total_counts for term in held):
        return kept, None
    halves = [held]
    while len(halves) < subsets:
        halves = [half for part in halves for half in split_terms(part, 0.5, rng)]
    return kept, MLEM(held, uniform_image(held), halves)
