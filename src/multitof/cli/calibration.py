"""`multitof calibrate` and `multitof check`. They import matplotlib only when they draw."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Exit, Option, echo

from multitof.calibration.calibrate import UNKNOWN_KERNEL, Calibration, fit_calibration
from multitof.calibration.check import describe_untested, thorough_check
from multitof.calibration.worth import ONE_KERNEL
from multitof.cli import options as o
from multitof.cli.outputs import check_output
from multitof.errors import naming
from multitof.geometry.channels import Channels
from multitof.io.classes_file import classes_text
from multitof.io.describe import describe_kernel, printable
from multitof.io.images import load_image
from multitof.model.classes import TimingClass, crystal_offsets_ps
from multitof.model.hit_timing import Grades
from multitof.support.atomic import check_suffix, write_text


def calibrate(
    *,
    data: o.Data,
    out: Annotated[Path, Option(metavar="TOML", help="The classes file to write. A figure goes beside it, as .png.")],
    offsets: Annotated[bool, Option("--offsets", help="Also fit a time offset for each crystal.")] = False,
    grades: Annotated[
        int | None, Option(metavar="N", help="Give classes from the best thresholds on a feature, N for each hit.")
    ] = None,
    activity: Annotated[
        Path | None, Option(metavar="IMAGE", help="The source, if you know its shape and place.")
    ] = None,
    memory: o.Memory = None,
    quiet: o.Quiet = False,
) -> None:
    """Fit each class's timing kernel and fraction from a scan, whatever kernels it names.

    From a scan with features, it learns each hit's time walk, spread and tail. Give the result to correct,
    check or reconstruct as --classes.
    """
    check_suffix(out, "a classes file", ".toml")
    for path in (out, figure := out.with_suffix(".png")):
        check_output(path)
    unknown = None
    if data.is_interfile:  # Their headers need name no resolution.
        unknown = tuple(TimingClass(UNKNOWN_KERNEL, name=path.stem) for path in data.inputs), None
    scan = data.read(unknown, not quiet, memory)
    known = None if activity is None else load_image(activity, patient_position=scan.grid.patient_position)
    with naming(data):
        found = fit_calibration(scan, offsets, not quiet, known, memory, grades)
    write_text(out, _unfitted_note(scan, found.unfitted) + classes_text(found.classes))
    from multitof.calibration.figures import save_calibration_figure

    save_calibration_figure(figure, found)
    if found.assumes_water:
        echo("there is no attenuation map, so the object was taken to be water")
    for line in _describe_timing(found):
        echo(line)
    if offsets and (offsets_ps := crystal_offsets_ps(found.classes)):
        spread_ps = np.sqrt(np.mean(np.square(offsets_ps)))
        echo(f"the crystals' offsets are {spread_ps:.0f} ps RMS, and uncertain by {found.offset_error_ps:.0f} ps")
    echo(f"wrote {out} and {figure}")


def _describe_timing(found: Calibration) -> Iterator[str]:
    rule = found.classes[0].from_features
    if isinstance(rule, Grades):
        limits = ", ".join(f"{limit:g}" for limit in rule.thresholds)
        yield f"thresholds on {printable(rule.feature)}: {limits}; {rule.fast_when} values are fast"
    elif rule is not None:
        yield f"each event's kernel is its class's, moved and scaled by {printable(' and '.join(rule.features))}"
    for item, error in zip(found.classes, found.errors, strict=True):
        share = "" if item.fraction is None else f"fraction {item.fraction:.3f}, "
        doubt = f"; its width is uncertain by {error:.1%}" if error else ""
        yield f"{printable(item.name)}: {share}{describe_kernel(item.kernel)}{doubt}"
    yield f"{'timing':18}{'equivalent FWHM':>16}{'gain in variance':>18}"
    for name, fwhm_ps in found.worth.items():
        yield f"{name:18}{fwhm_ps:13.0f} ps{found.worth[ONE_KERNEL] / fwhm_ps:18.2f}"


def _unfitted_note(scan: Any, unfitted: np.ndarray) -> str:
    if not len(unfitted):
        return ""
    named = Channels(scan.scanner).named(unfitted, len(unfitted))
    text = f"These had too few counts, and have their modules' offsets: {named}"
    return "".join(f"# {line}\n" for line in textwrap.wrap(text, 118))


def check(
    *,
    data: o.Data,
    report: Annotated[Path | None, Option(metavar="PNG", help="Draw the findings and comparisons on one page.")] = None,
    kernels: o.Classes,
    grid: o.Grid,
    memory: o.Memory = None,
    quiet: o.Quiet = False,
) -> None:
    """Tell whether a scan's model fits its data, and if not, why. The exit status is 0 only if it fits."""
    if report is not None:
        check_suffix(report, "a report", ".png", ".pdf", ".svg")
        check_output(report)
    scan, name = data.read(kernels.read(), not quiet, memory), str(data)
    with naming(name):
        model_check = thorough_check(scan, grid.read(scan.grid), memory)
        findings = model_check.findings
    echo(f"{printable(name)}: the model {'is in doubt' if findings else 'fits the data'}")
    for finding in findings:
        echo(f"\n[{finding.kind}]")
        for heading, text in (("seen", finding.seen), ("cause", finding.cause), ("remedy", finding.remedy)):
            echo(f"  {heading + ':':8}{printable(text)}")
    if untested := describe_untested(model_check.untested):
        echo(printable(untested))
    if report is not None:
        from multitof.calibration.figures import save_check_report

        save_check_report(report, model_check, name)
        echo(f"wrote {report}")
    if findings:
        raise Exit(1)
