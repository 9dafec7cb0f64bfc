"""What all solvers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from array_api_compat import array_namespace

from multitof.likelihood.term import DataTerm
from multitof.support.arrays import NEGLIGIBLE, Array, add_up


class Solver(ABC):
    """An iterative reconstruction. Its whole state is a list of images, none ever changed in place.

    Attributes:
        state: Restoring it and `iteration` continues a run exactly.
        residuals: Measures of convergence from the last iteration, by name.
    """

    def __init__(self, terms: Sequence[DataTerm], initial: Array) -> None:
        self.xp = array_namespace(initial)
        self.terms = terms
        self.sensitivity = add_up(term.sensitivity for term in terms)
        self.state = [self.xp.where(self.sensitivity > 0, initial, self.xp.zeros_like(initial))]
        self.iteration = 0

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

    @abstractmethod
    def _update(self) -> None: ...


def without_specks(image: Array) -> Array:
    """Zero the values on their way to underflow."""
    xp = array_namespace(image)
    return xp.where(image > float(NEGLIGIBLE), image, xp.zeros_like(image))
