"""`multitof measure` and its four commands."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer, echo

from multitof import measure
from multitof.cli import options as o
from multitof.cli.groups import with_groups
from multitof.cli.help import Command, Group
from multitof.cli.outputs import check_output
from multitof.errors import InputError, naming
from multitof.io.classes_file import load_classes
from multitof.io.describe import printable
from multitof.io.scans import load
from multitof.io.settings import settings_path
from multitof.measure.measurement import figure_path
from multitof.simulation.nema import SCATTER_PHANTOMS

ImagePath = Annotated[Path, Argument(metavar="IMAGE", help="NIfTI, Interfile, MetaImage or a DICOM folder.")]
Out = Annotated[Path, Option(metavar="JSON", help="The file to write. A figure goes beside it, as .png.")]


def iq(
    image: ImagePath,
    ratio: Annotated[float | None, Option(help="For NU 2: the spheres' concentration over the background's.")] = None,
    out: Out = Path("iq.json"),
) -> None:
    """Find NU 2's or NU 4's image-quality phantom, and measure it."""
    _report([image], out, lambda: measure.iq(image, ratio))


def resolution(
    image: ImagePath,
    reconstruction: Annotated[
        str | None, Option(metavar="fbp|iterative", help="How another program made the image. NEMA asks for fbp.")
    ] = None,
    out: Out = Path("resolution.json"),
) -> None:
    """Measure the FWHM and FWTM of each point source."""
    settings = settings_path(image) if image.is_file() else image
    is_ours = settings.is_file() and b'"command": "reconstruct"' in settings.read_bytes()
    if is_ours and reconstruction == "fbp":
        raise InputError(f"{image}: --reconstruction is fbp, but {settings} shows that the image is iterative")
    label = reconstruction or ("iterative" if is_ours else "unknown")
    _report([image], out, lambda: measure.resolution(image, label))


def timing(
    scan: Annotated[Path, Argument(metavar="SCAN", help="Of a point source, or of a line source along z.")],
    classes: Annotated[Path | None, Option(metavar="TOML", help="From calibrate, to apply its offsets.")] = None,
    out: Out = Path("timing.json"),
) -> None:
    """Measure the timing resolution of each class, and of all together."""
    loaded = load(scan, classes=None if classes is None else load_classes(classes)[0])
    _report([scan], out, lambda: measure.timing(loaded))


def rates(
    scans: Annotated[list[Path], Argument(metavar="SCAN", help="Of a line source in a scatter phantom.")],
    activity_mbq: Annotated[str | None, Option(metavar="A1,A2", help="The activity at each scan's start.")] = None,
    phantom: Annotated[str, Option(metavar="NAME", help=f"{', '.join(SCATTER_PHANTOMS)}.")] = "nu2-scatter",
    frames: Annotated[int | None, Option(help="Frames of each scan.", show_default="four to a half-life")] = None,
    strip_mm: Annotated[float | None, Option(help="How far from the source a true may lie. NU 2 takes 20.")] = None,
    out: Out = Path("rates.json"),
) -> None:
    """Measure trues, randoms, the scatter fraction and the NECR against activity."""
    given = None if activity_mbq is None else o.listed("--activity-mbq", activity_mbq, float)
    loaded = [load(path) for path in scans]
    _report(scans, out, lambda: measure.rates(loaded, given, phantom, frames, strip_mm))


def _report(inputs: list[Path], out: Path, work: Callable[[], measure.Measurement]) -> None:
    for path in (out, figure_path(out)):
        check_output(path)
    if any(out.resolve() == settings_path(path.resolve()) for path in inputs if path.is_file()):
        raise InputError(f"{out}: holds the settings of an input; choose another name for the output")
    names = ", ".join(map(str, inputs))
    with naming(names):
        found = work()
    found = replace(found, title=f"{names}: {found.title}")
    found.save(out)
    echo(found)
    echo(printable(f"wrote {out} and {figure_path(out)}"))


measure_app = Typer(cls=Group, no_args_is_help=True, help="Measure NEMA's figures, from an image or a scan.")
for command in (iq, resolution, timing, rates):
    measure_app.command(cls=Command, no_args_is_help=True)(with_groups(command))
