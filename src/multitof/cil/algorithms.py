"""CIL algorithms: thin shells around the core's solvers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from cil.optimisation.algorithms import Algorithm
from cil.optimisation.utilities.callbacks import Callback
from numpy.typing import ArrayLike

from multitof.algorithms.estimates import checked_start, sketch
from multitof.algorithms.method import Method
from multitof.algorithms.stopping import MAX_ITERATIONS, choose_iterations
from multitof.cil.inputs import ContainerPrior, read_inputs
from multitof.errors import InputError, non_negative, whole_number
from multitof.geometry.resample import gaussian_filter
from multitof.support.arrays import to_numpy


class _MultiKernelAlgorithm(Algorithm):
    """
    Args:
        data: One SIRF sinogram per class, fastest first, or a multitof scan.
        models: For SIRF sinograms, one set-up acquisition model per class: ours or any of SIRF's.
        initial: The start image; uniform by default. For a scan, it also sets the grid.
        subsets: Ordered subsets. One iteration goes through all of them.
        psf_fwhm_mm: A Gaussian resolution model, in image space.
        post_filter_fwhm_mm: A Gaussian filter on `solution`; `x` stays unfiltered.
        confusion: `confusion[k][l]` is the probability that an event of class k is in sinogram l.
        backend, device, check: As for `multitof.reconstruct`.
        update_objective_interval: How often `loss` is recorded, at a forward projection each; 0 for never.
    """

    _algorithm: str

    def __init__(
        self,
        data: Any,
        models: Any = None,
        initial: Any = None,
        *,
        subsets: int = 1,
        psf_fwhm_mm: float = 0.0,
        post_filter_fwhm_mm: float = 0.0,
        confusion: ArrayLike | None = None,
        backend: str | None = None,
        device: str = "cpu",
        check: bool = True,
        update_objective_interval: int = 1,
    ) -> None:
        super().__init__(update_objective_interval=update_objective_interval)
        method = Method(algorithm=self._algorithm, subsets=subsets, **getattr(self, "_admm_settings", {}))
        self._inputs = inputs = read_inputs(
            data, models, initial, mixed=method.is_mixed, psf_fwhm_mm=psf_fwhm_mm, confusion=confusion,
            backend=backend, device=device, check=check,
        )  # fmt: skip
        problem, self.findings = inputs.problem, inputs.findings
        self._start = sketch(problem).start if initial is None else inputs.unwrap(initial)
        checked_start(to_numpy(self._start), problem.grid)
        if method.prior is not None:
            method = replace(method, prior=ContainerPrior(method.prior, inputs))
        self._method = method.fitted_to(problem)
        self._post_filter = gaussian_filter(problem.grid, non_negative("post_filter_fwhm_mm", post_filter_fwhm_mm))
        self._solver = self._method.solver(problem.terms, self._start)
        self._shown = self._solver.image
        self.x = inputs.wrap(self._shown)
        self.configured = True

    def update(self) -> None:
        current = self._inputs.unwrap(self.x)
        if (current != self._shown).any():  # A callback has changed x.
            self._solver.state[0] = current
        self._solver.step()
        self._shown = self._solver.image
        self._inputs.wrap(self._shown, out=self.x)

    def update_objective(self) -> None:
        """The negative log-likelihood, plus any prior."""
        image, prior = self._solver.image, self._method.prior
        log_likelihood = sum(term.log_likelihood(image) for term in self._inputs.problem.terms)
        self.loss.append((0.0 if prior is None else prior(image)) - log_likelihood)

    def get_output(self) -> Any:
        current = self._inputs.unwrap(self.x)
        filtered = self._post_filter(current)
        return self.x if filtered is current else self._inputs.wrap(filtered)


class TOFDecompMLEM(_MultiKernelAlgorithm):
    """MLEM on labelled data: x ← x · Σ B_k(x) / Σ ω_k. With `subsets` it is OSEM."""

    __doc__ += _MultiKernelAlgorithm.__doc__ or ""
    _algorithm = "decomp-mlem"


class TOFMixMLEM(_MultiKernelAlgorithm):
    """MLEM on the sum of the data, under the sum of the models or one `MixedKernelAcquisitionModel`."""

    __doc__ += _MultiKernelAlgorithm.__doc__ or ""
    _algorithm = "mix-mlem"


class TOFDecompADMM(_MultiKernelAlgorithm):
    """Minimise −Σ L_k(x) + R(x) by ADMM with MM subsolvers. For two classes:

        z ← M1 MM steps on the slow class, towards x + μ
        x ← M2 MM steps on the fast class, towards z − μ
        μ ← μ + x − z

    Args:
        rho, kappa, m1, m2, sub_iterations, output: As for `multitof.reconstruct`.
        prior: R, a STIR prior or a differentiable CIL function, with its strength included.
        options: Those of `TOFDecompMLEM`.
    """

    _algorithm = "admm"

    def __init__(
        self,
        data: Any,
        models: Any = None,
        initial: Any = None,
        rho: float | None = None,
        *,
        kappa: float = 1.0,
        m1: int = 2,
        m2: int = 1,
        sub_iterations: Sequence[int] | None = None,
        output: str = "x",
        prior: Any = None,
        **options: Any,
    ) -> None:
        self._admm_settings = {
            "rho": rho, "kappa": kappa, "m1": m1, "m2": m2, "sub_iterations": sub_iterations, "output": output,
            "prior": prior,
        }  # fmt: skip
        super().__init__(data, models, initial, **options)

    @property
    def rho(self) -> float | None:
        """The step in use. One class without a prior needs none."""
        return self._method.rho

    @property
    def residuals(self) -> dict[str, float]:
        """The primal and dual residuals of the last update."""
        return self._solver.residuals


class AutoStop(Callback):
    """Stop at the iteration with the least estimated error: `algorithm.run(200, callbacks=[AutoStop()])`.

    On its first call it tries the algorithm on part of the counts, and sets `iterations`.
    """

    def __init__(self, seed: int = 0, max_iterations: int = MAX_ITERATIONS) -> None:
        super().__init__()
        self.seed = whole_number("seed", seed, minimum=0)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.iterations: int | None = None
        self._chosen: WeakKeyDictionary[Algorithm, int] = WeakKeyDictionary()

    def __call__(self, algorithm: Algorithm) -> None:
        if not isinstance(algorithm, _MultiKernelAlgorithm):
            raise InputError("AutoStop works with TOFDecompADMM, TOFDecompMLEM and TOFMixMLEM")
        if algorithm not in self._chosen:
            self._chosen[algorithm] = choose_iterations(
                algorithm._inputs.problem, algorithm._method, algorithm._start, post_filter=algorithm._post_filter,
                max_iterations=self.max_iterations, seed=self.seed,
            )  # fmt: skip
        self.iterations = self._chosen[algorithm]
        if algorithm._solver.iteration >= self.iterations:
            raise StopIteration
