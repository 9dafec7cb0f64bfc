"""STIR's priors and CIL's functions, as the solvers' priors."""

from typing import Any

import numpy as np

from multitof.algorithms.prior_block import Prior
from multitof.algorithms.priors import RelativeDifferencePrior
from multitof.cil.inputs import Inputs
from multitof.errors import InputError, naming, warn
from multitof.support.arrays import Array, norm

_SAME_GRADIENT = 1e-4


class ContainerPrior:
    """A STIR prior or a CIL function, seen as a function of arrays."""

    def __init__(self, prior: Any, inputs: Inputs) -> None:
        if not (callable(prior) and hasattr(prior, "gradient")):
            raise InputError("prior must be a STIR prior or a differentiable CIL function")
        if hasattr(prior, "get_penalisation_factor"):
            prior.set_up(inputs.template)
        self._prior, self._inputs = prior, inputs
        # Making a SIRF image takes longer than a small gradient does.
        self._image, self._gradient = inputs.template.copy(), inputs.template.copy()

    def __call__(self, image: Array) -> float:
        return float(self._prior(self._inputs.wrap(image, self._image)))

    def gradient(self, image: Array) -> Array:
        result = self._prior.gradient(self._inputs.wrap(image, self._image), out=self._gradient)
        return self._inputs.unwrap(self._gradient if result is None else result)


def is_relative_difference(prior: Any) -> bool:
    return type(prior).__name__ == "RelativeDifferencePrior" and hasattr(prior, "get_epsilon")


def fastest_prior(prior: Any, inputs: Inputs, kappa: Any) -> Prior:
    """Our own relative difference prior in place of STIR's slower one, if a trial shows that the two agree.

    `kappa` cannot be read from the prior: SIRF 3.10's `get_kappa` crashes.
    """
    given, grid = ContainerPrior(prior, inputs), inputs.problem.grid
    if not is_relative_difference(prior):
        return given
    strength, epsilon, gamma = prior.get_penalisation_factor(), prior.get_epsilon(), prior.get_gamma()
    if min(strength, epsilon, gamma) <= 0:
        return given
    with naming("prior_kappa"):
        weights = None if kappa is None else inputs.unwrap(kappa)
    own = RelativeDifferencePrior(grid, strength, epsilon=epsilon, gamma=gamma, kappa=weights)
    trial = inputs.problem.on_device(10 * epsilon * np.random.default_rng(0).random(grid.shape, np.float32))
    theirs = given.gradient(trial)
    if norm(own.gradient(trial) - theirs) <= _SAME_GRADIENT * norm(theirs):
        return own
    if kappa is not None:
        warn("the prior's gradient is not what prior_kappa gives, so STIR computes it; is that the prior's own kappa?")
    return given
