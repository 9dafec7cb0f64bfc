"""`reconstruct`: from a scan to an image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from multitof.algorithms.choice import DEFAULTS, choose_method
from multitof.algorithms.estimates import checked_start, prior_signature, uniform_image
from multitof.algorithms.foreign_priors import on_arrays
from multitof.algorithms.methods import Method, PenalisedMethod, turn_down
from multitof.algorithms.plan import MOST_SUBSETS, Iterations, Plan, follows_lesions, make_plan
from multitof.algorithms.task import Task
from multitof.budget import check_placement, keeper_for
from multitof.calibration.check import check_quickly
from multitof.calibration.findings import Finding
from multitof.corrections.absolute import require_corrections
from multitof.dynamic import run_frames
from multitof.errors import InputError, non_negative, warn, whole_number
from multitof.forward.build import forward_model
from multitof.forward.image_space import in_image_space, post_filter_of, support_mask
from multitof.forward.model import ForwardModel
from multitof.geometry.axes import HEAD_FIRST_SUPINE
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.io.bids import merged_sidecar, sidecar_of, write_sidecar
from multitof.io.checkpoint import Checkpoint, Fingerprint, read_checkpoint, write_checkpoint
from multitof.io.guide import GuideSource, guide_for
from multitof.io.images import image_suffix, save_image
from multitof.io.nifti import write_nifti
from multitof.likelihood.term import Problem
from multitof.model.frames import Frame, Frames, calibration_in, check_units, frames_of
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan
from multitof.projectors.backend import Backend
from multitof.running import run
from multitof.support.arrays import Array, to_numpy, total
from multitof.support.atomic import PathLike
from multitof.support.digest import digest
from multitof.support.memory import Memory
from multitof.support.threads import on_threads


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A reconstruction.

    Attributes:
        image, grid: The values, as (z, y, x), and their voxels.
        iterations, rho, fractions: As used, whether given or chosen from the data. Only ADMM has a ρ.
        missed_events: Counts that cannot have come from the image, and were left out.
        history: With `record`, one row per iteration: `"log_likelihood"`, with a column for each class
            that takes part, and for ADMM `"primal_residual"` and `"dual_residual"`.
        settings: All that decided the image, in plain values. Those that are keywords of `reconstruct` give it again,
            and are None where they played no part. `"method"` names what ran, `"stop"` the rule for its iterations, and
            `"lesion"` the contrast that `"auto"` expects.
        findings: Where the automatic check found that the model does not fit the data.
        exam: The sinograms' header keys that describe the scan.
        frames: With frames, each one's start and end in s. The image is then (frame, z, y, x).
        sidecar: With frames or units, the keys of PET-BIDS that the scan and the settings give.
    """

    image: np.ndarray
    grid: ImageGrid
    iterations: int
    rho: float | None
    fractions: tuple[float, ...]
    missed_events: int
    history: dict[str, np.ndarray]
    settings: dict[str, Any]
    findings: tuple[Finding, ...] = ()
    exam: tuple[tuple[str, str], ...] = ()
    frames: tuple[tuple[float, float], ...] = ()
    sidecar: dict[str, Any] | None = None

    def save(self, path: PathLike) -> None:
        """Write the image. For NIfTI, any `sidecar` goes beside it, as `NAME.json`. Keys that you added there stay.

        Args:
            path: Its suffix picks NIfTI (.nii, .nii.gz) or STIR Interfile (.hv). Frames need NIfTI.
        """
        keys = merged_sidecar(path, self.sidecar)
        if self.frames:
            require_nifti(path)
            write_nifti(path, self.image, self.grid, self.frames)
        else:
            save_image(path, Image(self.image, self.grid, self.exam))
        if keys is not None:
            write_sidecar(path, keys)


def require_nifti(path: PathLike) -> None:
    if image_suffix(path) == ".hv":
        raise InputError(f"{path}: frames are written as one 4-D NIfTI image, so the name must end in .nii or .nii.gz")


