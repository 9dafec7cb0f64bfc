"""`multitof reconstruct`."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option, echo

from multitof import reconstruction
from multitof.algorithms.choice import METHODS
from multitof.cli import options as o
from multitof.cli.groups import record_of
from multitof.cli.outputs import check_output
from multitof.errors import InputError, blaming, naming
from multitof.geometry.grid import Image
from multitof.io.bids import merged_sidecar
from multitof.io.images import beside, image_suffix, load_image
from multitof.io.settings import write_settings

Algorithm = StrEnum("Algorithm", {name: name for name in METHODS})  # type: ignore[misc]
_admm, _prior, _model, _grid, _run = (partial(o.in_panel, name) for name in ("ADMM", "Prior", o.MODEL, o.GRID, "Run"))


def reconstruct(
    *,
    data: o.Data,
    out: Annotated[
        Path | None,
        Option(metavar="IMAGE", help="The image: .nii, .nii.gz or .hv.", show_default="INPUT_ALGORITHM.nii.gz"),
    ] = None,
    algorithm: Annotated[Algorithm, Option(help="The algorithm.")] = Algorithm["admm"],
    iterations: Annotated[
        str, Option(metavar="N|auto|least-error", help="auto goes on until small lesions have their contrast.")
    ] = "auto",
    self_tune: Annotated[
        bool, Option("--self-tune", help="Combine and filter MLEM's iterates, as held-out counts advise.")
    ] = False,
    guide: Annotated[
        Path | None,
        Option(metavar="IMAGE", help="MR or CT, as NIfTI or a DICOM folder, for --self-tune or --prior tv."),
    ] = None,
    subsets: Annotated[
        int | None,
        Option(help="An iteration goes through all of them.", show_default="1; admm with auto chooses; svrg 24"),
    ] = None,
    post_filter: Annotated[float, Option(metavar="MM", help="FWHM of a Gaussian filter on the result.")] = 0.0,
    units: Annotated[str | None, Option(metavar="Bq/ml", help="Absolute, and corrected for decay to time 0.")] = None,
    frames: Annotated[str | None, Option(metavar="6x10,4x60", help="Seconds of each frame of a 4-D image.")] = None,
    step: Annotated[
        str | None,
        _admm(
            "local is longer where the object is hot; uniform is the paper's.",
            metavar="local|uniform",
            show_default="local",
        ),
    ] = None,
    rho: Annotated[float | None, _admm("A uniform step, in absolute units.", show_default="from the data")] = None,
    kappa: Annotated[float | None, _admm("The step's length, without dimensions.", show_default="1")] = None,
    m1: Annotated[int, _admm("MM steps on each slower class.")] = 2,
    m2: Annotated[int, _admm("MM steps on the fastest class.")] = 1,
    sub_iterations: Annotated[str | None, _admm("MM steps for each class, fastest first.", metavar="N,N")] = None,
    output: Annotated[str, _admm("Which image to save.", metavar="x|z|mean")] = "x",
    prior: Annotated[
        str | None, _prior("Total variation, or relative differences, which svrg takes too.", metavar="tv|rdp")
    ] = None,
    prior_strength: Annotated[
        str | None, _prior("auto leaves it to held-out counts.", metavar="X|auto", show_default="auto")
    ] = None,
    rdp_strength: Annotated[float, _prior("Short for --prior rdp with this strength.")] = 0.0,
    kernels: o.Classes,
    fractions: o.Fractions = None,
    psf: Annotated[float, _model("FWHM of a Gaussian resolution model.", metavar="MM")] = 0.0,
    attenuation_weighting: Annotated[
        bool, _model("Weight events by 1/attenuation, as the paper does.", "--attenuation-weighting")
    ] = False,
    initial: Annotated[Path | None, _grid("The start image, which also sets the grid.", metavar="IMAGE")] = None,
    support: Annotated[Path | None, _grid("A mask; the image is 0 outside it.", metavar="IMAGE")] = None,
    grid: o.Grid,
    backend: Annotated[str | None, _run("The projector on the CPU.", metavar="numba|parallelproj")] = None,
    device: Annotated[str, _run("cuda is an NVIDIA GPU, with the extra cuda12 or cuda13.", metavar="cpu|cuda")] = "cpu",
    memory: o.Memory = None,
    workers: Annotated[int | None, _run("Start so many Dask workers on this machine.")] = None,
    scheduler: Annotated[str | None, _run("Or use the workers of this Dask scheduler.", metavar="ADDRESS")] = None,
    resume: Annotated[bool, _run("Go on from the checkpoint of an interrupted run.", "--resume")] = False,
    checkpoint_seconds: Annotated[float, _run("The time between checkpoints.")] = 60.0,
    record: Annotated[bool, _run("Save log-likelihoods and residuals with the settings.", "--record")] = False,
    seed: Annotated[int, _run("Picks the counts that least-error and --self-tune hold out.")] = 0,
    check: o.Check = True,
    preview: o.Preview = False,
    quiet: o.Quiet = False,
) -> None:
    """Reconstruct a list-mode scan or sinograms. The settings are saved beside the image, as IMAGE.json."""
    given = record_of("reconstruct", locals())
    out = out or Path(f"{data.inputs[0].stem}_{'self-tuned' if self_tune else algorithm}.nii.gz")
    image_suffix(out)
    if frames is not None:
        reconstruction.require_nifti(out)
        if resume:
            raise InputError("frames have no checkpoint, so leave out --resume")
    check_output(out)
    merged_sidecar(out, None)  # It refuses one that is damaged.
    if initial is not None and grid:
        raise InputError("--initial sets the grid, so leave out --shape and --voxel-size")
    stop: Any = (
        iterations.lower() if iterations.lower() in ("auto", "least-error") else o.count("--iterations", iterations)
    )
    strength: Any = prior_strength and prior_strength.lower()
    if strength not in (None, "auto"):
        with blaming("--prior-strength must be a number or auto", ValueError):
            strength = float(strength)
    if data.is_interfile and any(data.maps):
        raise InputError("--attenuation is for list mode; for sinograms, include it in --mult-factors")
    scan = data.read(kernels.read(), not quiet, memory)
    if data.scanner is not None and scan.corrections is not None:
        raise InputError(f"{data}: its randoms and scatter are for the scanner that it had; give --scanner to correct")

    start, mask = (
        None if path is None else load_image(path, patient_position=scan.grid.patient_position)
        for path in (initial, support)
    )
    checkpoint = Path(f"{out}.checkpoint")
    with naming(data):
        result = reconstruction.reconstruct(
            scan, str(algorithm), stop, subsets=subsets, rho=rho, kappa=kappa, step=step, m1=m1, m2=m2,
            output=output,
            sub_iterations=None if sub_iterations is None else o.listed("--sub-iterations", sub_iterations, int),
            fractions=None if fractions is None else o.listed("--fractions", fractions, float),
            grid=grid.read(scan.grid) if start is None else None, initial=start,
            support=mask, self_tune=self_tune, guide=guide,
            prior=prior and prior.lower(), prior_strength=strength,
            psf_fwhm_mm=psf, post_filter_fwhm_mm=post_filter, rdp_strength=rdp_strength,
            attenuation_weighting=attenuation_weighting, seed=seed, record=record, resume=resume, check=check,
            checkpoint=None if self_tune or frames is not None else checkpoint, checkpoint_seconds=checkpoint_seconds,
            backend=backend, device=device, units=units, frames=frames, memory=memory, workers=workers,
            scheduler=scheduler, progress=not quiet,
        )  # fmt: skip
    result.save(out)
    write_settings(out, given | reconstruction.summary(result))
    checkpoint.unlink(missing_ok=True)
    how = "self-tuned" if self_tune else f"{result.iterations} iterations of {result.settings['method']}"
    how += f", in {result.settings['subsets']} subsets" * (result.settings["subsets"] > 1)
    how += f", {len(result.frames)} frames" * bool(result.frames) + f", in {result.settings['units']}" * bool(units)
    if prior is not None:
        how += f", with {result.settings['prior']} of strength {result.settings['prior_strength']:.3g}"
    if removed := result.settings.get("self_tuning", {}).get("error_removed_by_guide"):
        how += f"; the guide removes an RMS error of about {removed:.0%} of the object's mean activity"
    if preview:
        from multitof.evaluation.preview import save_preview

        shown = np.average(result.image, 0, np.diff(result.frames).ravel()) if result.frames else result.image
        title, unit = f"{out.name}: {how.partition(';')[0]}", result.settings["units"]
        save_preview(beside(out, ".png"), Image(shown, result.grid), title, scan.attenuation_per_mm, unit)
    echo(f"wrote {out}: {how}" + ("" if result.rho is None else f", rho {result.rho:.4g}"))
    if lesion := result.settings["lesion"]:
        echo(
            f"a lesion of {lesion['diameter_mm']:g} mm can expect {lesion['cold_contrast']:.0%} of its converged "
            f"contrast if it is cold, and {lesion['hot_contrast']:.0%} at 4:1"
        )
    fractions = ", ".join(f"{fraction:.4g}" for fraction in result.fractions)
    echo(f"fractions {fractions}; {result.missed_events:,} events were left out, which no voxel can have caused")
