"""Choose the iteration with the least error, without the true image.

Some counts are held out and reconstructed on their own. That image is noisy, but independent of the
rest and nearly unbiased, so the squared distance to it is the true squared error plus a constant.
"""

from collections.abc import Callable

import numpy as np

from multitof.algorithms.estimates import sketch, uniform_image
from multitof.algorithms.method import Method
from multitof.algorithms.mlem import MLEM
from multitof.arrays import Array, norm
from multitof.errors import warn
from multitof.likelihood.term import Problem
from multitof.progress import progress_bar

MAX_ITERATIONS = 200
_HELD_OUT_SHARE = 0.1
_REFERENCE_ITERATIONS = 40
_PATIENCE = 4


def choose_iterations(
    problem: Problem,
    method: Method,
    initial: Array,
    *,
    post_filter: Callable[[Array], Array] | None = None,
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
    progress: bool = False,
) -> int:
    """The number of iterations to run on all the counts. `method` must be fitted to `problem`."""
    rng = np.random.default_rng(seed)
    kept, held = zip(*(term.split(_HELD_OUT_SHARE, rng) for term in problem.terms), strict=True)
    if not any(term.total_counts for term in held):
        warn("there are too few counts to hold any out, so the run stops after one iteration")
        return 1
    inside = sketch(problem).mask
    reference = MLEM(held, uniform_image(held))
    trial = method.solver(kept, initial, 1 - _HELD_OUT_SHARE)
    distances: list[float] = []
    with progress_bar("choosing when to stop", None, progress) as bar:
        for _ in range(_REFERENCE_ITERATIONS):
            reference.step()
            bar.update()
        for iteration in range(1, max_iterations + 1):
            trial.step()
            image = trial.image if post_filter is None else post_filter(trial.image)
            distances.append(norm((image - reference.image) * inside))
            best = 1 + int(np.argmin(distances))
            if (iteration - best) * method.subsets >= _PATIENCE:
                return best
            bar.update()
    if best == max_iterations:
        warn(f"the estimated error was still falling at the limit of {max_iterations} iterations")
    return best
