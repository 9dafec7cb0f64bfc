"""CIL algorithms: thin shells around the core's solvers."""

from dataclasses import replace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

from cil.optimisation.algorithms import Algorithm
from cil.optimisation.utilities.callbacks import Callback
from numpy.typing import ArrayLike

from multitof.algorithms.choice import DEFAULTS, choose_method
from multitof.algorithms.prior_block import Prior
from multitof.algorithms.stopping import MAX_ITERATIONS
from multitof.algorithms.strength import settle
from multitof.algorithms.svrg import SVRG
from multitof.cil.inputs import MODEL_OPTIONS, options_among, read_inputs, view_if_any
from multitof.cil.priors import container_prior, fastest_prior, is_relative_difference
from multitof.errors import InputError, whole_number
from multitof.forward.image_space import post_filter_of


class _MultiKernelAlgorithm(Algorithm):
    """
    Args:
        data: One SIRF sinogram per class, fastest first, or a multitof scan.
        models: For SIRF sinograms, one set-up acquisition model per class: ours or any of SIRF's.
        initial: The start image, in place of one that comes from the data. For a scan, it also sets the grid.
        confusion: `confusion[k][l]` is the probability that an event of class k is in sinogram l.
        update_objective_interval: How often `loss` is recorded, at a forward projection each; 0 for never.
        options: `subsets`, `support`, `psf_fwhm_mm`, `post_filter_fwhm_mm`, `backend`, `device` and `check`, as for
            `multitof.reconstruct`. The support may be PETRIC's `FOV_mask`. The filter is on `solution`, and not on `x`.
    """

    _fixed_options: ClassVar[dict[str, Any]]

    def __init__(
        self,
        data: Any,
        models: Any = None,
        initial: Any = None,
        *,
        confusion: ArrayLike | None = None,
        update_objective_interval: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(update_objective_interval=update_objective_interval)
        chosen = options_among([*DEFAULTS, *MODEL_OPTIONS, "post_filter_fwhm_mm"], options, **self._fixed_options)
        method = choose_method(chosen)
        self._inputs = read_inputs(data, models, initial, chosen, confusion, is_start=True, mixed=method.is_mixed)
        self._task, self.findings = self._inputs.task, self._inputs.findings
        method = replace(method, guide=self._inputs.guide)
        if not isinstance(method.prior, str | None):
            method = replace(method, prior=self._prior_of(method.prior))
        method.review(self._task.problem)
        self._post_filter = post_filter_of(self._task.problem, chosen.post_filter_fwhm_mm)
        if method.prior_strength == "auto":
            method, _ = settle(method, self._task, "least-error", self._post_filter)
        self._method, self._solver = method, method.solver(self._task)
        self._prior = method.penalty(self._task)
        self._shown = self._solver.image
        self.x = self._inputs.wrap(self._shown)
        self.configured = True

    def _prior_of(self, prior: Any) -> Prior:
        return container_prior(prior, self._inputs)

    def update(self) -> None:
        x = view_if_any(self.x)
        current = self._inputs.unwrap(x)
        if (current != self._shown).any():  # A callback has changed x.
            self._solver.state[0] = current
        self._advance()
        self._shown = self._solver.image
        self._inputs.wrap(self._shown, out=x)

    def _advance(self) -> None:
        self._solver.step()

    def update_objective(self) -> None:
        """The negative log-likelihood, plus any prior."""
        image, prior = self._solver.image, self._prior
        log_likelihood = sum(term.log_likelihood(image) for term in self._inputs.problem.terms)
        self.loss.append((0.0 if prior is None else prior(image)) - log_likelihood)

    def get_output(self) -> Any:
        current = self._inputs.unwrap(self.x)
        filtered = self._post_filter(current)
        return self.x if filtered is current else self._inputs.wrap(filtered)


class TOFDecompMLEM(_MultiKernelAlgorithm):
    """MLEM on labelled data: x ← x · Σ B_k(x) / Σ ω_k. With `subsets` it is OSEM."""

    __doc__ += _MultiKernelAlgorithm.__doc__ or ""
    _fixed_options: ClassVar = {"algorithm": "decomp-mlem"}


class TOFMixMLEM(_MultiKernelAlgorithm):
    """MLEM on the sum of the data, under the sum of the models or one `MixedKernelAcquisitionModel`."""

    __doc__ += _MultiKernelAlgorithm.__doc__ or ""
    _fixed_options: ClassVar = {"algorithm": "mix-mlem"}


class TOFDecompADMM(_MultiKernelAlgorithm):
    """Minimise −Σ L_k(x) + R(x) by ADMM with MM subsolvers. For two classes:

        z ← M1 MM steps on the slow class, towards x + μ
        x ← M2 MM steps on the fast class, towards z − μ
        μ ← μ + x − z

    Args:
        data, models, initial: As for `TOFDecompMLEM`.
        rho: As for `multitof.reconstruct`.
        options: Those of `TOFDecompMLEM`. Also `kappa`, `step`, `m1`, `m2`, `sub_iterations`, `output`, `prior`,
            `prior_strength` and `guide`, as for `multitof.reconstruct`. The prior R may be one of STIR, and the guide
            an image of SIRF or CIL.
    """

    _fixed_options: ClassVar = {"algorithm": "admm"}

    def __init__(
        self, data: Any, models: Any = None, initial: Any = None, rho: float | None = None, **options: Any
    ) -> None:
        super().__init__(data, models, initial, rho=rho, **options)

    @property
    def prior_strength(self) -> float | None:
        """The factor on the prior, whether given or chosen."""
        return self._method.settings()["prior_strength"]

    @property
    def rho(self) -> float | None:
        """The step in use, or that which a local one is a multiple of. One class without a prior needs none."""
        return self._solver.rho

    @property
    def residuals(self) -> dict[str, float]:
        """The primal and dual residuals of the last update."""
        return self._solver.residuals


class TOFDecompSVRG(_MultiKernelAlgorithm):
    """Minimise −Σ L_k(x) + R(x) to convergence, by a preconditioned gradient method with variance reduction.

    It suits PETRIC, where the aim is the optimum and not an early stop. As in CIL's own stochastic algorithms, one
    iteration takes one subset.

    Args:
        data, models, initial: As for `TOFDecompMLEM`.
        prior: R, a STIR prior or a differentiable CIL function, with its strength included. STIR's
            `RelativeDifferencePrior` is read once, and computed by faster code.
        prior_kappa: That prior's κ image, if it has one, which the faster code needs.
        update_objective_interval: How often `loss` is recorded, at a forward projection of all the data each.
        options: The others of `TOFDecompMLEM`. It has 24 `subsets` by default, and keeps one image for each.
    """

    _fixed_options: ClassVar = {"algorithm": "svrg"}
    _solver: SVRG

    def __init__(
        self, data: Any, models: Any = None, initial: Any = None, *, prior: Any = None, prior_kappa: Any = None,
        update_objective_interval: int = 0, **options: Any,
    ) -> None:  # fmt: skip
        if prior_kappa is not None and not is_relative_difference(prior):
            raise InputError("leave out prior_kappa: prior is not STIR's RelativeDifferencePrior")
        self._prior_kappa, interval = prior_kappa, update_objective_interval
        super().__init__(data, models, initial, prior=prior, update_objective_interval=interval, **options)

    def _prior_of(self, prior: Any) -> Prior:
        return fastest_prior(prior, self._inputs, self._prior_kappa)

    def _advance(self) -> None:
        self._solver.visit()

    @property
    def passes(self) -> float:
        """The passes through the data so far, each one forward and one back projection."""
        return self._solver.passes


class SelfTunedMLEM(_MultiKernelAlgorithm):
    """The image of `multitof.reconstruct(self_tune=True)`. `run(1)` makes it, and more iterations change nothing.

    Args:
        data, models, confusion, update_objective_interval: As for `TOFDecompMLEM`.
        initial: For a scan, it sets the grid and the kind of container. Its values play no part.
        options: Those of `TOFDecompMLEM` but `subsets`, and `guide`, which may be an image of SIRF or CIL.
    """

    _fixed_options: ClassVar = {"self_tune": True}

    @property
    def choice(self) -> dict[str, Any]:
        """The weights that it found, with the updates and the filters that they belong to."""
        return self._solver.choices.get("self_tuning", {})


class AutoStop(Callback):
    """Stop at the iteration with the least estimated error: `algorithm.run(200, callbacks=[AutoStop()])`.

    On its first call it tries the algorithm on part of the counts, and sets `iterations`.

    Args:
        seed: Picks the counts that it holds out.
        max_iterations: The longest run that it considers.
    """

    def __init__(self, seed: int = 0, max_iterations: int = MAX_ITERATIONS) -> None:
        super().__init__()
        self.seed = whole_number("seed", seed, minimum=0)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.iterations: int | None = None
        self._chosen: WeakKeyDictionary[Algorithm, int] = WeakKeyDictionary()

    def __call__(self, algorithm: Algorithm) -> None:
        if not isinstance(algorithm, TOFDecompADMM | TOFDecompMLEM | TOFMixMLEM):
            raise InputError("AutoStop works with TOFDecompADMM, TOFDecompMLEM and TOFMixMLEM")
        if algorithm not in self._chosen:
            task = replace(algorithm._task, seed=self.seed, whole=algorithm._task)
            _, self._chosen[algorithm] = settle(
                algorithm._method, task, "least-error", algorithm._post_filter, max_iterations=self.max_iterations
            )
        self.iterations = self._chosen[algorithm]
        if algorithm._solver.iteration >= self.iterations:
            raise StopIteration
