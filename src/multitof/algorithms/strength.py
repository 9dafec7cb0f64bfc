"""Choose a run's iterations and its prior's strength by held-out counts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from multitof.algorithms.held_out import HELD_SHARE, REFERENCE_UPDATES, hold_out
from multitof.algorithms.methods import Method
from multitof.algorithms.prior_block import is_smooth
from multitof.algorithms.stopping import MAX_ITERATIONS, choose_iterations
from multitof.algorithms.task import Task
from multitof.errors import InputError, warn
from multitof.support.arrays import Array, total
from multitof.support.progress import progress_bar

# The search doubles or halves the strength at most this often.
_MOST_STEPS = 12
# A run has ended when this many updates have won less than this share of all that it has won.
_PATIENCE, _LEAST_PROGRESS = 5, 0.005


def settle(
    method: Method, task: Task, iterations: int | Literal["least-error"], post_filter: Callable[[Array], Array], *,
    max_iterations: int = MAX_ITERATIONS, progress: bool = False,
) -> tuple[Method, int]:  # fmt: skip
    """The method with a number for its prior's strength, and the iterations to run."""
    # A prior with a kink cuts noise off, so the thin trials of `choose_iterations` would not stand for the whole.
    is_stop_open = iterations == "least-error" and method.prior is not None
    if method.prior_strength == "auto" or (is_stop_open and not is_smooth(method.penalty(task))):
        return _search(method, task, iterations, post_filter, max_iterations, progress)
    if iterations == "least-error":
        iterations = choose_iterations(method, task, max_iterations, post_filter, progress)
    return method, iterations


def _search(
    method: Method, task: Task, iterations: int | Literal["least-error"],
    post_filter: Callable[[Array], Array], max_iterations: int, progress: bool,
) -> tuple[Method, int]:  # fmt: skip
    """Run on most of the counts, and take what comes nearest to a reference from the rest."""
    kept, reference = hold_out(task.problem.terms, np.random.default_rng(task.seed))
    if reference is None:
        raise InputError("there are too few counts to hold any out, so give the prior's strength and the iterations")
    part, estimate = task.part(kept, 1 - HELD_SHARE), method.estimate(task)
    target, given = reference.image_after(REFERENCE_UPDATES), method.prior_strength
    first = _first_strength(method, task, target * estimate.mask) if given == "auto" else given or 1.0

    def error_of(image: Array) -> float:
        return total(((post_filter(image) - target) * estimate.mask) ** 2 * reference.sensitivity)

    @cache
    def tried(step: int) -> tuple[float, int]:
        """The error and the iteration at which the run ends."""
        solver = replace(method, prior_strength=first * 2**step).solver(part)
        errors, patience = [error_of(solver.image)], math.ceil(_PATIENCE / method.subsets)
        while solver.iteration < (max_iterations if iterations == "least-error" else iterations):
            solver.step()
            errors.append(error_of(solver.image))
            bar.update()
            lately = min(errors[:-patience], default=math.inf) - min(errors)
            if iterations == "least-error" and lately <= _LEAST_PROGRESS * (errors[0] - min(errors)):
                break
        end = 1 + int(np.argmin(errors[1:])) if iterations == "least-error" else iterations
        return errors[end], end

    with progress_bar("trying the prior", None, progress) as bar:
        if given != "auto":
            return method, tried(0)[1]
        step = _least_step(lambda step: tried(step)[0])
    return replace(method, prior_strength=float(f"{first * 2**step:.3g}")), tried(round(step))[1]


def _first_strength(method: Method, task: Task, image: Array) -> float:
    """That at which the reference costs 1 for each voxel."""
    prior = replace(method, prior_strength=1.0).penalty(task)
    if prior is None or not 0 < (value := prior(image)) < math.inf:
        raise InputError("prior_strength cannot be chosen for a prior whose value is not positive and finite")
    return total(method.estimate(task).mask) / value


def _least_step(error_at: Callable[[int], float]) -> float:
    """Walk downhill in whole steps, and lay a parabola through the last three."""
    step, direction = 0, 1 if error_at(1) < error_at(0) else -1
    while error_at(step + direction) < error_at(step):
        if abs(step := step + direction) == _MOST_STEPS:
            warn("the search for the prior's strength reached its limit; give prior_strength, or more iterations")
            return step
    before, here, after = (error_at(step + side) for side in (-1, 0, 1))
    return step + (before - after) / (2 * (before - 2 * here + after) or 1)
