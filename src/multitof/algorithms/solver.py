"""What all solvers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from array_api_compat import array_namespace

from multitof.likelihood.term import DataTerm
from multitof.support.arrays import NEGLIGIBLE, Array, add_up


class Solver(ABC):
    """An iterative reconstruction. None of its images is ever changed in place.

    Attributes:
        state: The images that it goes on from. The first is the one that a caller may replace.
        residuals: Measures of convergence from the last iteration, by name.
        rho: Its step, if it has one to report.
        choices: What else it took from the data, for the settings.
    """

    rho: float | None = None

    def __init__(self, terms: Sequence[DataTerm], initial: Array) -> None:
        self.xp = array_namespace(initial)
        self.terms = terms
        self.sensitivity = add_up(term.sensitivity for term in terms)
        self.state = [self.xp.where(self.sensitivity > 0, initial, self.xp.zeros_like(initial))]
        self.iteration = 0
        self.choices: dict[str, Any] = {}

    @property
    def image(self) -> Array:
        return self.state[0]

    @property
    def residuals(self) -> dict[str, float]:
        return {}

    def step(self) -> None:
        """One iteration, through all subsets."""
        self._update()
        self.iteration += 1

    def memory(self) -> tuple[list[Array], dict[str, float]]:
        """All that `recall` needs, besides `iteration`, to continue the run exactly."""
        return self.state, {} if self.rho is None else {"rho": self.rho}

    def recall(self, images: list[Array], numbers: dict[str, float]) -> None:
        self.state, self.rho = images, numbers.get("rho")

    @abstractmethod
    def _update(self) -> None: ...


def without_specks(image: Array) -> Array:
    """Zero the values on their way to underflow."""
    xp = array_namespace(image)
    return xp.where(image > float(NEGLIGIBLE), image, xp.zeros_like(image))
