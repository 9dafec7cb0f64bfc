"""The multi-kernel likelihood as a CIL function, for CIL's own algorithms."""

import copy
from typing import Any

from cil.optimisation.functions import Function
from numpy.typing import ArrayLike

from multitof.algorithms.prior_block import is_smooth
from multitof.cil.inputs import MODEL_OPTIONS, options_among, read_inputs
from multitof.cil.priors import container_prior
from multitof.errors import InputError, whole_number
from multitof.support.arrays import add_up


class NegativeLogLikelihood(Function):
    """f(x) = Σ_k Σ (ȳ_k − y_k log ȳ_k) + R(x), for x ≥ 0. Its gradient is Σ (ω_k − B_k(x)) + ∇R(x).

    Args:
        data, models, confusion: As for `TOFDecompMLEM`.
        image: For a scan, any image of the kind and grid to work on.
        prior: R, a STIR prior or a differentiable CIL function, with its strength included.
        options: `support`, `psf_fwhm_mm`, `backend`, `device` and `check`, as for `TOFDecompMLEM`.
    """

    def __init__(
        self,
        data: Any,
        models: Any = None,
        image: Any = None,
        *,
        prior: Any = None,
        confusion: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(L=None)
        self._inputs = read_inputs(data, models, image, options_among(MODEL_OPTIONS, options), confusion)
        self._terms, self.findings = self._inputs.problem.terms, self._inputs.findings
        self._prior = None
        if prior is not None:
            if not is_smooth(given := container_prior(prior, self._inputs)):
                raise InputError(
                    f"prior: {type(prior).__name__} has no gradient; give it to TOFDecompADMM, or to ISTA as its g"
                )
            self._prior = given
        self._prior_share = 1.0
        self._whole = True

    def __call__(self, x: Any) -> float:
        image = self._inputs.unwrap(x)
        penalty = 0.0 if self._prior is None else self._prior_share * self._prior(image)
        return penalty - sum(term.log_likelihood(image) for term in self._terms)

    def gradient(self, x: Any, out: Any = None) -> Any:
        image = self._inputs.unwrap(x)
        gradient = add_up(term.sensitivity - term.em_backprojection(image) for term in self._terms)
        if self._prior is not None:
            gradient = gradient + self._prior_share * self._prior.gradient(image)
        if (support := self._inputs.problem.support) is not None:
            gradient = gradient * support
        return self._inputs.wrap(gradient, out)

    def sensitivity(self) -> Any:
        """Σ ω_k as an image, for preconditioners."""
        return self._inputs.wrap(add_up(term.sensitivity for term in self._terms))

    def subsets(self, count: int) -> list["NegativeLogLikelihood"]:
        """`count` functions that sum to this one, for SVRG and SAGA. Each takes an equal share of the prior."""
        if not self._whole:
            raise InputError("a subset cannot be divided again; take more subsets of the whole function")
        parts = []
        for terms in zip(*(term.subsets(whole_number("count", count)) for term in self._terms), strict=True):
            parts.append(part := copy.copy(self))
            part._terms, part._prior_share, part._whole = terms, 1 / count, count == 1
        return parts
