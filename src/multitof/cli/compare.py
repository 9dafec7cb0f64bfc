"""`multitof compare`. It imports matplotlib only when it runs."""

from pathlib import Path
from typing import Annotated

from typer import Option, echo

from multitof.cli import options as o
from multitof.cli.groups import record_of
from multitof.cli.outputs import check_output
from multitof.errors import naming
from multitof.forward.build import forward_model
from multitof.io.describe import printable
from multitof.io.settings import write_settings


def compare(
    *,
    data: o.Data,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the table and the figures.")],
    ratio: Annotated[float | None, Option(help="For NU 2: the spheres' concentration over the background's.")] = None,
    iterations: Annotated[int, Option(metavar="N", help="Of each method.")] = 40,
    subsets: Annotated[int, Option(metavar="N", help="For each method.")] = 1,
    psf: Annotated[float, o.in_panel(o.MODEL, "A Gaussian resolution model, in image space.", metavar="MM")] = 0.0,
    device: Annotated[str, Option(metavar="cpu|cuda", help="Where it runs.")] = "cpu",
    kernels: o.Classes,
    grid: o.Grid,
    quiet: o.Quiet = False,
) -> None:
    """Plot contrast against noise for a NEMA phantom: without TOF, with one Gaussian, and by MLEM and ADMM."""
    record = record_of("compare", locals())
    from multitof.evaluation import comparison

    for name in comparison.FILES:
        check_output(out / name)
    scan = data.read(kernels.read(), not quiet, None)
    options = {"grid": grid.read(scan.grid), "psf_fwhm_mm": psf, "device": device, "progress": not quiet}
    with naming(data):
        listed = forward_model(scan).list_mode("compare needs list mode, since it changes the events' timing")
        found = comparison.compare(listed, ratio, iterations, subsets, **options)
    found.save(out)
    write_settings(out / "compare", record)
    echo("\n".join(found.lines()))
    echo(printable(f"wrote {', '.join(comparison.FILES)} to {out}"))
