"""`multitof convert`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from multitof.calibration.tof_sign import warn_if_reversed
from multitof.cli import options as o
from multitof.errors import InputError
from multitof.io.conversion.write import write_histograms, write_table_as_scan
from multitof.io.scanner_file import load_scanner
from multitof.io.scans import check_scan_name, load, save
from multitof.io.tables.events import TABLE_SUFFIXES, TableFormat, read_event_table
from multitof.io.templates import template_or_path
from multitof.model.scan import Scan


def _table(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Event tables")


def convert(
    source: Annotated[Path, Argument(metavar="INPUT", help="A table (.csv, .npz, .parquet) or a scan (.h5, PETSIRD).")],
    out: Annotated[Path, Option(help="A scan (.h5, .petsird), or NAME.hs for NAME_CLASS.hs sinograms.")],
    template: Annotated[
        str, Option(metavar="T.hs|fast", help="For sinograms: the header that gives their bins.")
    ] = "fast",
    scanner: Annotated[str | None, _table("The scanner.", "brain|small|TOML")] = None,
    time_unit: Annotated[str | None, _table("The unit of the column dt.", "ps|ns|s|mm")] = None,
    time_sign: Annotated[str | None, _table("What dt is, for detections 1 and 2.", "t1-t2|t2-t1")] = None,
    length_unit: Annotated[str, _table("The unit of the coordinates.", "mm|cm|m")] = "mm",
    column: Annotated[
        list[str] | None, _table("Your name for a column, such as dt=delta_t. Repeatable.", "ROLE=NAME")
    ] = None,
    threshold_column: Annotated[str | None, _table("Classify by this quantity, not by label.", "NAME")] = None,
    thresholds: Annotated[str | None, _table("The limits between the classes.", "T,T")] = None,
    fast_when: Annotated[str, _table("low for a rise time, high for a photon count.", "low|high")] = "low",
    ctr: o.Ctr = None,
    fractions: o.Fractions = None,
    classes_file: o.ClassesFile = None,
    attenuation: o.Attenuation = None,
    unit: o.Unit = o.AttenuationUnit.PER_CM,
    shape: o.Shape = None,
    voxel_size: o.VoxelSize = None,
    quiet: o.Quiet = False,
) -> None:
    """Turn an event table into a scan, or a scan into another format or into sinograms.

    A table has the columns dt; crystal1 and crystal2, or x1 y1 z1 x2 y2 z2; and label. It may add counts and
    background.
    """
    o.check_output(out, [source, attenuation])
    given, attenuation_per_mm = o.given_classes(ctr, classes_file, fractions), o.given_attenuation(attenuation, unit)
    if source.suffix.lower() in TABLE_SUFFIXES:
        if scanner is None or time_unit is None or time_sign is None or given is None:
            raise InputError(f"{source}: a table needs --scanner, --time-unit, --time-sign, and --ctr or --classes")
        if out.suffix.lower() not in (".h5", ".hdf5"):
            raise InputError(f"{out}: convert a table to a .h5 scan first")
        form = TableFormat(
            time_unit=time_unit.lower(),
            time_sign=time_sign.lower(),
            length_unit=length_unit.lower(),
            columns={role.lower(): name for role, _, name in (pair.partition("=") for pair in column or ())},
            threshold_column=threshold_column,
            fast_when=fast_when,
            thresholds=() if thresholds is None else o.listed("--thresholds", thresholds, float),
        )
        detector = load_scanner(scanner)
        chunks = read_event_table(source, form, detector, given[0])
        first = Scan(
            events=next(chunks),
            classes=given[0],
            confusion=given[1],
            scanner=detector,
            grid=o.given_grid(detector.default_grid(), shape, voxel_size),
            attenuation_per_mm=attenuation_per_mm,
            description=f"From {source.name}",
        )
        echo(f"wrote {out}: {write_table_as_scan(out, first, chunks, not quiet):,} events")
        warn_if_reversed(first, source)
        return

    if scanner or time_unit or time_sign or column or threshold_column or thresholds:
        raise InputError(f"{source}: the options for event tables need a file ending in {', '.join(TABLE_SUFFIXES)}")
    if given is None and fractions is not None:
        raise InputError("--fractions needs --ctr or --classes")
    to_sinograms = out.suffix.lower() == ".hs"
    if not to_sinograms:
        check_scan_name(out)
    scan = load(source, classes=given and given[0], progress=not quiet)
    scan = replace(
        scan,
        grid=o.given_grid(scan.grid, shape, voxel_size),
        confusion=scan.confusion if given is None or given[1] is None else given[1],
        attenuation_per_mm=attenuation_per_mm or scan.attenuation_per_mm,
    )
    if to_sinograms:
        written = write_histograms(out, scan, template_or_path(template, ".hs"), not quiet)
    else:
        save(out, scan)
        written = [out]
    echo(f"wrote {', '.join(map(str, written))}")