def summary(result: Result) -> dict[str, Any]:
    """All of a result but its image, for the settings file."""
    fields = {name: value for name, value in vars(result).items() if name not in ("image", "grid", "sidecar")}
    return fields | {"findings": [vars(finding) for finding in result.findings]}


def reconstruct(
    scan: AnyScan, algorithm: str = "admm", iterations: Iterations = "auto", *, self_tune: bool = False,
    subsets: int | None = None, rho: float | None = None, kappa: float | None = None,
    step: str | None = None, m1: int = 2, m2: int = 1,
    sub_iterations: Sequence[int] | None = None, output: str = "x", fractions: Sequence[float] | None = None,
    grid: ImageGrid | None = None, initial: Image | ArrayLike | None = None, support: Image | ArrayLike | None = None,
    psf_fwhm_mm: float = 0.0, post_filter_fwhm_mm: float = 0.0, prior: Any = None,
    prior_strength: float | Literal["auto"] | None = None, rdp_strength: float = 0.0, guide: GuideSource | None = None,
    attenuation_weighting: bool = False, seed: int = 0, record: bool = False,
    callback: Callable[[int, Array], None] | None = None, checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60.0, resume: bool = False, backend: str | None = None, device: str = "cpu",
    units: str | None = None, frames: Frames | None = None, memory: Memory = None, workers: int | None = None,
    scheduler: str | None = None, check: bool = True, progress: bool = False,
) -> Result:  # fmt: skip
    """Reconstruct list-mode or sinogram data with several timing kernels.

    Args:
        scan: From `load`, `load_sinograms`, `simulate` or `correct`, or built from your own arrays.
        algorithm: `"admm"`, `"admm-sym"` (M1 = 1), `"decomp-mlem"`, `"mix-mlem"` or `"svrg"`. An option that it
            does not use is refused by name: with a warning if release 0.2 ran with it, else with `InputError`.
        iterations: A count; `"auto"`, for as many as small lesions need for their contrast; or `"least-error"`, for
            the least error against held-out counts, which comes much sooner. With a prior, `"auto"` means that too.
        self_tune: In place of one iterate, return the combination of filtered MLEM iterates that best predicts
            held-out counts. They are decomp MLEM's, unless `algorithm` is `"mix-mlem"`. It counts as one iteration,
            and takes only the grid from `initial`.
        subsets: Ordered subsets. An iteration goes through all of them. By default there is 1, or 24 for SVRG, but
            ADMM with `"auto"` iterations takes as many as are safe.
        step: ADMM's is `"local"` by default: longer where the object is hot. `"uniform"` is the paper's algorithm.
        rho: A uniform step, in absolute units. By default it comes from the data through `kappa`.
        kappa: The step's length, local or uniform, as ρ · mean(sensitivity) / mean(image) in the object. 1 by default.
        m1, m2: MM steps per ADMM update on each slower class, and on the fastest.
        sub_iterations: MM steps for each class, fastest first, in place of `m1` and `m2`.
        output: ADMM's `"x"`, `"z"` or their `"mean"`.
        fractions: In place of the scan's own, or of the estimate from the counts.
        grid: In place of the scan's own.
        initial: The start image, in place of one that comes from the data. An `Image` also sets the grid.
        support: A mask on the grid. The image is 0 where the mask is 0.
        psf_fwhm_mm: A Gaussian resolution model, in image space.
        post_filter_fwhm_mm: A Gaussian filter on the result.
        prior: For ADMM and SVRG: `"rdp"` for relative differences, or a convex penalty with `prior(image)` and
            `prior.gradient(image)`. For ADMM also `"tv"` for total variation, or a penalty with
            `prior.proximal(image, tau)`. A function of CIL will do.
        prior_strength: A factor on the prior, or `"auto"` to leave it to held-out counts. By default it is `"auto"`
            for the built-in priors, and 1 for yours.
        rdp_strength: Short for `prior="rdp"` with this strength, which is on STIR's scale.
        guide: An MR or CT image of the object, for `self_tune` or `prior="tv"`. It is an `Image` or the path of a
            NIfTI file or a DICOM folder, on any grid, or an array on the image's.
        attenuation_weighting: The paper's estimator: no attenuation in the sensitivity, and weights 1/A.
        seed: Picks the counts that `"least-error"`, a prior's search and `self_tune` hold out.
        record: Fill `Result.history`.
        callback: Called as `callback(iteration, image)` after each iteration, before any post-filter.
        checkpoint: A file that holds the run's state, rewritten every `checkpoint_seconds`.
        resume: Go on from `checkpoint`, if it exists.
        backend: On the CPU, `"numba"` or `"parallelproj"`. A GPU's is `"cupy"`.
        device: `"cpu"`, or `"cuda"` for an NVIDIA GPU. There, `callback` and your own `prior` get CuPy's arrays.
        units: `"Bq/ml"`, corrected for decay to time 0. It needs list mode with an isotope, a duration, an
            attenuation map and its corrections, and a scanner with an absolute scale.
        frames: Text such as `"6x10,4x60"`, or a list of durations or of (start, end), in s. All frames take
            as many updates as the whole scan would.
        memory: The most that each process may take, such as `"1.5GB"`, or in bytes. Events that do not fit go to
            scratch files. By default it follows what is free. Your own arrays are not counted.
        workers: Start so many Dask workers on this machine, for list mode. A script then needs a `__main__` guard.
        scheduler: Or use the workers of the Dask scheduler at this address.
        check: Run a quick form of `multitof.check`, and warn of what it finds.
        progress: Show progress bars.
    """
    method = choose_method(
        algorithm, self_tune, subsets=subsets, rho=rho, kappa=kappa, step=step, m1=m1, m2=m2, guide=guide,
        sub_iterations=sub_iterations, output=output, prior=prior, prior_strength=prior_strength,
        rdp_strength=rdp_strength,
    )  # fmt: skip
    model_of = partial(forward_model, mixed=method.is_mixed, progress=progress)
    model = model_of(scan, fractions=fractions)
    stretches: tuple[Frame, ...] = ()
    if (units := check_units(units)) is not None or frames is not None:
        listed = _listed(model, frames is not None and (checkpoint is not None or record))
        stretches = () if frames is None else frames_of(listed, frames)
        for frame in stretches:
            calibration_in(listed, units, frame)
        scan = replace(listed, calibration=calibration_in(listed, units))
        if units is not None:
            require_corrections(listed)
        model = model_of(scan, fractions=fractions)
    if iterations not in ("auto", "least-error"):
        iterations = whole_number('iterations (or "auto" or "least-error")', iterations)
    if self_tune:
        _refuse_for_self_tuning(iterations=iterations != "auto", post_filter_fwhm_mm=post_filter_fwhm_mm, resume=resume)
        if checkpoint is not None:
            turn_down("checkpoint", "self-tuning is a single step")
        if initial is not None and not isinstance(initial, Image):
            turn_down("initial", "self-tuning takes only the grid of a start image")
    if resume and checkpoint is None:
        raise InputError("resume needs the path of a checkpoint")
    non_negative("post_filter_fwhm_mm", post_filter_fwhm_mm)
    seconds, chosen = non_negative("checkpoint_seconds", checkpoint_seconds), Backend.choose(backend, device)
    check_placement(model, chosen, memory, workers, scheduler)
    grid, start = _grid_and_start(grid, initial, scan.grid)
    if (anatomy := None if guide is None else guide_for(guide, grid)) is not None:
        method = method.replaced(guide=anatomy)
    mask = None if support is None else support_mask(support, grid)
    psf_fwhm_mm, seed = non_negative("psf_fwhm_mm", psf_fwhm_mm), whole_number("seed", seed, minimum=0)
    given: dict[str, Any] = {
        "iterations": iterations,
        "fractions": None if fractions is None else [float(fraction) for fraction in fractions],
        "grid": {name: getattr(grid, name) for name in ("shape", "voxel_size", "centre_mm")},
        "initial": None if start is None else digest(start),
        "support": None if mask is None else digest(mask),
        "prior": prior,
        "guide": None if anatomy is None else digest(anatomy),
        "psf_fwhm_mm": psf_fwhm_mm,
        "post_filter_fwhm_mm": post_filter_fwhm_mm,
        "attenuation_weighting": attenuation_weighting,
        "seed": seed,
        "backend": chosen.name,
        "device": device,
    }

    def task_of(model: ForwardModel, **options: bool) -> Task:
        problem = model.problem(grid, chosen, attenuation_weighting=attenuation_weighting, keeper=keeper, **options)
        problem = in_image_space(problem, psf_fwhm_mm, mask)
        return Task(problem, None if start is None else problem.on_device(start), seed)

    stop = 1 if self_tune else iterations
    are_subsets_open = subsets is None and method.chooses_subsets and follows_lesions(method, stop)
    images = _images_held(method.replaced(subsets=MOST_SUBSETS) if are_subsets_open else method, model, stop)
    images += len(stretches) + 3 * bool(psf_fwhm_mm or post_filter_fwhm_mm) + (start is not None) + (mask is not None)
    with keeper_for(model, grid, images, chosen, memory, workers, scheduler) as keeper:
        findings, task = _checked_task(model, grid, task_of, chosen) if check else ((), task_of(model))
        problem, exam = task.problem, model.exam
        recorded = task_of(model, by_class=True).problem if record and method.is_mixed else problem
        whole = model.scan if stretches else None
        del model  # The terms hold all that the run needs of them.
        method, signature = _with_own_prior(method, problem)
        given |= {"algorithm": algorithm, "self_tune": self_tune}
        if signature is not None:
            given["prior"] = {"type": type(prior).__name__, "signature": signature.tolist()}
        saved = save = None
        if checkpoint is not None and not self_tune:
            as_given = {"initial": start, "prior": prior, "support": support}
            asked = {name: value for name, value in method.settings().items() if name in method.options()}
            asked |= given | {"data": scan, "record": record}
            saved, save = _checkpoints(checkpoint, resume, asked, signature, as_given)

        method.review(problem)
        post_filter = post_filter_of(problem, post_filter_fwhm_mm)
        if saved is None:
            plan = make_plan(method, task, stop, are_subsets_open, post_filter, post_filter_fwhm_mm, progress)
        else:
            plan = Plan.resumed(method, stop, saved.iterations, saved.numbers)
        settings = _settings(plan, problem, given) | {"units": units, "frames": stretches or None}
        shares, missed, history, rho, count = problem.fractions, problem.missed_events, {}, None, plan.iterations
        if stretches:
            object_voxels = total(task.local_estimate.mask) if plan.method.subsets > 1 else 0
            del task, problem, recorded
            image, missed, settings["frame_subsets"] = run_frames(
                cast(Scan, whole), stretches, units, lambda part: task_of(model_of(part)), plan, object_voxels,
                post_filter, callback, grid, progress,
            )  # fmt: skip
        else:
            solver, terms = plan.method.solver(task), recorded.terms if record else ()
            save = save and partial(save, plan.numbers())
            history = run(solver, count, terms, callback, saved, save, seconds, progress)
            image, rho, settings = to_numpy(post_filter(solver.image)), solver.rho, settings | solver.choices
    sidecar = None
    if stretches or units is not None:
        sidecar = sidecar_of(listed, stretches or [Frame(0.0, listed.duration_s or 0.0)], settings)
    return Result(
        image=image, grid=grid, iterations=count, rho=rho, fractions=shares, missed_events=missed, history=history,
        settings=settings, findings=findings, exam=exam, frames=stretches, sidecar=sidecar,
    )  # fmt: skip


