"""A differentiable prior as one block of ADMM."""

from typing import NamedTuple, Protocol

from array_api_compat import array_namespace

from multitof.algorithms.mm_step import Step
from multitof.support.arrays import Array, total

_STEPS = 3
_MAX_BACKTRACKS = 30
# Priors in emission tomography stiffen where the image is dim, so the metric does too, down to this level.
_DIM_SHARE = 0.02


class Prior(Protocol):
    """A convex penalty R that is subtracted from the log-likelihood, with its strength included."""

    def __call__(self, image: Array) -> float: ...

    def gradient(self, image: Array) -> Array: ...


class ScaledPrior(NamedTuple):
    prior: Prior
    scale: float

    def __call__(self, image: Array) -> float:
        return self.scale * self.prior(image)

    def gradient(self, image: Array) -> Array:
        return self.scale * self.prior.gradient(image)


class PriorBlock:
    """Approaches argmin R(u) + Σ (u − centre)² / 2ρ over u ≥ 0 by scaled, projected gradient steps.

    The curvature of R is measured from its gradients, so any prior will do. Nothing is remembered
    between updates, which keeps ADMM's images its whole state.
    """

    def __init__(self, prior: Prior, support: Array) -> None:
        self._prior, self._support = prior, support

    def approach(self, image: Array, centre: Array, rho: Step, update: int) -> Array:
        xp = array_namespace(image)
        level = total(image * image) / (total(image) or 1.0) or 1.0
        metric = level / (image + _DIM_SHARE * level)
        gradient, stiffness, taken = self._prior.gradient(image), 0.0, 0
        for _ in range(_STEPS + _MAX_BACKTRACKS):
            damping = stiffness * rho * metric
            trial = image + (centre - image - rho * gradient) / (1 + damping)
            trial = xp.where(self._support & (trial > 0), trial, xp.zeros_like(trial))
            move, trial_gradient = trial - image, self._prior.gradient(trial)
            if not (length := total(metric * move * move)):
                break
            curvature = total((trial_gradient - gradient) * move)
            # For a convex R, this bound on the change of the gradient guarantees descent.
            if curvature <= stiffness * length + total(move * move / rho) / 2:
                image, gradient, taken = trial, trial_gradient, taken + 1
                if taken == _STEPS:
                    break
            stiffness = max(stiffness, 2 * curvature / length)
        return image
