"""The ghost of a hot organ past an end: the false activity that its scatter leaves in the last planes.

That scatter lies under the object, where the likelihood can hardly tell it from trues. Its shape gives it away. A ghost
is a soft blob that fades with the distance from the end, whereas tissue keeps its activity until it meets an edge. So a
ghost is fitted to the uncorrected image, and must fit better than real activity would: whole planes, a longer blob or
a ball.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from multitof.geometry.grid import Image
from multitof.support.arrays import ratio, total

# A ghost fades by 1/e within this share of the farthest that scatter moves a photon. Short scanners show 0.05 to 0.09.
_FADING_PER_DEFLECTION = 0.065
# In voxels of the quick image, which grow with the scanner as a ghost does.
_PLANES, _COLUMN_WIDTH, _GHOST_SIGMAS = 12, 3, (2.0, 5.0)
_STUDENT_FREEDOM = 4


class Ghost(NamedTuple):
    side: int
    y_mm: float
    x_mm: float
    sigma_mm: float
    counts: float


def find_ghost(image: Image, sensitivity: np.ndarray, side: int, deflection_mm: float) -> Ghost | None:
    """At the lower end for the `side` −1, and at the upper for 1. The `sensitivity` is 0 outside the object."""
    values, seen = (each[::-side][:_PLANES].astype(float) for each in (image.values, sensitivity))
    if not (columns := _Columns(values, seen)).noise:
        return None
    z, y, x = np.meshgrid(*map(np.arange, seen.shape), indexing="ij", sparse=True)
    fading = _FADING_PER_DEFLECTION * deflection_mm / image.grid.voxel_size[0]

    def ghost(at_y: float, at_x: float, sigma: float, length: float = fading) -> np.ndarray:
        return np.exp(-z / length) * np.exp(-((y - at_y) ** 2 + (x - at_x) ** 2) / (2 * sigma**2))

    def ball(at_y: float, at_x: float, at_z: float, radius: float) -> np.ndarray:
        return 1 - np.tanh(np.sqrt((z - at_z) ** 2 + (y - at_y) ** 2 + (x - at_x) ** 2) - radius)

    starts = ((at_y, at_x, sum(_GHOST_SIGMAS) / 2) for at_y, at_x in columns.places)
    bounds = [(0, seen.shape[1] - 1), (0, seen.shape[2] - 1), _GHOST_SIGMAS]
    score, (at_y, at_x, sigma) = columns.best(ghost, max(starts, key=lambda at: columns.overlap(ghost(*at))), bounds)
    if (
        score < columns.fit(ghost(0, 0, np.inf))[0]
        or score < columns.best(partial(ghost, length=2 * fading), (at_y, at_x, sigma), bounds)[0]
        # One ball starts mostly within the image, and one mostly past its end.
        or any(score < columns.best(ball, (at_y, at_x, at_z, radius))[0] for at_z, radius in ((1, 4), (-4, 7)))
    ):
        return None
    (first_x_mm, first_y_mm, _), (_, y_step_mm, x_step_mm) = image.grid.first_voxel_mm, image.grid.voxel_size
    counts = columns.fit(shape := ghost(at_y, at_x, sigma))[1] * total(shape * seen)
    return Ghost(side, first_y_mm + at_y * y_step_mm, first_x_mm + at_x * x_step_mm, sigma * x_step_mm, counts)


class _Columns:
    """How an image changes along z, in columns of a few voxels across. Arrays are (plane, column).

    Each column's misfit has Student's distribution, so one with an organ's edge in it counts for little.
    """

    def __init__(self, values: np.ndarray, seen: np.ndarray) -> None:
        self._seen, sums = seen, _by_column(seen)
        self._kept = (sums > 0).sum(axis=0) > 1
        middles = np.argwhere(self._kept) * _COLUMN_WIDTH + (_COLUMN_WIDTH - 1) / 2
        self.places = np.minimum(middles, np.subtract(seen.shape[1:], 1))
        self._sensitivity = sums[:, self._kept]
        self._freedom = (self._sensitivity > 0).sum(axis=0) - 1
        self._levels = _mean(means := self._means(values), self._sensitivity, axis=0)
        # A column's variance is its own level and its neighbours', over its sensitivity.
        self._weights = ratio(self._sensitivity, self._levels + self._levels.sum() / (len(self.places) or 1))
        self._measured = self._changes(means)
        self.noise = np.median(np.square(self._measured).sum(axis=0) / self._freedom) if len(self.places) else 0

    def _means(self, values: np.ndarray) -> np.ndarray:
        return ratio(_by_column(values * self._seen)[:, self._kept], self._sensitivity)

    def _changes(self, means: np.ndarray) -> np.ndarray:
        """From each column's own mean. They all have about the same noise."""
        return (means - _mean(means, self._weights, axis=0)) * np.sqrt(self._weights)

    def _doubts(self, fitted: np.ndarray | float = 0.0) -> np.ndarray:
        return _STUDENT_FREEDOM * self.noise + np.square(self._measured - fitted).sum(axis=0)

    def overlap(self, shape: np.ndarray) -> float:
        """A quick guess at how well a shape fits."""
        changes, trust = self._changes(self._means(shape)), 1 / self._doubts()
        return total(changes * self._measured * trust) / (total(changes**2 * trust) ** 0.5 or 1)

    def fit(self, shape: np.ndarray) -> tuple[float, float]:
        """Twice the log-likelihood that a shape gains, and its height.

        Whole planes may rise with it, as they do from the scatter of all the tissue past the end.
        """
        from scipy.optimize import nnls

        means, freedom = self._means(shape), _STUDENT_FREEDOM + self._freedom
        whole_planes = np.outer(_mean(means, self._sensitivity, axis=1), self._levels)
        design, heights = np.stack([self._changes(means), self._changes(whole_planes)], axis=-1), np.zeros(2)
        for _ in range(8):
            trust = np.sqrt(freedom / self._doubts(design @ heights))
            heights = nnls((design * trust[:, None]).reshape(-1, 2), (self._measured * trust).ravel())[0]
        return float(freedom @ np.log(self._doubts() / self._doubts(design @ heights))), float(heights[0])

    def best(
        self, shape_of: Callable[..., np.ndarray], start: Sequence[float],
        bounds: Sequence[tuple[float, float]] | None = None,
    ) -> tuple[float, list[float]]:  # fmt: skip
        """The greatest gain, less the Bayesian information criterion's charge for the shape, and its arguments."""
        from scipy.optimize import minimize

        simplex = np.array(start) + np.eye(len(start) + 1, len(start))
        found = minimize(
            lambda at: -self.fit(shape_of(*at))[0], start, method="Nelder-Mead", bounds=bounds,
            options={"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.1},
        )  # fmt: skip
        return -found.fun - (len(start) + 1) * np.log(self._freedom.sum()), found.x.tolist()


def _by_column(values: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], _COLUMN_WIDTH), axis)
    return values


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    return ratio((values * weights).sum(axis), weights.sum(axis))
