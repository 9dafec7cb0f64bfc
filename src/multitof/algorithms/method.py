"""The settings of an algorithm, checked in one place for the core, the command line and CIL."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from multitof.algorithms.admm import ADMM, OUTPUTS
from multitof.algorithms.estimates import sketch
from multitof.algorithms.mlem import MLEM
from multitof.algorithms.prior_block import Prior
from multitof.algorithms.priors import RelativeDifferencePrior
from multitof.algorithms.solver import Solver
from multitof.errors import InputError, non_negative, one_of, positive, whole_number
from multitof.likelihood.term import DataTerm, Problem
from multitof.support.arrays import Array
from multitof.support.limits import MAX_SUBSETS, check_limit

ALGORITHMS = ("admm", "admm-sym", "decomp-mlem", "mix-mlem")
_RDP_EPSILON_SHARE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Method:
    """See `multitof.reconstruct` for the fields."""

    algorithm: str = "admm"
    subsets: int = 1
    rho: float | None = None
    kappa: float = 1.0
    m1: int = 2
    m2: int = 1
    sub_iterations: Sequence[int] | None = None
    output: str = "x"
    prior: Prior | None = None
    rdp_strength: float = 0.0

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, ALGORITHMS)
        one_of("output", self.output, OUTPUTS)
        check_limit("subsets", whole_number("subsets", self.subsets), MAX_SUBSETS)
        if self.sub_iterations is not None:
            object.__setattr__(self, "sub_iterations", tuple(self.sub_iterations))
        for steps in (self.m1, self.m2, *(self.sub_iterations or ())):
            whole_number("m1, m2 and sub_iterations", steps)
        positive("kappa", self.kappa)
        if self.rho is not None:
            object.__setattr__(self, "rho", positive("rho", self.rho))
        if non_negative("rdp_strength", self.rdp_strength) and self.prior is not None:
            raise InputError("give prior or rdp_strength, not both")
        if (self.prior is not None or self.rdp_strength) and not self.is_admm:
            raise InputError(f"a prior needs the admm algorithm, not {self.algorithm}")

    @property
    def is_admm(self) -> bool:
        return self.algorithm.startswith("admm")

    @property
    def is_mixed(self) -> bool:
        return self.algorithm == "mix-mlem"

    def fitted_to(self, problem: Problem) -> "Method":
        """The method with ρ and the sub-iterations of each term filled in."""
        if not self.is_admm:
            return replace(self, rho=None)
        slow = 1 if self.algorithm == "admm-sym" else self.m1
        steps = (self.m2, *[slow] * (len(problem.terms) - 1))
        if self.sub_iterations is not None:
            if len(self.sub_iterations) != len(problem.fractions):
                raise InputError(f"sub_iterations needs one value for each of {len(problem.fractions)} classes")
            steps = tuple(self.sub_iterations[label] for label in problem.labels)
        fitted = replace(self, sub_iterations=steps)
        if self.rdp_strength:
            epsilon = _RDP_EPSILON_SHARE * sketch(problem).activity
            prior = RelativeDifferencePrior(problem.grid, self.rdp_strength, epsilon=epsilon)
            fitted = replace(fitted, prior=prior, rdp_strength=0.0)
        if self.rho is None and fitted._splits(problem.terms):
            fitted = replace(fitted, rho=sketch(problem).rho(self.kappa))
        return fitted

    def _splits(self, terms: Sequence[DataTerm]) -> bool:
        """One class without a prior has nothing to agree with, and ADMM is then MLEM."""
        return self.is_admm and (len(terms) > 1 or self.prior is not None)

    def solver(self, terms: Sequence[DataTerm], initial: Array, share: float = 1.0) -> Solver:
        """Needs a fitted method. For terms that hold a `share` of the counts, it takes the same course."""
        if not self._splits(terms):
            return MLEM(terms, initial, self.subsets)
        assert self.rho is not None and self.sub_iterations is not None
        prior = self.prior if self.prior is None or share == 1 else _ScaledPrior(self.prior, share)
        return ADMM(
            terms,
            initial,
            self.rho / share,
            self.sub_iterations,
            subsets=self.subsets,
            output=self.output,
            prior=prior,
        )


@dataclass(frozen=True)
class _ScaledPrior:
    prior: Prior
    scale: float

    def __call__(self, image: Array) -> float:
        return self.scale * self.prior(image)

    def gradient(self, image: Array) -> Array:
        return self.scale * self.prior.gradient(image)
