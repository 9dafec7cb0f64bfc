"""Baselines that the paper lacks."""

from collections.abc import Sequence

from multitof.algorithms.solver import Solver, without_specks
from multitof.likelihood.term import DataTerm
from multitof.support.arrays import Array, add_up, ratio

OSEM_SUBSETS = 4
FILTER_FWHMS_MM = (2.0, 3.0, 3.5, 4.0, 4.5, 5.0, 6.0, 8.0, 10.0, 12.0, 16.0)


class AsymmetricMLEM(Solver):
    """TOF-decomp MLEM on ADMM's schedule: the slow class twice, and then the fast class.

    It is incremental EM. Each update refreshes one class's share x B_k(x) and keeps the other's, so it
    has decomp MLEM's fixed point and ADMM's cost. The state is [x, fast share, slow share].
    """

    def __init__(self, terms: Sequence[DataTerm], initial: Array) -> None:
        super().__init__(terms, initial)
        self.state += [self.image * term.sensitivity for term in terms]

    def _update(self) -> None:
        for label in (1, 1, 0):
            x, *shares = self.state
            shares[label] = x * self.terms[label].em_backprojection(x)
            self.state = [without_specks(ratio(add_up(shares), self.sensitivity)), *shares]
