"""`multitof reconstruct`."""

from collections.abc import Callable
from dataclasses import Field, fields, make_dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option, echo

from multitof import reconstruction
from multitof.cli import options as o
from multitof.cli.groups import record_of
from multitof.cli.outputs import check_output
from multitof.errors import InputError, blaming, naming
from multitof.geometry.grid import Image
from multitof.io.bids import merged_sidecar
from multitof.io.dicom_series import check_slices, is_series_name
from multitof.io.images import beside, image_suffix, load_image
from multitof.io.settings import write_settings
from multitof.options import Options
from multitof.result import Result, require_4d, summary


def _iterations(text: str) -> int | str:
    return text.lower() if text.lower() in ("auto", "least-error") else o.count("--iterations", text)


def _strength(text: str) -> float | str:
    with blaming("--prior-strength must be a number or auto", ValueError):
        return "auto" if text.lower() == "auto" else float(text)


# Options that are text on the command line, and how Python takes them.
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("frames", "memory"), str),
    **dict.fromkeys(("initial", "support", "guide"), Path),
    **dict.fromkeys(("prior", "timing"), str.lower),
    "iterations": _iterations,
    "prior_strength": _strength,
    "sub_iterations": partial(o.listed, "--sub-iterations", kind=int),
    "fractions": partial(o.listed, "--fractions", kind=float),
}
_FLAGS = {flag: item for item in fields(Options) if (flag := item.metadata.get("flag", item.name))}


def _flag(name: str, item: Field) -> tuple[str, Any, Any]:
    names = [f"--{name.replace('_', '-')}"] if item.default is False else []
    text, panel, metavar = (item.metadata[key] for key in ("text", "panel", "metavar"))
    kind = str | None if item.name in _FROM_TEXT else item.type
    return name, Annotated[kind, o.in_panel(panel, text.replace("`", ""), *names, metavar=metavar)], item.default


Flags: Any = make_dataclass("Flags", [_flag(name, item) for name, item in _FLAGS.items()])


def _keywords_of(flags: Any) -> dict[str, Any]:
    given = {item.name: value for flag, item in _FLAGS.items() if (value := getattr(flags, flag)) is not None}
    return given | {name: read(given[name]) for name, read in _FROM_TEXT.items() if name in given}


def reconstruct(
    *,
    data: o.Data,
    out: Annotated[
        Path | None,
        Option(metavar="IMAGE", help=".nii, .nii.gz, .hv, or a folder .dcm.", show_default="INPUT_ALGORITHM.nii.gz"),
    ] = None,
    flags: Flags,
    kernels: o.Classes,
    grid: o.Grid,
    preview: o.Preview = False,
    quiet: o.Quiet = False,
) -> None:
    """Reconstruct a list-mode scan or sinograms. The settings are saved beside the image, as IMAGE.json."""
    given, keywords = record_of("reconstruct", locals()), _keywords_of(flags)
    out = out or Path(f"{data.inputs[0].stem}_{'self-tuned' if flags.self_tune else flags.algorithm}.nii.gz")
    image_suffix(out)
    if flags.frames is not None or flags.save_iterates:
        require_4d(out, has_frames=flags.frames is not None)
    check_output(out)
    merged_sidecar(out, None)  # It refuses one that is damaged.
    if flags.initial is not None and grid:
        raise InputError("--initial sets the grid, so leave out --shape and --voxel-size")
    if data.is_interfile and any(data.maps):
        raise InputError("--attenuation is for list mode; for sinograms, include it in --mult-factors")
    scan = data.read(kernels.read(), not quiet, flags.memory)
    if data.scanner is not None and scan.corrections is not None:
        raise InputError(f"{data}: its randoms and scatter are for the scanner that it had; give --scanner to correct")

    for name in keywords.keys() & {"initial", "support"}:
        keywords[name] = load_image(keywords[name], patient_position=scan.grid.patient_position)
    if flags.initial is None:
        keywords["grid"] = grid.read(scan.grid)
    if is_series_name(out):
        check_slices(out, keywords.get("grid") or keywords["initial"].grid, flags.frames)
    checkpoint = Path(f"{out}.checkpoint")
    if not (flags.self_tune or flags.save_iterates) and flags.frames is None:
        keywords["checkpoint"] = checkpoint
    with naming(data):
        result = reconstruction.reconstruct(scan, progress=not quiet, **keywords)
    result.save(out)
    write_settings(out, given | summary(result))
    checkpoint.unlink(missing_ok=True)
    how = _how_made(result)
    if preview:
        from multitof.evaluation.preview import save_preview

        shown = np.average(result.image, 0, np.diff(result.frames).ravel()) if result.frames else result.image
        shown = shown[-1] if flags.save_iterates else shown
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


def _how_made(result: Result) -> str:
    settings = result.settings
    how = "self-tuned" if settings["self_tune"] else f"{result.iterations} iterations of {settings['method']}"
    if settings["subsets"] > 1:
        how += f", in {settings['subsets']} subsets"
    if result.frames:
        how += f", {len(result.frames)} frames"
    if settings["units"]:
        how += f", in {settings['units']}"
    if settings["prior"] is not None:
        how += f", with {settings['prior']} of strength {settings['prior_strength']:.3g}"
    if removed := settings.get("self_tuning", {}).get("error_removed_by_guide"):
        how += f"; the guide removes an RMS error of about {removed:.0%} of the object's mean activity"
    return how
