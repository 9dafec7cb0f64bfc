"""Settle what a user left open of a run: its iterations, its subsets and its prior's strength."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

from multitof.algorithms.lesion_probe import CONVERGED_UPDATES, LesionProbe
from multitof.algorithms.methods import Method
from multitof.algorithms.strength import settle
from multitof.algorithms.subsets import bearable_subsets
from multitof.algorithms.task import Task
from multitof.options import Iterations, Options
from multitof.support.arrays import Array, total

WANTED_CONTRAST = 0.8
# Each lesion's activity over that around it.
_COLD, _HOT = 0.0, 4.0
# With fewer iterations, the last subsets leave their own noise in the image.
_LEAST_ITERATIONS, MOST_SUBSETS = 3, 12
_VIEWS_PER_SUBSET = 8
# A point or a line is scanned for its width, which has nearly settled by then.
_THIN_SOURCE_UPDATES = 30


class ExpectedLesion(NamedTuple):
    """The shares of their converged contrast that a cold lesion and one of 4:1 can expect."""

    diameter_mm: float
    cold_contrast: float
    hot_contrast: float


class Plan(NamedTuple):
    """`stop` names the rule that gave the iterations."""

    method: Method
    iterations: int
    stop: Literal["given", "least-error", "lesions"]
    lesion: ExpectedLesion | None = None

    def numbers(self) -> dict[str, float]:
        """For a checkpoint."""
        numbers = {} if self.lesion is None else self.lesion._asdict()
        if self.stop == "lesions":
            numbers["subsets"] = self.method.subsets
        if self.method.prior_strength is not None:
            numbers["prior_strength"] = float(self.method.prior_strength)
        return numbers

    @classmethod
    def resumed(cls, method: Method, asked: Iterations, iterations: int, numbers: Mapping[str, float]) -> "Plan":
        if method.prior_strength == "auto":
            method = replace(method, prior_strength=numbers["prior_strength"])
        if "subsets" not in numbers:
            return cls(method, iterations, "given" if isinstance(asked, int) else "least-error")
        expected = [numbers[name] for name in ExpectedLesion._fields if name in numbers]
        lesion = ExpectedLesion(*expected) if expected else None
        return cls(replace(method, subsets=int(numbers["subsets"])), iterations, "lesions", lesion)


def follows_lesions(method: Method, iterations: Iterations) -> bool:
    """A prior decides for itself what a lesion keeps, so `"auto"` is the held-out rule there."""
    return iterations == "auto" and not method.has_prior


def are_subsets_open(method: Method, options: Options) -> bool:
    return options.subsets is None and method.chooses_subsets and follows_lesions(method, options.iterations)


def make_plan(method: Method, task: Task, options: Options, post_filter: Callable[[Array], Array]) -> Plan:
    iterations, progress = 1 if options.self_tune else options.iterations, options.progress
    if follows_lesions(method, iterations):
        return _for_lesions(method, task, are_subsets_open(method, options), options.post_filter_fwhm_mm)
    if isinstance(iterations, int):
        return Plan(*settle(method, task, iterations, post_filter, progress=progress), "given")
    return Plan(*settle(method, task, "least-error", post_filter, progress=progress), "least-error")


def _for_lesions(method: Method, task: Task, may_choose_subsets: bool, post_filter_fwhm_mm: float) -> Plan:
    """The method itself runs on the probe's cell. Without noise, an update of a subset is as good as one of all."""
    probe = LesionProbe(task)
    lesions = [lesion for level in (_COLD, _HOT) if (lesion := probe.lesion(level)) is not None]
    if len(lesions) < 2:
        return _in_subsets(method, task, math.ceil(_THIN_SOURCE_UPDATES / method.subsets), may_choose_subsets)
    solvers = [method.solver(Task(lesion.problem)) for lesion in lesions]

    def contrasts_after(iterations: int, fwhm_mm: float = 0.0) -> list[float]:
        for solver in solvers:
            while solver.iteration < iterations:
                solver.step()
        return [lesion.contrast_of(solver.image, fwhm_mm) for lesion, solver in zip(lesions, solvers, strict=True)]

    needed = 1
    while min(contrasts_after(needed)) < WANTED_CONTRAST and needed * method.subsets < CONVERGED_UPDATES:
        needed += 1
    plan = _in_subsets(method, task, needed, may_choose_subsets)
    cold, hot = contrasts_after(plan.iterations * plan.method.subsets // method.subsets, post_filter_fwhm_mm)
    return plan._replace(lesion=ExpectedLesion(round(probe.diameter_mm, 1), round(cold, 2), round(hot, 2)))


def _in_subsets(method: Method, task: Task, iterations: int, may_choose_subsets: bool) -> Plan:
    """With at least as many updates as these iterations make."""
    if not may_choose_subsets:
        return Plan(method, iterations, "lesions")
    fewer = max(math.ceil(iterations / _most_subsets(task)), min(_LEAST_ITERATIONS, iterations))
    return Plan(replace(method, subsets=math.ceil(iterations / fewer)), fewer, "lesions")


def _most_subsets(task: Task) -> int:
    most = min(MOST_SUBSETS, bearable_subsets(task.problem.terms, total(task.local_estimate.mask)))
    views = task.problem.views
    return most if views is None else max(1, min(most, views // _VIEWS_PER_SUBSET))
