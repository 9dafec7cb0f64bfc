"""A subset method that converges: preconditioned gradient ascent with variance reduction and momentum."""

import itertools
from collections.abc import Sequence

import numpy as np

from multitof.algorithms.prior_block import Prior
from multitof.algorithms.solver import Solver
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import gaussian_filter
from multitof.likelihood.term import DataTerm
from multitof.support.arrays import Array, add_up, ratio, total

_MOMENTUM, _TRUST, _AVERAGED_SHARE = 0.6, 3.0, 0.25
# The scaling then stays as it is, which convergence needs.
_ANCHORS_THAT_RESCALE = 3
_SMOOTHING_VOXELS, _DIMMEST_SHARE = 1.5, 0.003
_PRIOR_STIFFNESS = 1.5


class SVRG(Solver):
    """Maximise Σ L_k(x) − R(x) over x ≥ 0. With n batches of the counts, and an anchor x̂ that is renewed every cycle:

        g = n (B_i(y) − B_i(x̂)) + B(x̂) − ω − ∇R(y),    at y = x + β (x − previous x)
        x ← y + D g, kept between x̂ / 3 and 3 x̂ + x̃,    D = x̃ / (ω + σ² / ω + 1.5 x̃ ∇²R(x̃))

    x̃ is the smoothed image, and σ² the variance of n B_i(x̂) over the batches, which shortens the steps where counts are
    few. The noise in g vanishes at the optimum, so unlike OSEM it ends there and not in a cycle.

    Attributes:
        passes: The passes through the data so far.
    """

    def __init__(
        self, terms: Sequence[DataTerm], initial: Array, grid: ImageGrid, subsets: int, prior: Prior | None
    ) -> None:
        super().__init__(terms, initial)
        self._batches = list(zip(*(term.batches(subsets) for term in terms), strict=True))
        self._prior, self._blur = prior, gaussian_filter(grid, _SMOOTHING_VOXELS * grid.voxel_size[2])
        self._previous, self._rng = self.image, np.random.default_rng(0)
        self._waiting: list[int] = []
        self._last_steps: Array = 0.0
        self._anchors, self.passes, self._step, self._last_gain = 0, 0.0, 1.0, float("inf")

    def _update(self) -> None:
        """One batch. Where the anchor is due, the whole gradient takes its place."""
        x, count = self.image, len(self._batches)
        if self._waiting:
            batch, ahead = self._waiting.pop(), self.xp.clip(x + _MOMENTUM * (x - self._previous), *self._bounds)
            change = count * (self._backprojection(batch, ahead) - self._at_anchor[batch])
            gradient = self._penalised(change + self._anchor_gradient, ahead)
        else:
            ahead, gradient = x, self._renew_anchor(x)
        stepped = self.xp.clip(ahead + self._step * self._scaling * gradient, *self._bounds)
        # A cycle ends on the mean of its last steps, so that the next anchor has less of the batches' noise.
        if self._anchors > 1 and len(self._waiting) < (averaged := int(_AVERAGED_SHARE * count)):
            self._last_steps = self._last_steps + stepped
            stepped = stepped if self._waiting else self._last_steps / averaged
        self._previous, self.state = x, [stepped]

    def _penalised(self, gradient: Array, image: Array) -> Array:
        return gradient if self._prior is None else gradient - self._prior.gradient(image)

    def _backprojection(self, batch: int, image: Array) -> Array:
        self.passes += 1 / len(self._batches)
        return add_up(backproject(image) for backproject in self._batches[batch])

    def _renew_anchor(self, image: Array) -> Array:
        count = len(self._batches)
        self._at_anchor = [self._backprojection(batch, image) for batch in range(count)]
        self._anchor_gradient = add_up(self._at_anchor) - self.sensitivity
        self._waiting = self._rng.permutation(count).tolist() if count > 1 else []
        if self._anchors < _ANCHORS_THAT_RESCALE:
            self._rescale(image)
        self._anchors += 1
        # A batch's gradient is unbounded where the image is 0, so the anchor's stands in for it only nearby.
        self._bounds = image / _TRUST, _TRUST * image + self._smooth
        self._last_steps = 0.0
        self._adapt_step(image, gradient := self._penalised(self._anchor_gradient, image))
        return gradient

    def _adapt_step(self, image: Array, gradient: Array) -> None:
        """With few counts in a batch, its noise can outgrow the progress. Then the step is halved."""
        gain = total(gradient * (self.xp.clip(image + self._scaling * gradient, *self._bounds) - image))
        self._step = self._step / 2 if gain > self._last_gain else min(1.0, 1.1 * self._step)
        self._last_gain = gain

    def _rescale(self, image: Array) -> None:
        seen = self.xp.astype(self.sensitivity > 0, image.dtype)
        smooth = seen * (self._blur(image) + _DIMMEST_SHARE * total(image * image) / (total(image) or 1.0))
        count, mean = len(self._batches), add_up(self._at_anchor)
        variance = add_up((count * batch - mean) ** 2 for batch in self._at_anchor) / count
        stiffness = self.sensitivity + ratio(variance, self.sensitivity)
        stiffness = stiffness + _PRIOR_STIFFNESS * smooth * self._prior_curvature(smooth)
        self._smooth, self._scaling = smooth, ratio(smooth, stiffness)

    def _prior_curvature(self, image: Array) -> Array:
        """The Hessian's diagonal, from eight gradients. It is exact for a prior on neighbouring voxels."""
        curvature = self.xp.zeros_like(image)
        if self._prior is None:
            return curvature
        gradient = self._prior.gradient(image)
        for corner in itertools.product((0, 1), repeat=3):
            lattice, nudge = tuple(slice(first, None, 2) for first in corner), self.xp.zeros_like(image)
            nudge[lattice] = 0.01 * image[lattice]
            curvature = curvature + ratio(self._prior.gradient(image + nudge) - gradient, nudge)
        return self.xp.abs(curvature)
