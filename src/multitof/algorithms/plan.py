"""A method, fitted to one problem: all that a run needs besides its length."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from array_api_compat import array_namespace

from multitof.algorithms.admm import ADMM
from multitof.algorithms.estimates import ObjectEstimate, estimate_object
from multitof.algorithms.method import Method
from multitof.algorithms.mlem import MLEM
from multitof.algorithms.prior_block import Prior
from multitof.algorithms.priors import RelativeDifferencePrior
from multitof.algorithms.self_tuning import SelfTuned
from multitof.algorithms.solver import Solver
from multitof.algorithms.svrg import SVRG
from multitof.errors import InputError, warn
from multitof.likelihood.term import DataTerm, Problem
from multitof.support.arrays import Array, add_up, total

_RDP_EPSILON_SHARE = 1e-3
_MAX_LOST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Plan:
    """Whatever the method leaves open comes from an estimate of the object, which is made only if it is needed."""

    problem: Problem
    method: Method
    initial: Array | None = None
    seed: int = 0

    @cached_property
    def estimate(self) -> ObjectEstimate:
        return estimate_object(self.problem)

    @property
    def start(self) -> Array:
        if self.initial is not None:
            return self.initial
        return self.estimate.confined if self._splits or self.method.is_svrg else self.estimate.uniform

    @cached_property
    def prior(self) -> Prior | None:
        if not (strength := self.method.rdp_strength):
            return self.method.prior
        return RelativeDifferencePrior(self.problem.grid, strength, epsilon=_RDP_EPSILON_SHARE * self.estimate.activity)

    @property
    def rho(self) -> float | None:
        if self.method.is_admm and self.method.rho is not None:
            return self.method.rho
        return self.estimate.rho(self.method.kappa) if self._splits else None

    @property
    def _splits(self) -> bool:
        """One class without a prior has nothing to agree with, and ADMM is then MLEM."""
        return self.method.is_admm and (len(self.problem.terms) > 1 or self.prior is not None)

    def _sub_iterations(self) -> list[int]:
        method, problem = self.method, self.problem
        if method.sub_iterations is None:
            return [method.m2, *[1 if method.algorithm == "admm-sym" else method.m1] * (len(problem.terms) - 1)]
        if len(method.sub_iterations) != len(problem.fractions):
            raise InputError(f"sub_iterations needs one value for each of {len(problem.fractions)} classes")
        return [method.sub_iterations[label] for label in problem.labels]

    def solver(self, terms: Sequence[DataTerm] | None = None, share: float = 1.0) -> Solver:
        """For all the counts. With `terms` that hold a `share` of them, it takes the same course."""
        method, terms = self.method, terms or self.problem.terms
        if method.self_tune:
            return SelfTuned(terms, self.problem.grid, self.estimate, self.seed)
        prior = self.prior if self.prior is None or share == 1 else _ScaledPrior(self.prior, share)
        if method.is_svrg:
            return SVRG(terms, self.start, self.problem.grid, method.subsets, prior)
        steps, rho = self._sub_iterations() if method.is_admm else [], self.rho
        if not self._splits or rho is None:
            return MLEM(terms, self.start, method.subsets)
        return ADMM(terms, self.start, rho / share, steps, subsets=method.subsets, output=method.output, prior=prior)

    def warn_of_thin_subsets(self) -> None:
        """A multiplicative update sets a voxel that none of its subset's events cross to 0, for good."""
        if (count := self.method.subsets) == 1 or self.method.is_svrg:
            return
        mask = self.estimate.mask
        crossed = add_up(term.batches(count)[0](self.estimate.uniform) for term in self.problem.terms) > 0
        missed = 1 - total(mask * array_namespace(mask).astype(crossed, mask.dtype)) / (total(mask) or 1)
        if (lost := 1 - (1 - missed) ** count) > _MAX_LOST_SHARE:
            counts = sum(term.total_counts for term in self.problem.terms) / count
            warn(
                f"{count} subsets hold only {counts:,.0f} counts each, so about {lost:.0%} of the object's voxels "
                "will meet a subset without any, and drop to 0; use fewer subsets"
            )


@dataclass(frozen=True)
class _ScaledPrior:
    prior: Prior
    scale: float

    def __call__(self, image: Array) -> float:
        return self.scale * self.prior(image)

    def gradient(self, image: Array) -> Array:
        return self.scale * self.prior.gradient(image)
