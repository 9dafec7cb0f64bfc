"""`multitof convert`."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from multitof.calibration.check import QUICK_EVENTS, check_raw
from multitof.cli import options as o
from multitof.errors import InputError, naming, whole_number
from multitof.forward.histogram import histogram, mult_factors
from multitof.io.foreign import refuse_foreign
from multitof.io.gate.events import GateOptions, GateReader
from multitof.io.gate.files import is_gate_file
from multitof.io.interfile.histograms import write_histograms
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.io.scan_file import read_scan, write_streamed_scan
from multitof.io.scanner_file import load_scanner
from multitof.io.scans import check_scan_name, save
from multitof.io.tables.events import TableFormat, read_event_table
from multitof.io.tables.opening import TABLE_SUFFIXES
from multitof.io.tables.thresholds import Thresholds
from multitof.io.templates import template_or_path
from multitof.io.text import plain_suffix
from multitof.model.classes import timed_labels
from multitof.model.events import Coincidences
from multitof.model.scan import Scan

_SCAN, _TABLE, _GATE = "a scan", "an event table", "GATE's output"
_table, _gate, _both = (partial(o.in_panel, name) for name in ("Event tables", "GATE", "Event tables and GATE"))
# The kinds of input that each of these options is for.
_OPTIONS_FOR = {
    **dict.fromkeys(("scanner", "threshold_column", "thresholds"), (_TABLE, _GATE)),
    **dict.fromkeys(("time_unit", "time_sign", "column", "first_crystal"), (_TABLE,)),
    **dict.fromkeys(("tree", "trues_only", "energy_window", "draw_timing"), (_GATE,)),
}


def convert(
    *,
    sources: Annotated[
        list[Path],
        Argument(metavar="INPUT", help="GATE files (.root, .dat), tables (.csv, .npz, .parquet) or one scan."),
    ],
    out: Annotated[
        Path, Option(metavar="FILE", help="A scan (.h5, .petsird), or NAME.hs for NAME_CLASS.hs sinograms.")
    ],
    template: Annotated[
        str, Option(metavar="T.hs|fast", help="For sinograms: the header that gives their bins.")
    ] = "fast",
    scanner: Annotated[str | None, _both("A scanner file, or a shipped scanner.", metavar="TOML|NAME")] = None,
    threshold_column: Annotated[
        str | None, _both("Classify by this quantity, or by NAME1 and NAME2.", metavar="NAME")
    ] = None,
    thresholds: Annotated[str | None, _both("The limits between the classes.", metavar="T,T")] = None,
    fast_when: Annotated[str, _both("low for a rise time, high for a photon count.", metavar="low|high")] = "low",
    draw_timing: Annotated[bool, _gate("Draw each event's class and timing error.", "--draw-timing")] = False,
    seed: Annotated[int, _gate("The same seed gives the same draws.", metavar="N")] = 0,
    trues_only: Annotated[bool, _gate("Leave out scatter, randoms and delayeds.", "--trues-only")] = False,
    energy_window: Annotated[str | None, _gate("Keep only these energies, in keV.", metavar="LOW,HIGH")] = None,
    tree: Annotated[list[str] | None, _gate("The tree to read, if several fit. Repeatable.", metavar="NAME")] = None,
    time_unit: Annotated[
        str | None, _table("The unit of the times, or a tick such as 13ps.", metavar="ps|ns|s|mm")
    ] = None,
    time_sign: Annotated[str | None, _table("What dt is, for detections 1 and 2.", metavar="t1-t2|t2-t1")] = None,
    length_unit: Annotated[str, _table("The unit of the coordinates.", metavar="mm|cm|m")] = "mm",
    first_crystal: Annotated[int, _table("The index of the first crystal.", metavar="0|1")] = 0,
    column: Annotated[
        list[str] | None, _table("Your name for a column, such as dt=delta_t. Repeatable.", metavar="ROLE=NAME")
    ] = None,
    kernels: o.Classes,
    fractions: o.Fractions = None,
    given_map: o.Attenuation,
    grid: o.Grid,
    check: o.Check = True,
    quiet: o.Quiet = False,
) -> None:
    """Turn GATE's output or event tables into a scan, or a scan into another format or into sinograms.

    A table has the columns dt, or time1 and time2; crystal1 and crystal2, or x1 y1 z1 x2 y2 z2; and label. It may add
    delayed, counts and background.
    """
    kind = _kind_of(sources, dict(locals()))
    o.check_output(out, [*sources, given_map.attenuation])
    given = kernels.read(fractions)
    if kind == _SCAN:
        if not (to_sinograms := out.suffix.lower() == ".hs"):
            check_scan_name(out)
        scan = given_map.read_scan(sources[0], given, not quiet)
        scan = replace(scan, grid=grid.read(scan.grid))
        if to_sinograms:
            written = _histogram(out, scan, template_or_path(template, ".hs"), not quiet)
        else:
            save(out, scan)
            written = [out]
        echo(f"wrote {', '.join(map(str, written))}")
        return

    if scanner is None or given is None or (kind == _TABLE and time_unit is None and timed_labels(given[0])):
        needs = (
            "a table needs --scanner, --time-unit, --time-sign for dt,"
            if kind == _TABLE
            else f"{kind} needs --scanner,"
        )
        raise InputError(f"{sources[0]}: {needs} and --ctr or --classes")
    if out.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{out}: convert {kind} to a .h5 scan first")
    if (threshold_column is None) != (thresholds is None):
        raise InputError("a threshold column and its thresholds go together")
    by_quantity = None
    if threshold_column is not None and thresholds is not None:
        by_quantity = Thresholds(threshold_column, o.listed("--thresholds", thresholds, float), fast_when)
    detector, reader = load_scanner(scanner), None
    parts: Iterable[Coincidences]
    if kind == _GATE:
        options = GateOptions(
            trees=tree or (),
            trues_only=trues_only,
            energy_window_kev=o.given_energy_window(energy_window),
            timing_seed=whole_number("--seed", seed, minimum=0) if draw_timing else None,
            thresholds=by_quantity,
        )
        parts = reader = GateReader(sources, options, detector, *given)
        detector = reader.scanner
    else:
        form = TableFormat(
            time_unit=(time_unit or "ps").lower(),
            time_sign=time_sign and time_sign.lower(),
            length_unit=length_unit.lower(),
            columns={role.lower(): name for role, _, name in (pair.partition("=") for pair in column or ())},
            thresholds=by_quantity,
            first_crystal=first_crystal,
        )
        parts = chain.from_iterable(read_event_table(source, form, detector, given[0]) for source in sources)
    prompts, delayeds = write_streamed_scan(
        out, parts, not quiet, classes=given[0], confusion=given[1], scanner=detector,
        grid=grid.read(detector.default_grid()), attenuation_per_mm=given_map.read_map(),
        description=f"From {sources[0].name}" + (f" and {len(sources) - 1} more" if sources[1:] else ""),
    )  # fmt: skip
    echo(f"wrote {out}: {prompts:,} events" + (f" and {delayeds:,} delayeds" if delayeds else ""))
    if check:
        check_raw(read_scan(out, slice(QUICK_EVENTS)), sources[0])
    for reason, count in (+reader.left_out).items() if reader else ():
        echo(f"left out {count:,} that {reason}")


def _histogram(out: Path, scan: Scan, template: Path, progress: bool) -> list[Path]:
    header = SinogramHeader.read(template)
    if timed_labels(scan.classes):
        with naming(template):
            header.layout.require_tof()
    counts, grid = histogram(scan, header.layout), header.layout.default_grid()
    return write_histograms(out, scan, header, counts, mult_factors(scan, header.layout, grid, progress))


def _kind_of(sources: list[Path], options: dict[str, Any]) -> str:
    """What the inputs are, after checking that they and the options go together."""
    kinds = set()
    for path in sources:
        kinds.add(_TABLE if plain_suffix(path) in TABLE_SUFFIXES else _GATE if is_gate_file(path) else _SCAN)
        if _SCAN in kinds:
            with naming(path):
                refuse_foreign(path)
    if len({path.resolve() for path in sources}) < len(sources):
        raise InputError("an input is given twice, which would double its events")
    if len(kinds) > 1 or (_SCAN in kinds and sources[1:]):
        raise InputError("several inputs must be all GATE files, or all tables")
    kind = kinds.pop()
    for name, takers in _OPTIONS_FOR.items():
        if options[name] and kind not in takers:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{sources[0]}: is {kind}, and {flag} is only for {' or '.join(takers)}")
    return kind
