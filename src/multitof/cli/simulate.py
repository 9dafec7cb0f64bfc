"""`multitof simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option, echo

from multitof import simulation
from multitof.cli import options as o
from multitof.cli.groups import record_of
from multitof.cli.outputs import check_output
from multitof.errors import InputError, naming
from multitof.geometry.axes import GATE_WORLD
from multitof.io.images import beside, image_suffix, load_image, save_image
from multitof.io.metaimage import METAIMAGE_SUFFIXES
from multitof.io.scanner_file import load_scanner
from multitof.io.scans import SCAN_SUFFIXES, save
from multitof.io.settings import write_settings
from multitof.simulation.nema import NEMA_GRIDS
from multitof.simulation.phantom import PAPER_GRID
from multitof.support.atomic import check_suffix


def simulate(
    *,
    out: Annotated[Path, Option(metavar="SCAN", help="The scan to write: .h5 or .petsird.")],
    phantom: Annotated[
        str, Option(metavar="NAME|IMAGE", help=f"brain, iq, {', '.join(NEMA_GRIDS)}, or an activity image.")
    ] = "brain",
    events: Annotated[str, Option(metavar="N", help="True coincidences, such as 2e6.")] = "2e6",
    seed: Annotated[int, Option(help="The same seed gives the same scan.")] = 0,
    truth: Annotated[Path | None, Option(metavar="IMAGE", help="Also save the activity image.")] = None,
    anatomy: Annotated[
        str, Option(metavar="procedural|mni152|FILE", help="The brain's anatomy; FILE is a BrainWeb label volume.")
    ] = "procedural",
    scanner: Annotated[str, Option(metavar="brain|small|TOML", help="The scanner.", rich_help_panel=o.MODEL)] = "brain",
    kernels: o.Classes,
    fractions: o.Fractions = None,
    randoms: Annotated[float, o.in_panel(o.MODEL, "Add randoms up to this share of all events.")] = 0.0,
    delayeds: Annotated[
        bool, o.in_panel(o.MODEL, "Record delayeds, in place of the exact randoms.", "--delayeds")
    ] = False,
    scatter: Annotated[bool, o.in_panel(o.MODEL, "Add Compton scatter in the phantom.", "--scatter")] = False,
    duration: Annotated[
        float | None, o.in_panel(o.MODEL, "Give the events times, and apply the scanner's dead time.", metavar="S")
    ] = None,
    isotope: Annotated[
        str | None, o.in_panel(o.MODEL, "What decays in that time, such as F-18.", metavar="NAME")
    ] = None,
    energies: o.Energies,
    given_map: o.Attenuation,
    grid: o.Grid,
    preview: o.Preview = False,
    quiet: o.Quiet = False,
) -> None:
    """Simulate a list-mode scan, event by event.

    Without --ctr or --classes, 25 % of the events have 70 ps timing and the rest 400 ps.
    """
    record = record_of("simulate", locals())
    check_suffix(out, "a scan", *SCAN_SUFFIXES)
    for path in filter(None, (out, truth)):
        check_output(path)
    if truth is not None:
        image_suffix(truth)
    elif preview:
        raise InputError("--preview shows the activity image, so it needs --truth")
    if kernels.classes_file is None:
        kernels = o.Classes(ctr := kernels.ctr or "70,400")
        fractions = fractions or {0: "1", 1: "0.25,0.75"}.get(ctr.count(","))
    classes, confusion = kernels.read(fractions) or ((), None)
    event_count, detector = o.count("--events", events), load_scanner(scanner)
    detector = replace(detector, **energies.read())

    source = _phantom(phantom, anatomy, grid)
    own = given_map.read_map(None, source.attenuation_per_mm, source.activity.grid.patient_position)
    source = replace(source, attenuation_per_mm=own)
    scan = simulation.simulate(
        source, detector, classes, events=event_count, seed=seed, randoms_fraction=randoms, confusion=confusion,
        scatter=scatter, delayeds=delayeds, duration_s=duration, isotope=isotope, progress=not quiet,
    )  # fmt: skip
    save(out, scan)
    write_settings(out, record)
    if truth is not None:
        save_image(truth, source.activity)
        if preview:
            from multitof.evaluation.preview import save_preview

            save_preview(beside(truth, ".png"), source.activity, truth.name, source.attenuation_per_mm)
    echo(f"wrote {out}: {len(scan.events):,} events in {len(classes)} classes")


def _phantom(name: str, anatomy: str, given_grid: o.Grid) -> simulation.Phantom:
    if name in ("brain", "iq"):
        grid = given_grid.read(PAPER_GRID)
        return simulation.brain_phantom(grid, anatomy) if name == "brain" else simulation.iq_phantom(grid)
    if name in NEMA_GRIDS:
        return simulation.nema_phantom(name, given_grid.read(NEMA_GRIDS[name]))
    if given_grid:
        raise InputError("--shape and --voxel-size apply to the built-in phantoms; an image has its own grid")
    is_metaimage = name.lower().endswith(METAIMAGE_SUFFIXES)
    with naming("--phantom, unless it is one of NEMA's, must be brain, iq or an image"):
        image = load_image(name, patient_position=GATE_WORLD if is_metaimage else None)
    with naming(name):
        return simulation.Phantom(image)
