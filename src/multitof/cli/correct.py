"""`multitof correct`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from multitof.cli import options as o
from multitof.corrections import correct as corrections
from multitof.errors import InputError, naming
from multitof.io.describe import describe_corrections
from multitof.io.interfile.histograms import paths_by_class
from multitof.io.interfile.sinogram import write_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.io.scans import save
from multitof.io.settings import write_settings
from multitof.model.classes import with_fractions
from multitof.model.sinograms import with_progress


def correct(
    inputs: o.Inputs,
    out: Annotated[
        Path, Option(metavar="FILE", help="The corrected scan (.h5), or NAME.hs for each class's additive term.")
    ],
    scatter: Annotated[bool, Option(help="Estimate the scatter as well as the randoms.")] = True,
    ctr: o.Ctr = None,
    fractions: o.Fractions = None,
    classes_file: o.ClassesFile = None,
    attenuation: o.Attenuation = None,
    unit: o.Unit = o.AttenuationUnit.PER_CM,
    kvp: o.Kvp = None,
    centre: o.Centre = None,
    energy_window: o.EnergyWindow = None,
    energy_resolution: o.EnergyResolution = None,
    mult_factors: o.MultFactors = None,
    additive: o.Additive = None,
    quiet: o.Quiet = False,
) -> None:
    """Estimate each class's randoms and TOF scatter, for reconstruct to take into account.

    List mode takes its randoms from its delayeds. For sinograms, give the randoms as --additive.
    """
    record = {"command": "correct", "options": dict(locals())}
    suffixes = (".hs",) if inputs[0].suffix.lower() == ".hs" else (".h5", ".hdf5")
    if out.suffix.lower() not in suffixes:
        raise InputError(f"{out}: the name must end in {' or '.join(suffixes)} for this input")
    o.check_output(out, [*inputs, attenuation])
    classes, energies = o.given_classes(ctr, classes_file), o.given_energies(energy_window, energy_resolution)
    given_map = o.GivenAttenuation(attenuation, unit, kvp, centre)
    scan: Any = o.given_data(inputs, classes, given_map, mult_factors, additive, not quiet, **energies)
    if fractions is not None:
        with naming("--fractions"):
            scan = replace(scan, classes=with_fractions(scan.classes, o.listed("--fractions", fractions, float)))
    additive_paths = paths_by_class(out, scan.classes) if out.suffix.lower() == ".hs" else []
    for path in additive_paths:
        o.check_output(path, [*inputs, mult_factors, *map(Path, (additive or "").split(","))])
    with naming(", ".join(map(str, inputs))):
        scan = corrections.correct(scan, scatter=scatter, progress=not quiet)
    for label, path in enumerate(additive_paths):
        with with_progress(scan.additive[label], path.name, not quiet) as shown:
            write_sinogram(path, shown, SinogramHeader.read(inputs[label]))
    if not additive_paths:
        save(out, scan)
    write_settings(out, record | vars(scan.corrections))
    echo(f"wrote {', '.join(map(str, additive_paths or [out]))}: {describe_corrections(scan.corrections)}")
