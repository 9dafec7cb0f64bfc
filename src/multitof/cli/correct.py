"""`multitof correct`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from multitof.cli import options as o
from multitof.cli.groups import record_of
from multitof.cli.outputs import check_output
from multitof.corrections import correct as corrections
from multitof.errors import InputError, naming
from multitof.io.crystal_values import read_crystal_values
from multitof.io.describe import describe_corrections
from multitof.io.images import load_image
from multitof.io.interfile.histograms import paths_by_class
from multitof.io.interfile.sinogram import write_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.io.scans import save
from multitof.io.settings import write_settings
from multitof.model.sinograms import with_progress
from multitof.support.atomic import check_suffix


def correct(
    *,
    data: o.Data,
    out: Annotated[
        Path, Option(metavar="FILE", help="The corrected scan (.h5), or NAME.hs for each class's additive term.")
    ],
    scatter: Annotated[bool, Option(help="Estimate the scatter as well as the randoms.")] = True,
    randoms: Annotated[bool, Option(help="Turn it off to say that the scan has no randoms.")] = True,
    singles: Annotated[
        Path | None, Option(metavar="FILE", help="Each channel's singles a second, for the randoms.")
    ] = None,
    beyond: Annotated[
        Path | None, Option(metavar="IMAGE", help="The activity, in the scanner and past its ends, for its scatter.")
    ] = None,
    kernels: o.Classes,
    fractions: o.Fractions = None,
    energies: o.Energies,
    memory: o.Memory = None,
    quiet: o.Quiet = False,
) -> None:
    """Estimate each class's randoms and TOF scatter, for reconstruct to take into account.

    List mode takes its randoms from its delayeds, or without any from its prompts. For sinograms, give the
    randoms as --additive.
    """
    record = record_of("correct", locals())
    if data.is_interfile:
        check_suffix(out, "the additive term of sinograms", ".hs")
    else:
        check_suffix(out, "a corrected scan", ".h5", ".hdf5")
    check_output(out)
    scan: Any = data.read(kernels.read(), not quiet, memory, **energies.read())
    scan = replace(scan, classes=o.given_shares(scan.classes, fractions))
    additive_paths = paths_by_class(out, scan.classes) if data.is_interfile else []
    for path in additive_paths:
        check_output(path)
    if singles is not None and data.is_interfile:
        raise InputError("--singles is for list mode; for sinograms, give the randoms as --additive")
    rates = None if singles is None else read_crystal_values(singles, scan.scanner)
    known = None if beyond is None else load_image(beyond, patient_position=scan.grid.patient_position)
    with naming(data):
        scan = corrections.correct(
            scan, scatter=scatter, randoms=randoms, singles=rates, beyond=known, memory=memory, progress=not quiet
        )
    for label, path in enumerate(additive_paths):
        with with_progress(scan.additive[label], path.name, not quiet) as shown:
            write_sinogram(path, shown, SinogramHeader.read(data.inputs[label]))
    if not additive_paths:
        save(out, scan)
    write_settings(out, record | vars(scan.corrections))
    echo(f"wrote {', '.join(map(str, additive_paths or [out]))}: {describe_corrections(scan.corrections)}")
