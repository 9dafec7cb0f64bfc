"""A subset method that converges: preconditioned gradient ascent with variance reduction and momentum.

It joins SVRG (Johnson and Zhang, 2013), SAGA (Defazio et al., 2014) and the preconditioner of Ehrhardt et al. (2025).
"""

import itertools
from collections.abc import Sequence

import numpy as np

from multitof.algorithms.prior_block import DifferentiablePrior
from multitof.algorithms.solver import Solver
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import voxel_filter
from multitof.likelihood.term import DataTerm
from multitof.support.arrays import Array, add_up, ratio, total

_MOMENTUM, _TRUST = 0.55, 6.0
# While the image moves fast, the remembered batches go stale within a cycle. Later, computing them anew is a waste.
_FRESH_CYCLES = 2
# In EM steps. Above 2 the image's mean would swing; remembered batches lag, and bear less.
_FRESH_STEP, _LATER_STEP = 1.8, 0.7
_SMOOTHING_VOXELS, _SMOOTH_SHARE, _DIMMEST_SHARE = 1.5, 0.25, 0.003
_NOISE_STIFFNESS, _PRIOR_STIFFNESS = 3.0, 1.5


class SVRG(Solver):
    """Maximise Σ L_k(x) − R(x) over x ≥ 0. With n batches of the counts, and a remembered B̂_i for each:

        g = n (B_i(x) − B̂_i) + Σ B̂ − ω − ∇R(x)
        x ← x + D g, kept between x̂ / 6 and 6 x̂ + x̃,    D = x̃ / (ω / step + 3 σ² / ω + 1.5 x̃ ∇²R(x̃))

    x̂ is the image at the start of a cycle through the batches, x̃ that image partly smoothed, and σ² the variance of
    n B̂_i, which shortens the steps where counts are few. The first two cycles start by computing every B̂_i at x̂ (SVRG).
    From the second on, each visit renews its own (SAGA), and from the third, x̂ gets momentum. The noise in g vanishes
    at the optimum, so unlike OSEM it ends there and not in a limit cycle. An iteration is one cycle.

    Attributes:
        passes: The passes through the data so far.
    """

    def __init__(
        self,
        terms: Sequence[DataTerm],
        initial: Array,
        grid: ImageGrid,
        subsets: int,
        prior: DifferentiablePrior | None,
    ) -> None:
        super().__init__(terms, initial)
        self._batches = list(zip(*(term.batches(subsets) for term in terms), strict=True))
        self._prior, self._blur = prior, voxel_filter(grid, _SMOOTHING_VOXELS)
        self._last_start, self._rng = self.image, np.random.default_rng(0)
        self._waiting: list[int] = []
        self._remembered: list[Array] = []
        self._remembered_gradient: Array = 0.0
        self._cycles, self.passes, self._damping, self._last_gain = 0, 0.0, 1.0, float("inf")

    def _update(self) -> None:
        self.visit()
        while self._waiting:
            self.visit()

    def visit(self) -> None:
        """One batch. At the start of a cycle, the remembered gradient takes its place."""
        if self._waiting:
            x = self.image
            gradient = self._batch_gradient(self._waiting.pop(), x)
        else:
            x, gradient = self._start_cycle()
        self.state = [self._stepped(x, self._damping * gradient)]

    def memory(self) -> tuple[list[Array], dict[str, float]]:
        """Between cycles."""
        numbers = {"damping": self._damping, "last_gain": self._last_gain, "passes": self.passes}
        return [self.image, self._last_start, self._prior_stiffness, *self._remembered], numbers

    def recall(self, images: list[Array], numbers: dict[str, float]) -> None:
        self.state, (self._last_start, self._prior_stiffness, *self._remembered) = images[:1], images[1:]
        self._damping, self._last_gain, self.passes = (numbers[name] for name in ("damping", "last_gain", "passes"))
        self._cycles = self.iteration
        for _ in range(self._cycles):  # The batches go on in the order that they would have had.
            self._rng.permutation(len(self._batches))

    def _stepped(self, image: Array, gradient: Array) -> Array:
        low, high = self._bounds
        return self.xp.minimum(self.xp.maximum(image + self._scaling * gradient, low), high)

    def _batch_gradient(self, batch: int, image: Array) -> Array:
        latest = self._backprojection(batch, image)
        change = latest - self._remembered[batch]
        gradient = self._penalised(len(self._batches) * change + self._remembered_gradient, image)
        if self._cycles >= _FRESH_CYCLES:
            self._remembered[batch], self._remembered_gradient = latest, self._remembered_gradient + change
        return gradient

    def _penalised(self, gradient: Array, image: Array) -> Array:
        return gradient if self._prior is None else gradient - self._prior.gradient(image)

    def _backprojection(self, batch: int, image: Array) -> Array:
        self.passes += 1 / len(self._batches)
        return add_up(backproject(image) for backproject in self._batches[batch])

    def _start_cycle(self) -> tuple[Array, Array]:
        """x̂, and the gradient that goes with it."""
        count, x, last = len(self._batches), self.image, self._last_start
        self._last_start = x
        if self._cycles >= _FRESH_CYCLES:
            x = self.xp.maximum(x + _MOMENTUM * (x - last), x / 2)
        if self._cycles < _FRESH_CYCLES or count == 1:
            self._remembered = [self._backprojection(batch, x) for batch in range(count)]
        self._remembered_gradient = add_up(self._remembered) - self.sensitivity
        self._waiting = self._rng.permutation(count).tolist() if count > 1 else []
        self._rescale(x)
        self._adapt_damping(x, gradient := self._penalised(self._remembered_gradient, x))
        self._cycles += 1
        return x, gradient

    def _adapt_damping(self, image: Array, gradient: Array) -> None:
        """With few counts in a batch, its noise can outgrow the progress. Then the step is halved."""
        gain = total(gradient * (self._stepped(image, gradient) - image))
        self._damping = self._damping / 2 if gain > self._last_gain else min(1.0, 1.1 * self._damping)
        self._last_gain = gain

    def _rescale(self, image: Array) -> None:
        seen = self.xp.astype(self.sensitivity > 0, image.dtype)
        dimmest = _DIMMEST_SHARE * total(image * image) / (total(image) or 1.0)
        smooth = seen * (image + _SMOOTH_SHARE * (self._blur(image) - image) + dimmest)
        if not self._cycles:
            self._prior_stiffness = _PRIOR_STIFFNESS * smooth * self._prior_curvature(smooth)
        count, mean = len(self._batches), add_up(self._remembered)
        variance = add_up((count * batch - mean) ** 2 for batch in self._remembered) / count
        step = _FRESH_STEP if self._cycles < _FRESH_CYCLES else _LATER_STEP
        stiffness = self.sensitivity / step + _NOISE_STIFFNESS * ratio(variance, self.sensitivity)
        self._scaling = ratio(smooth, stiffness + self._prior_stiffness)
        # A batch's gradient is unbounded where the image is 0, so a remembered one stands in for it only nearby.
        self._bounds = image / _TRUST, _TRUST * image + smooth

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
