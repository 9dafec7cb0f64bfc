"""Choose the iteration with the least error, without the true image.

The error is the squared distance to a reference from held-out counts.
Two trial runs on further samples part that error into bias and noise, and only the noise falls with the counts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from multitof.algorithms.held_out import hold_out
from multitof.algorithms.methods import Method
from multitof.algorithms.task import Task
from multitof.errors import warn
from multitof.likelihood.term import split_terms
from multitof.support.arrays import Array, total
from multitof.support.progress import progress_bar

MAX_ITERATIONS = 200
# With too few counts, the reference is biased towards a smooth image, and the run stops early.
_HELD_OUT_COUNTS, _HELD_OUT_PER_VOXEL, _LEAST_SHARE, _GREATEST_SHARE = 1_000_000, 10, 0.1, 0.3
_TRIAL_OVER_HELD_OUT = 1.5
# The reference stays this many times as far on as the trials, within these numbers of updates.
_REFERENCE_LEAD, _REFERENCE_UPDATES, _REFERENCE_SUBSETS = 4, (40, 160), 4
_PATIENCE = 3
_LATENESS = 1.1


def choose_iterations(method: Method, task: Task, max_iterations: int = MAX_ITERATIONS, **options: Any) -> int:
    """The number of iterations to run on all the counts. The arguments are those of `estimate_errors`."""
    errors = estimate_errors(method, task, max_iterations, **options)
    if np.argmin(errors) == len(errors) - 1 > 0:
        warn(f"the estimated error was still falling at the limit of {len(errors)} iterations")
    return best_iteration(errors, max_iterations)


def best_iteration(errors: list[float], max_iterations: int) -> int:
    """The reference's slight smoothness makes long runs stop early, where going on costs little."""
    return min(max_iterations, int(_LATENESS * (1 + int(np.argmin(errors)))))


def estimate_errors(
    method: Method, task: Task, max_iterations: int = MAX_ITERATIONS, *,
    post_filter: Callable[[Array], Array] | None = None, seed: int = 0, progress: bool = False,
) -> list[float]:  # fmt: skip
    """The squared error of each iteration plus a constant, up to just past the least."""
    problem = task.problem
    counts = sum(term.total_counts for term in problem.terms)
    estimate = method.estimate(task)
    inside = estimate.mask
    ample_share = max(_HELD_OUT_COUNTS, _HELD_OUT_PER_VOXEL * total(inside)) / max(counts, 1)
    share = float(np.clip(ample_share, _LEAST_SHARE, _GREATEST_SHARE))
    trial_share = min((1 - share) / 2, max(_LEAST_SHARE, _TRIAL_OVER_HELD_OUT * method.subsets * ample_share))
    rng, used_share = np.random.default_rng(seed), share + 2 * trial_share
    used = (term if np.isclose(used_share, 1) else term.split(used_share, rng)[1] for term in problem.terms)
    errors: list[float] = []
    with progress_bar("choosing when to stop", None, progress) as bar:
        subsets = _REFERENCE_SUBSETS if share < _GREATEST_SHARE else 1  # Ample counts allow them.
        kept, reference = hold_out(used, share / used_share, rng, subsets, by_halving=True)
        if reference is None:
            warn("there are too few counts to hold any out, so the run stops after one iteration")
            return [0.0]
        trials = [method.solver(task.part(terms, trial_share)) for terms in split_terms(kept, 0.5, rng)]
        del kept

        def error_against(target: Array) -> float:
            images = (trial.image if post_filter is None else post_filter(trial.image) for trial in trials)
            return _error(trial_share, *((x - target) * inside / estimate.activity for x in images))

        target, offset = reference.image_after(_REFERENCE_UPDATES[0]), 0.0
        for iteration in range(1, max_iterations + 1):
            sharper = reference.image_after(min(_REFERENCE_LEAD * len(errors) * method.subsets, _REFERENCE_UPDATES[1]))
            if sharper is not target:  # Its constant is another, so the errors go on from the last.
                target, offset = sharper, errors[-1] - error_against(sharper)
            for trial in trials:
                trial.step()
            errors.append(error_against(target) + offset)
            if (iteration - 1 - np.argmin(errors)) * method.subsets >= _PATIENCE:
                break
            bar.update()
    return errors


def _error(trial_share: float, one: Array, other: Array) -> float:
    """The bias² that two trials' deviations share, plus their noise as it would be with all the counts."""
    return total(one * other) + trial_share * total((one - other) ** 2) / 2
