"""TOF-decomp ADMM for any number of classes, with MM subsolvers (Ote et al.; see docs/method.md)."""

import math
from collections.abc import Sequence

from multitof.algorithms.mm_step import Step, mm_step
from multitof.algorithms.prior_block import Block, Prior, block_of, is_smooth
from multitof.algorithms.solver import Solver
from multitof.algorithms.subsets import safe_subsets
from multitof.likelihood.term import DataTerm
from multitof.support.arrays import Array, add_up, norm, total

OUTPUTS = ("x", "z", "mean")


class _ClassBlock:
    def __init__(self, term: DataTerm, steps: int, subsets: int) -> None:
        self.subsets, self.steps = [subset for (subset,) in safe_subsets([term], subsets)], steps
        self.memory: list[Array] = []

    def approach(self, image: Array, centre: Array, rho: Step, update: int) -> Array:
        count = len(self.subsets)
        for _ in range(self.steps):
            # A subset stands in for the whole term at n times its weight, which is n times ρ. All steps take the
            # same one: the last step counts most, so it must not fall on the same few subsets every time.
            image = mm_step(self.subsets[update % count], image, centre, rho * count)
        return image


class ADMM(Solver):
    """Maximise L_0(x) + Σ L_k(z_k) subject to z_k = x, where class 0 is the fastest.

        z_k ← M_k MM steps towards x + μ_k, with the step ρ / w_k
        x   ← M_0 MM steps towards Σ w_k (z_k − μ_k), with the step ρ
        μ_k ← μ_k + x − z_k

    The weights w_k are the slower classes' shares of their sensitivity. Two classes give w = 1, which
    is Algorithm 1 of Ote et al. A prior is one more z block. There must be at least one z.
    The state is [x, z..., μ...].

    `gains` multiply ρ voxel by voxel. They are fixed, so they change the metric and not the optimum.
    """

    rho: float

    def __init__(
        self, terms: Sequence[DataTerm], initial: Array, rho: float, sub_iterations: Sequence[int], *, subsets: int = 1,
        output: str = "x", prior: Prior | None = None, gains: Array | None = None,
    ) -> None:  # fmt: skip
        super().__init__(terms, initial)
        self.rho, self._subsets, self._output = rho, subsets, output
        self._use_gains(gains)
        self._blocks: list[Block] = [
            _ClassBlock(term, steps, subsets) for term, steps in zip(terms, sub_iterations, strict=True)
        ]
        seen = [max(total(term.sensitivity), 1e-6 * total(self.sensitivity)) for term in terms[1:]]
        self._weights = [amount / sum(seen) for amount in seen]
        # A proximal knows nothing of the voxels that are not seen, and would spread the image into them.
        self._seen = None if prior is None or is_smooth(prior) else self.sensitivity > 0
        if prior is not None:
            self._blocks.append(block_of(prior, self.sensitivity > 0))
            self._weights.append(1.0)
        x = self._previous_x = self.state[0]
        self.state = [x] * len(self._blocks) + [self.xp.zeros_like(x)] * len(self._weights)

    def _use_gains(self, gains: Array | None) -> None:
        self._gains, step = gains, "uniform" if gains is None else "local"
        self.choices |= {"step": step, "method": f"ADMM with the {step} step"}

    def memory(self) -> tuple[list[Array], dict[str, float]]:
        images, numbers = super().memory()
        return [*images, *self._blocks[-1].memory, *([] if self._gains is None else [self._gains])], numbers

    def recall(self, images: list[Array], numbers: dict[str, float]) -> None:
        """A run goes on with its own gains, or without any."""
        last, count = self._blocks[-1], len(self.state) + len(self._blocks[-1].memory)
        last.memory = images[len(self.state) : count]
        self._use_gains(images[-1] if len(images) > count else None)
        super().recall(images[: len(self.state)], numbers)

    def _step(self, weight: float = 1.0) -> Step:
        return self.rho / weight if self._gains is None else self._gains * (self.rho / weight)

    def _update(self) -> None:
        for subset in range(self._subsets):
            self._agree(self.iteration * self._subsets + subset)

    def _agree(self, update: int) -> None:
        x, zs, mus = self._unpacked()
        zs = [
            block.approach(z, x + mu, self._step(weight), update)
            for block, z, mu, weight in zip(self._blocks[1:], zs, mus, self._weights, strict=True)
        ]
        centre = self._average([z - mu for z, mu in zip(zs, mus, strict=True)])
        self._previous_x, x = x, self._blocks[0].approach(x, centre, self._step(sum(self._weights)), update)
        x = self._feasible(x)
        self.state = [x, *zs, *(mu + x - z for z, mu in zip(zs, mus, strict=True))]

    def _feasible(self, image: Array) -> Array:
        if self._seen is None:
            return image
        return self.xp.where(self._seen & (image > 0), image, self.xp.zeros_like(image))

    def _unpacked(self) -> tuple[Array, list[Array], list[Array]]:
        count = len(self._blocks)
        return self.state[0], self.state[1:count], self.state[count:]

    def _average(self, images: Sequence[Array]) -> Array:
        scale = 1 / sum(self._weights)
        return add_up(image * (weight * scale) for image, weight in zip(images, self._weights, strict=True))

    def estimate(self, output: str) -> Array:
        """`"x"`, `"z"` (the weighted mean of the z_k) or the `"mean"` of those two."""
        x, zs, _ = self._unpacked()
        if output == "x":
            return x
        return self._feasible(self._average(zs) if output == "z" else (x + self._average(zs)) / 2)

    @property
    def image(self) -> Array:
        return self.estimate(self._output)

    @property
    def residuals(self) -> dict[str, float]:
        x, zs, _ = self._unpacked()
        squares = (weight * norm(x - z) ** 2 for z, weight in zip(zs, self._weights, strict=True))
        dual = norm((x - self._previous_x) / self._step())
        return {"primal_residual": math.sqrt(sum(squares)), "dual_residual": dual}
