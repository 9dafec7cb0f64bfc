"""One class for each algorithm."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from multitof.algorithms.admm import ADMM, OUTPUTS
from multitof.algorithms.estimates import ObjectEstimate
from multitof.algorithms.mlem import MLEM
from multitof.algorithms.prior_block import Prior, ProximalPrior, is_smooth
from multitof.algorithms.priors import RelativeDifferencePrior
from multitof.algorithms.self_tuning import SelfTuned, splits_for
from multitof.algorithms.solver import Solver
from multitof.algorithms.subsets import safe_subsets
from multitof.algorithms.svrg import SVRG
from multitof.algorithms.task import Task
from multitof.algorithms.total_variation import TotalVariation, edges_of
from multitof.errors import InputError, non_negative, one_of, positive, whole_number
from multitof.likelihood.term import Problem
from multitof.options import AlgorithmOptions
from multitof.support.arrays import to_numpy
from multitof.support.limits import MAX_CLASSES, MAX_SUBSETS, check_limit
from multitof.support.sampling import LEAST_ROWS

STEPS, PRIORS = ("local", "uniform"), ("tv", "rdp")
GUIDE_IS_IDLE = "a guide serves self-tuning or the prior tv, so ask for one of those"
_RDP_EPSILON_SHARE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Method(AlgorithmOptions, ABC):
    """
    Attributes:
        is_mixed: It wants one term for all classes.
        chooses_subsets: Where neither they nor the iterations are given, it takes as many as are safe.
        has_ordered_subsets: Each subset makes a whole update, so fewer of them can be made up for by more iterations.
        least_counts: It makes no image from fewer.
        uses, fixed: The options that a user may set, and those that it sets for itself.
    """

    is_mixed: ClassVar[bool] = False
    chooses_subsets: ClassVar[bool] = False
    has_ordered_subsets: ClassVar[bool] = True
    least_counts: ClassVar[int] = 0
    uses: ClassVar[tuple[str, ...]] = ("subsets",)
    fixed: ClassVar[tuple[str, ...]] = ()
    subsets: int = 1

    def __post_init__(self) -> None:
        check_limit("subsets", whole_number("subsets", self.subsets), MAX_SUBSETS)

    def settings(self) -> dict[str, Any]:
        """Its options, with the values that it uses for those that were left open."""
        return {name: getattr(self, name) for name in (*self.uses, *self.fixed)}

    def name(self, problem: Problem) -> str:
        """Of what it runs on this problem."""
        return type(self).__name__

    @property
    def has_prior(self) -> bool:
        return False

    @abstractmethod
    def solver(self, task: Task) -> Solver: ...

    def images(self, classes: int, counts: float, is_stop_open: bool) -> int:
        """The most that a run holds at once, as measured, besides those of a projection."""
        of_subsets = (self.subsets > 1) * (5 + 3 * classes + classes * self.subsets // 4)
        return (15 + 4 * classes if is_stop_open else 10 + 2 * classes) + of_subsets

    @property
    def stops_by_sensitivity(self) -> bool:
        """Whether a voxel's error weighs more the more it is seen, so that noisy end planes do not stop the rest.

        The paper's algorithms are judged as it judges them, with all voxels alike.
        """
        return False

    def estimate(self, task: Task) -> ObjectEstimate:
        return task.estimate

    def penalty(self, task: Task) -> Prior | None:
        return None

    def idle_options(self, problem: Problem) -> dict[str, str]:
        """Those that do nothing on this problem, with the reason."""
        return {}

    def review(self, problem: Problem) -> None:
        """Refuse idle options that were given."""
        for name, reason in self.idle_options(problem).items():
            if getattr(self, name) not in (None, type(self)().settings()[name]):
                raise InputError(f"{name} would do nothing, since {reason}, so leave it out")


class DecompMLEM(Method):
    def name(self, problem: Problem) -> str:
        classes = "TOF-mix " if self.is_mixed else "TOF-decomp "
        return classes * (max(len(problem.labels), len(problem.terms)) > 1) + ("OSEM" if self.subsets > 1 else "MLEM")

    def solver(self, task: Task) -> Solver:
        terms = task.problem.terms
        return MLEM(terms, task.start(confined=False), safe_subsets(terms, self.subsets))


class MixMLEM(DecompMLEM):
    is_mixed = True


class SelfTuning(Method):
    least_counts, uses, fixed = LEAST_ROWS, ("guide",), ("subsets",)

    def name(self, problem: Problem) -> str:
        return "self-tuned MLEM"

    def solver(self, task: Task) -> Solver:
        return SelfTuned(task.problem.terms, task.problem.grid, task.estimate, task.seed, self.guide)

    def images(self, classes: int, counts: float, is_stop_open: bool) -> int:
        return 29 + classes + 4 * splits_for(counts) + 14 * (self.guide is not None)


class MixSelfTuning(SelfTuning):
    is_mixed = True


class PenalisedMethod(Method):
    """A user's `prior` is replaced by its `Prior` before the run, and a strength of `"auto"` by a number."""

    uses: ClassVar[tuple[str, ...]] = ("subsets", "prior", "prior_strength", "rdp_strength", "guide")

    def __post_init__(self) -> None:
        super().__post_init__()
        if non_negative("rdp_strength", self.rdp_strength) and self.prior is not None:
            raise InputError("give prior or rdp_strength, not both")
        if self.guide is not None and self.prior != "tv":
            raise InputError(GUIDE_IS_IDLE)
        if self.prior is None and self.prior_strength is not None:
            raise InputError("prior_strength needs a prior")
        if isinstance(self.prior, str):
            one_of("prior", self.prior, PRIORS)
            object.__setattr__(self, "prior_strength", "auto" if self.prior_strength is None else self.prior_strength)
        if self.prior_strength not in (None, "auto"):
            positive('prior_strength (or "auto")', self.prior_strength)

    @property
    def has_prior(self) -> bool:
        return self.prior is not None or bool(self.rdp_strength)

    def images(self, classes: int, counts: float, is_stop_open: bool) -> int:
        of_prior = 22 * self.has_prior + 12 * (self.guide is not None)
        return super().images(classes, counts, is_stop_open) + of_prior

    def penalty(self, task: Task) -> Prior | None:
        prior, grid = self.prior, task.problem.grid
        if self.rdp_strength or prior == "rdp":
            epsilon = _RDP_EPSILON_SHARE * task.estimate.activity
            prior = RelativeDifferencePrior(grid, self.rdp_strength or 1.0, epsilon=epsilon)
        elif isinstance(prior, str):
            edges = None if self.guide is None else edges_of(self.guide, grid, to_numpy(task.estimate.mask) > 0)
            prior = TotalVariation(grid, 1.0, edges)
        return None if prior is None else prior.scaled(task.share * float(self.prior_strength or 1.0))


