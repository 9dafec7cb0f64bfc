"""What the model check reports."""

from dataclasses import dataclass, field

import numpy as np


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
    """Measured and expected true counts in some bins. `variance` is that of their difference."""

    axis: str
    places: np.ndarray
    measured: np.ndarray
    expected: np.ndarray
    variance: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def ratio(self) -> np.ndarray:
        return self.measured / np.maximum(self.expected, 1e-9)

    def is_off(self, factor: float, sigmas: float = 6.0) -> np.ndarray:
        """Marks the bins that differ by more than `factor`, and by that and `sigmas` standard deviations together."""
        high, low = np.maximum(self.measured, self.expected), np.minimum(self.measured, self.expected)
        return (high > factor * low) & (high - low > sigmas * np.sqrt(self.variance) + (factor - 1) / 2 * low)