def _checked_task(
    model: ForwardModel, grid: ImageGrid, task_of: Callable[[ForwardModel], Task], backend: Backend
) -> tuple[tuple[Finding, ...], Task]:
    """The check runs on the CPU, which has time for it while a GPU is set up."""
    if backend.gpu is None:
        return check_quickly(model, grid), task_of(model)
    task, findings = on_threads(lambda thread: check_quickly(model, grid) if thread else task_of(model), 2)
    return cast(tuple[Finding, ...], findings), cast(Task, task)


def _images_held(method: Method, model: ForwardModel, iterations: Iterations) -> int:
    classes = len(model.scan.classes)
    holds_out = not isinstance(iterations, int) and not follows_lesions(method, iterations)
    images = method.images(classes, model.counts.sum(), holds_out)
    if model.views is not None:  # Each subset of a sinogram has its own sensitivity.
        images += (method.subsets - 1) * classes * (2 if holds_out else 1)
    return images


def _settings(plan: Plan, problem: Problem, given: dict[str, Any]) -> dict[str, Any]:
    idle = plan.method.idle_options(problem)
    used = {name: value for name, value in plan.method.settings().items() if name not in idle}
    chosen = {
        "iterations": "auto" if given["self_tune"] else plan.iterations,
        "method": plan.method.name(problem),
        "stop": None if given["self_tune"] else plan.stop,
        "lesion": None if plan.lesion is None else plan.lesion._asdict(),
    }
    return dict.fromkeys(DEFAULTS) | used | given | chosen