@dataclass(frozen=True, kw_only=True)
class DecompSVRG(PenalisedMethod):
    has_ordered_subsets = False
    subsets: int = 24

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior == "tv" or isinstance(self.prior, ProximalPrior):
            name = getattr(self.prior, "name", self.prior)
            raise InputError(f"svrg needs a differentiable prior, and {name} has no gradient; use admm")

    def solver(self, task: Task) -> Solver:
        prior = self.penalty(task)
        assert prior is None or is_smooth(prior)
        return SVRG(task.problem.terms, task.start(confined=True), task.problem.grid, self.subsets, prior)

    def images(self, classes: int, counts: float, is_stop_open: bool) -> int:
        return super().images(classes, counts, is_stop_open) + (3 + is_stop_open) * self.subsets

    def name(self, problem: Problem) -> str:
        return "SVRG"


class DecompADMM(PenalisedMethod):
    chooses_subsets = True
    uses: ClassVar[tuple[str, ...]] = (
        *PenalisedMethod.uses,
        "rho",
        "kappa",
        "step",
        "groups",
        "m1",
        "m2",
        "sub_iterations",
        "output",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("output", self.output, OUTPUTS)
        check_limit("groups", whole_number("groups", self.groups), MAX_CLASSES)
        if self.kappa is not None:
            positive("kappa", self.kappa)
        if self.step == "local" and isinstance(self.prior, ProximalPrior):
            raise InputError(f"the proximal of {self.prior.name} takes one step for all voxels, so leave step out")
        if self.step is not None and one_of("step", self.step, STEPS) == "local" and not self._is_local:
            raise InputError("rho is the paper's one step for all voxels, so leave it or step out")
        if self.rho is not None:
            object.__setattr__(self, "rho", positive("rho", self.rho))
        if self.sub_iterations is not None:
            object.__setattr__(self, "sub_iterations", tuple(self.sub_iterations))
        for steps in (self.m1, self.m2, *(self.sub_iterations or ())):
            whole_number("m1, m2 and sub_iterations", steps)

    @property
    def _is_local(self) -> bool:
        is_open = self.step != "uniform" and self.rho is None
        return is_open and not isinstance(self.prior, ProximalPrior)

    @property
    def stops_by_sensitivity(self) -> bool:
        return self._is_local

    def estimate(self, task: Task) -> ObjectEstimate:
        return task.local_estimate if self._is_local else task.estimate

    def _is_alone(self, problem: Problem) -> bool:
        """One class has nothing to agree with."""
        return len(problem.terms) == 1 and not self.has_prior

    def name(self, problem: Problem) -> str:
        if self._is_alone(problem):
            return DecompMLEM(subsets=self.subsets).name(problem)
        return f"ADMM with the {self.settings()['step']} step"

    def images(self, classes: int, counts: float, is_stop_open: bool) -> int:
        return super().images(classes, counts, is_stop_open) + 5 * classes - (0 if self._is_local else 2)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"kappa": self.kappa or 1.0, "step": "local" if self._is_local else "uniform"}

    def solver(self, task: Task) -> Solver:
        problem, prior = task.problem, self.penalty(task)
        steps = [self.m2, *[self.m1] * (len(problem.terms) - 1)]
        if self.sub_iterations is not None:
            if len(self.sub_iterations) != len(problem.fractions):
                raise InputError(f"sub_iterations needs one value for each of {len(problem.fractions)} classes")
            steps = [self.sub_iterations[label] for label in problem.labels]
        if self._is_alone(problem):
            return DecompMLEM(subsets=self.subsets).solver(task)
        rho = (self.rho or self.estimate(task).rho(self.kappa or 1.0)) / task.share
        start = self.estimate(task).confined if task.initial is None else task.initial
        gains = self.estimate(task).gains if self._is_local else None
        return ADMM(
            problem.terms, start, rho, steps, subsets=self.subsets, output=self.output, prior=prior, gains=gains
        )

    def idle_options(self, problem: Problem) -> dict[str, str]:
        blocks = len(problem.terms)
        idle = {} if blocks == self.groups else {"groups": f"the classes make {blocks}"}
        if self._is_alone(problem):
            names = (name for name in self.settings() if name not in ("subsets", "groups"))
            return idle | dict.fromkeys(names, "ADMM on one class without a prior is MLEM")
        if self.rho is not None:
            idle["kappa"] = "rho is given"
        if blocks == 1:
            idle["m1"] = "there is no slower class"
        if self.sub_iterations is not None:
            idle |= dict.fromkeys(("groups", "m1", "m2"), "sub_iterations is given")
        return idle


@dataclass(frozen=True, kw_only=True)
class SymmetricADMM(DecompADMM):
    uses, fixed = tuple(name for name in DecompADMM.uses if name != "m1"), ("m1",)
    m1: int = 1
