"""`multitof project`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from multitof.cli import options as o
from multitof.cli.groups import record_of
from multitof.cli.outputs import check_output
from multitof.errors import InputError, naming
from multitof.io.images import load_image
from multitof.io.interfile.sinogram import write_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.io.settings import write_settings
from multitof.io.templates import template_or_path
from multitof.model.classes import given_fractions
from multitof.model.kernels import GaussianKernel, Kernel, mix
from multitof.model.sinograms import with_progress
from multitof.projectors.sinogram import SinogramProjector


def project(
    *,
    image: Annotated[Path, Argument(metavar="IMAGE", help="The image: .hv, .nii or .nii.gz.")],
    template: Annotated[str, Option(metavar="T.hs|fast|slow", help="A sinogram header; its data are not read.")],
    out: Annotated[Path, Option(metavar="Y.hs", help="The sinogram to write.")],
    kernels: o.Classes,
    fractions: o.Fractions = None,
    quiet: o.Quiet = False,
) -> None:
    """Project an image into a sinogram, in STIR's geometry and units.

    The kernel is the template's, unless --ctr or --classes gives one. Several classes are mixed.
    """
    record = record_of("project", locals())
    check_output(out)
    header = SinogramHeader.read(path := template_or_path(template, ".hs"))
    source = load_image(image, patient_position=header.header.patient_position())
    kernel: Kernel | None = None
    with naming(path):
        if (given := kernels.read(fractions)) is not None:
            if len(given[0]) > 1 and not given_fractions(given[0]):
                raise InputError("several classes need --fractions to be mixed")
            kernel = mix([item.kernel for item in given[0]], given_fractions(given[0]) or [1.0])
        elif header.layout.tof_bin_mm is not None:
            kernel = header.kernel()
        projection = SinogramProjector(header.layout, source.grid, kernel).forward(source.values)
    fwhm_ps = kernel.fwhm_ps if isinstance(kernel, GaussianKernel) else None
    with with_progress(projection, "projection", not quiet) as shown:
        write_sinogram(out, shown, header, fwhm_ps)
    write_settings(out, record)
    echo(f"wrote {out}")
