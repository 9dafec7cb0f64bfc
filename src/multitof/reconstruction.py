"""`reconstruct`: from a scan to an image."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache, partial
from inspect import Signature, cleandoc, signature
from pathlib import Path
from typing import Any, cast

import numpy as np

from multitof.algorithms.choice import DEFAULTS, choose_method
from multitof.algorithms.estimates import prior_signature, uniform_image
from multitof.algorithms.foreign_priors import on_arrays
from multitof.algorithms.methods import Method
from multitof.algorithms.plan import Plan, make_plan
from multitof.algorithms.task import Task
from multitof.budget import images_held, storage_for
from multitof.calibration.check import check_quickly
from multitof.calibration.findings import Finding
from multitof.dynamic import run_frames
from multitof.errors import warn
from multitof.forward.build import forward_model
from multitof.forward.image_space import post_filter_of
from multitof.forward.model import ForwardModel
from multitof.io.bids import sidecar_of
from multitof.io.checkpoint import Checkpoint, Fingerprint, read_checkpoint, write_checkpoint
from multitof.io.dicom_series import series_of
from multitof.likelihood.storage import Storage
from multitof.likelihood.term import Problem
from multitof.model.frames import Frame
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan
from multitof.options import Iterations, Options
from multitof.problem import Setup, in_units, with_timing
from multitof.result import Result
from multitof.running import run
from multitof.support.arrays import Array, to_numpy, total
from multitof.support.digest import digest
from multitof.support.memory import require_memory
from multitof.support.threads import on_threads


def _with_options(function: Callable[..., Result]) -> Callable[..., Result]:
    """Spell out its keywords, in its signature and its docstring."""
    own = list(signature(function).parameters.values())[:-1]
    keywords = [item for name, item in signature(Options).parameters.items() if name not in (p.name for p in own)]
    vars(function)["__signature__"] = Signature([*own, *keywords], return_annotation=Result)
    texts = (f"\n    {item.name}: {item.metadata['text']}" for item in fields(Options))
    function.__doc__ = cleandoc(function.__doc__ or "") + "".join(texts)
    return function


@_with_options
def reconstruct(scan: AnyScan, algorithm: str = "admm", iterations: Iterations = "auto", **keywords: Any) -> Result:
    """Reconstruct list-mode or sinogram data with several timing kernels.

    An option that would do nothing is refused by name. Images may also be arrays on the grid, and `frames` a list of
    durations or of (start, end). A `prior` may be your own convex penalty or a function of CIL, with `prior(image)` and
    `prior.gradient(image)`, or for ADMM `prior.proximal(image, tau)`. On a GPU, it and `callback` get CuPy's arrays.
    With `workers`, a script needs a `__main__` guard.

    Args:
        scan: From `load`, `load_sinograms`, `simulate` or `correct`, or built from your own arrays.
    """
    options = Options(algorithm=algorithm, iterations=iterations, **keywords)
    method = choose_method(options)
    scan, frames = in_units(with_timing(scan, options), options)
    model = forward_model(scan, mixed=method.is_mixed, fractions=options.fractions, progress=options.progress)
    setup = Setup.of(options, scan.grid)
    method = replace(method, guide=setup.guide)
    with storage_for(model, setup, images_held(method, model, setup, len(frames))) as storage:
        job = _Job(method, model, setup, storage)
        del model  # The terms hold all that the run needs of a sinogram's bins.
        plan = job.plan(scan)
        result = job.solve_frames(plan, frames) if frames else job.solve(plan)
    if frames or options.units is not None:
        listed = cast(Scan, scan)
        stretches = frames or [Frame(0.0, listed.duration_s or 0.0)]
        result = replace(result, sidecar=sidecar_of(listed, stretches, result.settings))
    return replace(result, series=series_of(scan, result.settings, result.sidecar))


class _Job:
    """A method with its problem, which has been checked."""

    def __init__(self, method: Method, model: ForwardModel, setup: Setup, storage: Storage) -> None:
        self._setup, self._options, self._storage = setup, setup.options, storage
        self._listed, self._exam, self._given = model.listed, model.exam, setup.settings()
        self._task, self._findings = self._checked_task(model)
        self._recorded = self._task.problem.terms if self._options.record else ()
        if self._options.record and not model.are_classes(setup.groups):
            self._recorded = setup.task_of(model, storage, by_class=True).problem.terms
        self._method, self._signature = _with_own_prior(method, self._task.problem)
        if self._signature is not None:
            self._given["prior"] = {"type": type(method.prior).__name__, "signature": self._signature.tolist()}
        self._method.review(self._task.problem)
        self._post_filter = post_filter_of(self._task.problem, self._options.post_filter_fwhm_mm)
        self._saved: Checkpoint | None = None
        self._save: Callable[[Checkpoint], None] | None = None

    def _checked_task(self, model: ForwardModel) -> tuple[Task, tuple[Finding, ...]]:
        """The check runs on the CPU, which has time for it while a GPU is set up."""
        steps = partial(self._setup.task_of, model, self._storage), partial(check_quickly, model, self._setup.grid)
        if not self._options.check:
            return steps[0](), ()
        if self._setup.backend.gpu is None:
            findings = steps[1]()
            return steps[0](), findings
        return cast(tuple[Task, tuple[Finding, ...]], tuple(on_threads(lambda thread: steps[thread](), 2)))

    def plan(self, scan: AnyScan) -> Plan:
        """That of the checkpoint, if the run goes on from one."""
        options, method, path = self._options, self._method, self._options.checkpoint

        @cache  # Hashing reads all the events, and most runs end before their first checkpoint.
        def fingerprint() -> Fingerprint:
            asked = {name: method.settings()[name] for name in method.uses}
            asked |= self._given | {"data": scan, "record": options.record, "groups": self._setup.groups}
            hashes = {name: digest(value) for name, value in asked.items()}
            return hashes if self._signature is None else {**hashes, "prior": self._signature}

        if path is not None and options.resume and Path(path).exists():
            as_given = {"initial": self._setup.start, "prior": options.prior, "support": options.support}
            self._saved = read_checkpoint(path, fingerprint(), as_given)
            plan = Plan.resumed(method, options.iterations, self._saved.iterations, self._saved.numbers)
        else:
            if options.resume:
                warn(f"{path}: there is no checkpoint to resume, so the run starts from the beginning")
            plan = make_plan(method, self._task, options, self._post_filter)
        if path is not None:
            self._save = lambda checkpoint: write_checkpoint(path, fingerprint(), plan.numbers(), checkpoint)
        return plan

    def solve(self, plan: Plan) -> Result:
        solver = plan.method.solver(self._task)
        options, iterates = self._options, None
        if options.save_iterates:
            shape = plan.iterations, *self._setup.grid.shape
            require_memory(4 * math.prod(shape), f"{plan.iterations} iterates on {self._setup.grid}")
            iterates = np.empty(shape, np.float32)
            options = replace(options, callback=partial(self._keep, iterates))
        history = run(solver, plan.iterations, options, self._recorded, self._saved, self._save)
        result = self._result(plan, to_numpy(self._post_filter(solver.image)) if iterates is None else iterates)
        return replace(result, rho=solver.rho, history=history, settings=result.settings | solver.choices)

    def _keep(self, iterates: np.ndarray, iteration: int, image: Array) -> None:
        iterates[iteration - 1] = to_numpy(self._post_filter(image))
        if self._options.callback is not None:
            self._options.callback(iteration, image)

    def solve_frames(self, plan: Plan, frames: tuple[Frame, ...]) -> Result:
        def task_of(part: Scan) -> Task:
            return self._setup.task_of(forward_model(part, mixed=plan.method.is_mixed), self._storage)

        assert self._listed is not None
        whole = self._result(plan, np.empty(0))
        object_voxels = total(self._task.local_estimate.mask) if plan.method.subsets > 1 else 0
        del self._task  # The frames need its memory.
        found = run_frames(self._listed, frames, self._setup, task_of, plan, object_voxels, self._post_filter)
        settings = whole.settings | {"frames": frames, "frame_subsets": found.subsets}
        return replace(whole, image=found.images, missed_events=found.missed_events, frames=frames, settings=settings)

    def _result(self, plan: Plan, image: np.ndarray) -> Result:
        problem, is_tuned = self._task.problem, self._options.self_tune
        idle = plan.method.idle_options(problem)
        used = {name: value for name, value in plan.method.settings().items() if name not in idle}
        chosen = {
            "iterations": "auto" if is_tuned else plan.iterations,
            "method": plan.method.name(problem),
            "stop": None if is_tuned else plan.stop,
            "lesion": None if plan.lesion is None else plan.lesion._asdict(),
            "units": self._options.units,
            "frames": None,
            "save_iterates": self._options.save_iterates,
        }
        return Result(
            image=image,
            grid=self._setup.grid,
            iterations=plan.iterations,
            rho=None,
            fractions=problem.fractions,
            missed_events=problem.missed_events,
            history={},
            settings=dict.fromkeys(DEFAULTS) | used | self._given | chosen,
            findings=self._findings,
            exam=self._exam,
        )


def _with_own_prior(method: Method, problem: Problem) -> tuple[Method, np.ndarray | None]:
    """The method with a user's prior in the solvers' form, and that prior's signature."""
    if isinstance(method.prior, str | None):
        return method, None
    prior = on_arrays(method.prior, problem.grid, uniform_image(problem.terms), problem.on_device)
    return replace(method, prior=prior), prior_signature(prior, problem)
