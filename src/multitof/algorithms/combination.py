"""Self-tuning's rule: a sum of filtered iterates, whose weights depend on the level around each voxel.

The weights that best predict the held-out counts' image from the kept counts also come nearest to the truth. Images
are in units of the object's mean.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from multitof.algorithms.guide import Guide
from multitof.algorithms.restoration import with_hot_regions, with_lesions
from multitof.algorithms.trusting_filters import TrustingFilters
from multitof.support.arrays import Array, library_of, to_numpy

UPDATES, SIGMAS_VOXELS = (4, 16, 40), (0.0, 0.8, 2.6)
# A wider one gains more, but would fill a structure that only the guide has from like tissue farther off.
GUIDED_SIGMAS_VOXELS = (1.2,)
# The weights vary linearly between these levels of the middle iterate, as each of these filters shows it.
LEVEL_KNOTS, LEVEL_SIGMAS_VOXELS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.4, 2.0, 3.0, 6.0), (0.6, 1.0)
# Each weight is held to 0 as if by this many more voxels, so a level that few voxels have gets the common weights.
_RIDGE_VOXELS = 3.0
_VOXELS_PER_CHUNK, _CHECKER_VOXELS = 2**13, 4


class Trial(NamedTuple):
    """The kept counts' iterates, and a long run on the held-out ones."""

    iterates: Sequence[Array]
    target: Array


class Combination:
    """Fitted to `trials`, on the voxels `near` the object. A `guide` takes part only if it predicts them better.

    Without trials it is the last iterate.

    Attributes:
        weights: (local term, filtered iterate). The first term is the constant.
        removed_error: What the guide takes off the mean squared error, or 0 if it is left out.
    """

    def __init__(self, trials: Sequence[Trial], filters: TrustingFilters, near: Array, guide: Guide | None):
        self._xp = library_of(near)
        self._filters, self._near, self._guide, self._voxels = filters, near, guide, int(near.sum())
        self._terms, self.removed_error = 1 + len(LEVEL_KNOTS) * len(LEVEL_SIGMAS_VOXELS), 0.0
        self._plain = len(trials[0].iterates if trials else UPDATES) * len(SIGMAS_VOXELS)
        if not trials:
            self._guide, self.weights = None, np.zeros((self._terms, self._plain))
            self.weights[0, -len(SIGMAS_VOXELS)] = 1
            return
        halves = self._products(trials)
        if guide is not None:
            plain = np.append(np.arange(self._plain * self._terms), -1)
            unguided = [half[np.ix_(plain, plain)] for half in halves]
            # Further columns always fit better, so each half of the voxels is predicted from the other.
            gains = np.subtract(self._crossed_errors(unguided), self._crossed_errors(halves))
            if gains.min() > 0:
                self.removed_error = float(gains.sum() / (len(trials) * float(filters.trust[near].sum())))
            else:
                self._guide, halves = None, unguided
        self.weights = self._solved(halves[0] + halves[1]).reshape(-1, self._terms).T

    def image_of(self, iterates: Sequence[Array], inside: Array) -> Array:
        image, weights = self._filters.average(iterates[1], 1.0), self._xp.asarray(self.weights, dtype=np.float32)
        image[self._near] = self._xp.concatenate(
            [((local @ weights) * filtered).sum(axis=1) for _, filtered, local in self._chunks(iterates)]
        )
        image = with_lesions(image, iterates[-1], self._filters, inside)
        return self._xp.maximum(with_hot_regions(image, iterates[-1], self._filters, inside), 0)

    def record(self) -> dict[str, Any]:
        """The weights as (local term, iterate, filter), with the filters' widths."""
        record: dict[str, Any] = {}
        iterates = self._plain // len(SIGMAS_VOXELS)
        plain, guided = np.hsplit(self.weights, [self._plain])
        for prefix, sigmas, weights in (("", SIGMAS_VOXELS, plain), ("guided_", GUIDED_SIGMAS_VOXELS, guided)):
            if weights.size:
                record[f"{prefix}filter_fwhm_mm"] = [self._filters.fwhm_mm(sigma) for sigma in sigmas]
                record[f"{prefix}weights"] = weights.reshape(self._terms, iterates, -1).round(4).tolist()
        return record

    def _chunks(self, iterates: Sequence[Array]) -> Iterator[tuple[slice, Array, Array]]:
        """The filtered iterates and the local terms, for a part of the near voxels at a time."""
        xp, average, near = self._xp, self._filters.average, self._near
        columns = [average(image, sigma)[near] for image in iterates for sigma in SIGMAS_VOXELS]
        if self._guide is not None:
            columns += [self._guide.average(image, sigma) for image in iterates for sigma in GUIDED_SIGMAS_VOXELS]
        levels = [average(iterates[1], sigma)[near] for sigma in LEVEL_SIGMAS_VOXELS]
        knots, peaks = xp.asarray(LEVEL_KNOTS), xp.eye(len(LEVEL_KNOTS))
        for begin in range(0, self._voxels, _VOXELS_PER_CHUNK):
            part = slice(begin, begin + _VOXELS_PER_CHUNK)
            tents = [xp.interp(level[part], knots, peak) for level in levels for peak in peaks]
            local = xp.stack([xp.ones_like(columns[0][part]), *tents], axis=1, dtype=np.float32)
            yield part, xp.stack([column[part] for column in columns], axis=1), local

    def _products(self, trials: Sequence[Trial]) -> list[np.ndarray]:
        """The normal equations, weighted by the sensitivity, with the target last, for each colour of a chessboard."""
        xp = self._xp
        halves, emphasis = [xp.zeros(()), xp.zeros(())], xp.sqrt(self._filters.trust[self._near])[:, None]
        colours = (xp.argwhere(self._near) // _CHECKER_VOXELS).sum(axis=1) % 2
        for iterates, target in trials:
            wanted = target[self._near][:, None] * emphasis
            for part, filtered, local in self._chunks(iterates):
                filtered *= emphasis[part]
                for colour in (0, 1):
                    own = colours[part] == colour
                    rows = (filtered[own, :, None] * local[own, None, :]).reshape(-1, filtered.shape[1] * self._terms)
                    both = xp.hstack([rows, wanted[part][own]])
                    halves[colour] = halves[colour] + (both.T @ both).astype(np.float64)
        return [to_numpy(half) for half in halves]

    def _solved(self, products: np.ndarray) -> np.ndarray:
        normal = products[:-1, :-1]
        # Float32's rounding in the products sets the least ridge.
        ridge = max(_RIDGE_VOXELS / self._voxels, 1e-6) * np.repeat(np.diag(normal)[:: self._terms], self._terms)
        return np.linalg.solve(normal + np.diag(np.maximum(ridge, 1e-30)), products[:-1, -1])

    def _crossed_errors(self, halves: Sequence[np.ndarray]) -> list[float]:
        misses = [np.append(self._solved(half), -1) for half in halves]
        return [miss @ other @ miss for miss, other in zip(misses, halves[::-1], strict=True)]
