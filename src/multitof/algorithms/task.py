"""What a method is asked to solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from multitof.algorithms.estimates import GridPilot, ObjectEstimate
from multitof.likelihood.term import DataTerm, Problem
from multitof.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, with the user's start image and seed. It may hold only a `share` of the counts of a `whole` task."""

    problem: Problem
    initial: Array | None = None
    seed: int = 0
    share: float = 1.0
    whole: "Task | None" = None

    @cached_property
    def estimate(self) -> ObjectEstimate:
        """It gives whatever the method leaves open, and is made only if that is needed."""
        return self.pilot.estimate(is_local=False) if self.whole is None else self.whole.estimate

    @cached_property
    def local_estimate(self) -> ObjectEstimate:
        """That for ADMM's local step."""
        return self.pilot.estimate(is_local=True) if self.whole is None else self.whole.local_estimate

    @cached_property
    def pilot(self) -> GridPilot:
        return GridPilot(self.problem)

    def start(self, *, confined: bool) -> Array:
        if self.initial is not None:
            return self.initial
        return self.estimate.confined if confined else self.estimate.uniform

    def part(self, terms: Sequence[DataTerm], share: float) -> "Task":
        """A method takes the same course on these terms as on all the counts."""
        return replace(self, problem=replace(self.problem, terms=terms), share=share, whole=self)
