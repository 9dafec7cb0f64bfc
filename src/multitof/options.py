"""The options of a reconstruction, each declared once for Python, the command line and CIL."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from multitof.errors import InputError, non_negative, one_of, whole_number
from multitof.geometry.grid import Image, ImageGrid
from multitof.model.frames import Frames, check_units
from multitof.support.arrays import Array
from multitof.support.atomic import PathLike
from multitof.support.memory import Memory

Iterations = int | Literal["auto", "least-error"]
_ADMM, _PRIOR, MODEL, GRID, _RUN = "ADMM", "Prior", "Model", "Grid", "Run"


def _option(default: Any, text: str, panel: str | None = None, metavar: str | None = None, **more: Any) -> Any:
    """`--help` lists it under the `panel`. `more` may give its `flag` another name, or None for none."""
    return field(default=default, metadata={"text": text, "panel": panel, "metavar": metavar, **more})


@dataclass(frozen=True, kw_only=True)
class AlgorithmOptions:
    """Those that only some algorithms use."""

    subsets: int | None = _option(
        None,
        "An iteration goes through all of them. By default there is 1, or 24 for SVRG, but `auto` lets ADMM choose.",
    )
    guide: Any = _option(
        None, "An MR or CT image, NIfTI file or DICOM folder, for self-tuning or the prior `tv`.", metavar="IMAGE"
    )
    step: str | None = _option(
        None,
        "`local`, the default, is longer where the object is hot. `uniform` is the paper's.",
        _ADMM,
        "local|uniform",
    )
    rho: float | None = _option(None, "A uniform step, in absolute units. By default it follows from `kappa`.", _ADMM)
    kappa: float | None = _option(
        None, "The step's length, as ρ · mean(sensitivity) / mean(image) in the object. 1 by default.", _ADMM
    )
    groups: int = _option(2, "List mode is parted into at most so many blocks, from fast events to slow ones.", _ADMM)
    m1: int = _option(2, "MM steps for each update on the slower events.", _ADMM)
    m2: int = _option(1, "MM steps on the fastest events.", _ADMM)
    sub_iterations: Sequence[int] | None = _option(
        None, "MM steps for each class, fastest first. Each is then a block.", _ADMM, "N,N"
    )
    output: str = _option("x", "The image that is given: `x`, `z` or their `mean`.", _ADMM, "x|z|mean")
    prior: Any = _option(
        None,
        "`rdp` for relative differences, with ADMM or SVRG, or `tv` for total variation, with ADMM.",
        _PRIOR,
        "tv|rdp",
    )
    prior_strength: float | Literal["auto"] | None = _option(
        None,
        "A factor on the prior. `auto`, the default for `tv` and `rdp`, leaves it to held-out counts.",
        _PRIOR,
        "X|auto",
    )
    rdp_strength: float = _option(0.0, "Short for the prior `rdp` with this strength, on STIR's scale.", _PRIOR)


@dataclass(frozen=True, kw_only=True)
class Options(AlgorithmOptions):
    algorithm: str = _option(
        "admm", "`admm`, `admm-sym` (M1 = 1), `decomp-mlem`, `mix-mlem` or `svrg`.", metavar="NAME"
    )
    iterations: Iterations = _option(
        "auto",
        "`auto` goes on until small lesions have their contrast. `least-error` stops much sooner, by held-out counts, "
        "and so does `auto` with a prior.",
        metavar="N|auto|least-error",
    )
    self_tune: bool = _option(False, "Combine and filter MLEM's iterates as held-out counts advise, in one iteration.")
    post_filter_fwhm_mm: float = _option(0.0, "A Gaussian filter on the result.", metavar="MM", flag="post_filter")
    units: str | None = _option(None, "`Bq/ml`, corrected for decay to time 0.", metavar="Bq/ml")
    frames: Frames | None = _option(
        None, "The seconds of each frame. All take as many updates as the whole scan would.", metavar="6x10,4x60"
    )
    timing: str = _option(
        "all", "`single` takes one kernel for all events, and `none` drops their times.", MODEL, "all|single|none"
    )
    fractions: Sequence[float] | None = _option(None, "Each class's share of the true coincidences.", MODEL, "F,F")
    psf_fwhm_mm: float = _option(0.0, "A Gaussian resolution model, in image space.", MODEL, "MM", flag="psf")
    attenuation_weighting: bool = _option(False, "Weight the events by 1 / attenuation, as the paper does.", MODEL)
    grid: ImageGrid | None = _option(None, "In place of the scan's own.", flag=None)
    initial: Image | ArrayLike | None = _option(None, "The start image, which also sets the grid.", GRID, "IMAGE")
    support: Image | ArrayLike | None = _option(None, "A mask. The image is 0 where that is 0.", GRID, "IMAGE")
    backend: str | None = _option(None, "The projector on the CPU: `numba` or `parallelproj`.", _RUN, "NAME")
    device: str = _option("cpu", "`cpu`, or `cuda` for an NVIDIA GPU.", _RUN, "cpu|cuda")
    memory: Memory = _option(
        None, "The most that a process may take. Events that do not fit go to scratch files.", _RUN, "1.5GB"
    )
    workers: int | None = _option(None, "Start so many Dask workers on this machine.", _RUN)
    scheduler: str | None = _option(None, "Or use the workers of this Dask scheduler.", _RUN, "ADDRESS")
    checkpoint: PathLike | None = _option(None, "A file that holds the run's state.", flag=None)
    checkpoint_seconds: float = _option(60.0, "The time between checkpoints.", _RUN)
    resume: bool = _option(False, "Go on from the checkpoint of an interrupted run.", _RUN)
    record: bool = _option(False, "Keep each iteration's log-likelihoods and residuals.", _RUN)
    save_iterates: bool = _option(False, "Give every iteration's image, as one 4-D image.", _RUN)
    seed: int = _option(0, "Picks the counts that `least-error`, a prior's search and self-tuning hold out.", _RUN)
    callback: Callable[[int, Array], None] | None = _option(
        None, "Called as `callback(iteration, image)` after each iteration, before any post-filter.", flag=None
    )
    check: bool = _option(True, "Warn where the model does not fit the data.")
    progress: bool = _option(False, "Show progress bars.", flag=None)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"units": check_units(self.units), "seed": whole_number("seed", self.seed, 0)}
        for name in ("post_filter_fwhm_mm", "psf_fwhm_mm", "checkpoint_seconds"):
            checked[name] = non_negative(name, getattr(self, name))
        if self.iterations not in ("auto", "least-error"):
            checked["iterations"] = whole_number('iterations (or "auto" or "least-error")', self.iterations)
        vars(self).update(checked)
        one_of("timing", self.timing, ("all", "single", "none"))
        if self.timing != "all" and self.fractions is not None:
            raise InputError(f"timing {self.timing} leaves one class, so leave out fractions")
        if self.save_iterates and (self.frames is not None or self.resume):
            raise InputError("save_iterates needs a whole run of one image, so leave out frames and resume")
        if self.frames is not None and (self.checkpoint is not None or self.record or self.resume):
            raise InputError("frames have no checkpoint and no record, so leave those out")
        if self.self_tune:
            self._refuse_for_self_tuning()
        if self.resume and self.checkpoint is None:
            raise InputError("resume needs the path of a checkpoint")

    def _refuse_for_self_tuning(self) -> None:
        idle = {
            "iterations": self.iterations != "auto",
            "post_filter_fwhm_mm": self.post_filter_fwhm_mm,
            "resume": self.resume,
            "save_iterates": self.save_iterates,
            "checkpoint": self.checkpoint is not None,
            "initial": self.initial is not None and not isinstance(self.initial, Image),
        }
        for name in filter(idle.get, idle):
            raise InputError(f"self-tuning chooses for itself, so leave out {name}")
