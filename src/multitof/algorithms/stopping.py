"""Choose the iteration with the least error, without the true image.

The error is the squared distance to a reference from held-out counts.
Two trial runs on further samples part that error into bias and noise, and only the noise falls with the counts.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from multitof.algorithms.held_out import hold_out
from multitof.algorithms.methods import Method
from multitof.algorithms.task import Task
from multitof.errors import warn
from multitof.likelihood.term import split_terms
from multitof.support.arrays import Array, norm, total
from multitof.support.progress import progress_bar

MAX_ITERATIONS = 200
# With too few counts, the reference is biased towards a smooth image, and the run stops early.
_HELD_OUT_COUNTS, _HELD_OUT_PER_VOXEL, _LEAST_SHARE, _GREATEST_SHARE = 1_000_000, 10, 0.1, 0.3
_TRIAL_OVER_HELD_OUT = 1.5
# The reference stays this many times as far on as the trials, within these numbers of updates.
_REFERENCE_LEAD, _REFERENCE_UPDATES, _REFERENCE_SUBSETS = 4, (40, 160), 4
_SETTLED_OVER_NOISE = 0.002
# Of the sensitivity, as a voxel's weight. Under 0 the end planes stop MLEM too soon, and under 1 the middle too late.
_WEIGHT_POWER = 0.5

Filter = Callable[[Array], Array]


class Step(NamedTuple):
    """What one more iteration does.

    Attributes:
        rise, doubt: The change of the estimated squared error, and its standard error.
        length, noise: How far it moves the image, and the image's noise, as norms.
    """

    rise: float
    doubt: float
    length: float
    noise: float

    @property
    def is_worth_taking(self) -> bool:
        """The few voxels of a point cannot show a gain, so the run goes on until there is a clear loss."""
        return self.rise <= self.doubt and self.length > _SETTLED_OVER_NOISE * self.noise


def choose_iterations(
    method: Method, task: Task, max_iterations: int = MAX_ITERATIONS, post_filter: Filter = lambda image: image,
    progress: bool = False,
) -> int:  # fmt: skip
    """The number of iterations to run on all the counts."""
    iterations = 1
    with progress_bar("choosing when to stop", None, progress) as bar:
        for step in islice(trial_steps(method, task, post_filter), max_iterations - 1):
            if not step.is_worth_taking:
                return iterations
            iterations += 1
            bar.update()
    if iterations > 1 and step.rise < -step.doubt:
        warn(f"the estimated error was still falling at the limit of {iterations} iterations")
    return iterations


def trial_steps(method: Method, task: Task, post_filter: Filter) -> Iterator[Step]:
    """From the first iteration to the second, and so on. Errors are within the object, in units of its mean."""
    problem, estimate = task.problem, method.estimate(task)
    counts = sum(term.total_counts for term in problem.terms)
    ample_share = max(_HELD_OUT_COUNTS, _HELD_OUT_PER_VOXEL * total(estimate.mask)) / max(counts, 1)
    share = float(np.clip(ample_share, _LEAST_SHARE, _GREATEST_SHARE))
    trial_share = min((1 - share) / 2, max(_LEAST_SHARE, _TRIAL_OVER_HELD_OUT * method.subsets * ample_share))
    rng, used_share = np.random.default_rng(task.seed), share + 2 * trial_share
    used = (term if np.isclose(used_share, 1) else term.split(used_share, rng)[1] for term in problem.terms)
    subsets = _REFERENCE_SUBSETS if share < _GREATEST_SHARE else 1  # Ample counts allow them.
    kept, reference = hold_out(used, rng, subsets, share / used_share)
    if reference is None:
        warn("there are too few counts to hold any out, so the run stops after one iteration")
        return
    trials = [method.solver(task.part(terms, trial_share)) for terms in split_terms(kept, 0.5, rng)]
    del kept
    scale = estimate.mask / estimate.activity
    if method.stops_by_sensitivity:
        scale = scale * (reference.sensitivity / estimate.sensitivity) ** (_WEIGHT_POWER / 2)

    def next_images() -> list[Array]:
        for trial in trials:
            trial.step()
        return [post_filter(trial.image) * scale for trial in trials]

    images = next_images()
    while True:
        updates = np.clip(_REFERENCE_LEAD * trials[0].iteration * method.subsets, *_REFERENCE_UPDATES)
        before, images = images, next_images()
        yield _step(before, images, reference.image_after(int(updates)) * scale, trial_share)


def _step(before: Sequence[Array], after: Sequence[Array], target: Array, trial_share: float) -> Step:
    """The bias² is what the two trials' errors share. Their difference gives the noise with all the counts."""

    def bias(one: Array, other: Array) -> Array:
        return (one - target) * (other - target)

    def noise(one: Array, other: Array) -> Array:
        return trial_share / 2 * (one - other) ** 2

    # The sums come first, so that few images are held at once.
    length, noise_after = norm(after[0] - before[0]), total(noise(*after)) ** 0.5
    shared_move = total((after[0] - before[0]) * (after[1] - before[1]))
    rises, noise_rises = bias(*after) - bias(*before), noise(*after) - noise(*before)
    # A move that both trials make is towards the truth, so the bias² falls by at least its square. The reference's
    # noise could hide that, in the few voxels of a point.
    rise = min(total(rises), -shared_move) + total(noise_rises)
    rises += noise_rises
    return Step(rise, norm(rises), length, noise_after)
