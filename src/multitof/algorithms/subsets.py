"""Ordered subsets that lose no voxel, and how many of them the counts bear.

A multiplicative update sets a voxel that no event of its subset crosses to 0, for good. So such a subset abstains
there: its back projection is taken to equal its sensitivity. The subsets that do cross the voxel share its whole
sensitivity, and the gradients still sum to that of all the counts.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from array_api_compat import array_namespace

from multitof.likelihood.term import DataTerm, Subset
from multitof.support.arrays import Array, add_up, ratio

# In each subset, for each voxel of the object. Thinner subsets add noise of their own, and read low.
_COUNTS_PER_VOXEL = 3


@dataclass(frozen=True, eq=False)
class _SafeSubset:
    """A part of each of some terms. Its images are made when they are needed, so that many take little memory."""

    parts: Sequence[Subset]
    abstains: Array
    gain: Array

    @property
    def sensitivity(self) -> Array:
        return _sensitivity_of(self.parts) * self.gain

    def em_backprojection(self, image: Array) -> Array:
        backprojection = add_up(part.em_backprojection(image) for part in self.parts)
        return backprojection + array_namespace(image).astype(self.abstains, image.dtype) * self.sensitivity


def safe_subsets(terms: Sequence[DataTerm], count: int) -> Sequence[Sequence[Subset]]:
    """For each subset, what sums to its part of all the `terms`. They take one pass to make.

    A voxel that all of them cross, or none, is updated as in plain OSEM.
    """
    if count == 1:
        return [terms]
    xp = array_namespace(terms[0].sensitivity)
    ones = xp.ones_like(terms[0].sensitivity)
    groups = list(zip(*(term.subsets(count) for term in terms), strict=True))
    crossed = [add_up(part.em_backprojection(ones) for part in parts) > 0 for parts in groups]
    crossed_by_any = reduce(operator.or_, crossed)
    abstaining = [crossed_by_any & ~marks for marks in crossed]
    pairs = list(zip(groups, abstaining, strict=True))
    taking_part = add_up(xp.astype(~abstains, ones.dtype) * _sensitivity_of(parts) for parts, abstains in pairs)
    gain = ratio(_sensitivity_of(terms), taking_part)
    return [[_SafeSubset(parts, abstains, gain)] for parts, abstains in pairs]


def _sensitivity_of(parts: Sequence[Subset]) -> Array:
    return add_up(part.sensitivity for part in parts)


def bearable_subsets(terms: Sequence[DataTerm], object_voxels: float) -> int:
    counts = sum(term.total_counts for term in terms)
    return max(1, int(counts / (_COUNTS_PER_VOXEL * max(object_voxels, 1))))
