"""What the model check reports."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import chdtri

_CHANCE_OF_ALARM = 1e-4


@dataclass(frozen=True)
class Finding:
    """One way in which the model does not fit the data.

    Attributes:
        kind: A short name for programs, such as `"tof-sign"`. The manual lists them all.
        seen: What the data show, with its size.
        cause: The likely reason.
        remedy: What to do.
    """

    kind: str
    seen: str
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.seen}. Likely cause: {self.cause}. {self.remedy}."


@dataclass(frozen=True, eq=False)
class Comparison:
    """Measured and expected true counts in some bins.

    Attributes:
        variance: That of their difference, by noise.
        tolerance: The counts by which a right model may be off in each bin.
    """

    axis: str
    places: np.ndarray
    measured: np.ndarray
    expected: np.ndarray
    variance: np.ndarray = field(default_factory=lambda: np.empty(0))
    tolerance: np.ndarray | float = 0.0

    @property
    def ratio(self) -> np.ndarray:
        return self.measured / np.maximum(self.expected, 1e-9)

    @property
    def residuals(self) -> np.ndarray:
        """They are scaled so that a right model keeps their norm below 1."""
        return (self.measured - self.expected) / np.sqrt(self._allowed)

    @property
    def squared_excess(self) -> float:
        """The residuals' sum of squares, less what noise alone gives on average."""
        return self.misfit**2 - float(np.sum(self.variance / self._allowed))

    @cached_property
    def _allowed(self) -> np.ndarray:
        bins = max(np.count_nonzero(self.measured + self.expected > 1), 1)
        return chdtri(bins, _CHANCE_OF_ALARM) * (self.variance + 1) + bins * np.square(self.tolerance)

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residuals))