def _checkpoints(
    path: PathLike, resume: bool, settings: dict[str, Any], signature: np.ndarray | None, as_given: dict[str, object]
) -> tuple[Checkpoint | None, Callable[..., None]]:
    """The one to go on from, and how to write the next."""

    @cache  # Hashing reads all the events, and most runs end before their first checkpoint.
    def fingerprint() -> Fingerprint:
        hashes = {name: digest(value) for name, value in settings.items()}
        return hashes if signature is None else {**hashes, "prior": signature}

    saved = None
    if resume and Path(path).exists():
        saved = read_checkpoint(path, fingerprint(), as_given)
    elif resume:
        warn(f"{path}: there is no checkpoint to resume, so the run starts from the beginning")
    return saved, lambda choices, checkpoint: write_checkpoint(path, fingerprint(), choices, checkpoint)


def _with_own_prior(method: Method, problem: Problem) -> tuple[Method, np.ndarray | None]:
    """The method with a user's prior in the solvers' form, and that prior's signature."""
    if not isinstance(method, PenalisedMethod) or isinstance(method.prior, str | None):
        return method, None
    prior = on_arrays(method.prior, problem.grid, uniform_image(problem.terms), problem.on_device)
    return replace(method, prior=prior), prior_signature(prior, problem)


def _listed(model: ForwardModel, is_followed: bool) -> Scan:
    if not model.detectors.are_crystals:
        raise InputError(
            "units and frames are for list mode; for sinograms, give --units to convert when you make them"
        )
    if is_followed:
        raise InputError("frames have no checkpoint and no record, so leave those out")
    return cast(Scan, model.scan)


def _refuse_for_self_tuning(**given: Any) -> None:
    if names := [name for name, value in given.items() if value]:
        raise InputError(f"self-tuning chooses for itself, so leave out {names[0]}")


def _grid_and_start(
    grid: ImageGrid | None, initial: Image | ArrayLike | None, default: ImageGrid
) -> tuple[ImageGrid, np.ndarray | None]:
    if isinstance(initial, Image):
        initial = as_it_lay(initial, default.patient_position)
        if grid is not None and not grid.matches(initial.grid):
            raise InputError(f"initial has {initial.grid}, but the grid is {grid}")
        grid, initial = initial.grid, initial.values
    grid = grid or default
    if grid.patient_position == HEAD_FIRST_SUPINE:
        grid = replace(grid, patient_position=default.patient_position)
    return grid, None if initial is None else checked_start(initial, grid)
