"""`multitof convert`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from multitof import conversion
from multitof.cli import options as o
from multitof.cli.outputs import check_output
from multitof.corrections.absolute import require_map
from multitof.errors import InputError, naming, one_of
from multitof.export import SCAN_SUFFIXES, save
from multitof.forward.baselines import with_class_kernels
from multitof.forward.build import forward_model
from multitof.forward.histogram import histogram, mult_factors
from multitof.geometry.axes import GATE_WORLD, LPS_SIGNS
from multitof.io.interfile.histograms import factors_path, paths_by_class, write_histograms
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.io.scanner_file import load_scanner
from multitof.io.templates import template_or_path
from multitof.model.frames import BQ_PER_ML, calibration_in, check_units, parse_stretches
from multitof.model.kernels import NoTiming
from multitof.model.scan import Scan
from multitof.physics.isotopes import Isotope, isotope_of
from multitof.support.atomic import check_suffix
from multitof.support.memory import memory_cap

_table, _gate, _events, _time = (partial(o.in_panel, name) for name in ("Event tables", "GATE", "Events", "Time"))


def convert(
    *,
    sources: Annotated[
        list[Path],
        Argument(metavar="INPUT", help="Files of PETsys or GATE, tables (.csv, .npz, .parquet), or one scan."),
    ],
    out: Annotated[
        Path, Option(metavar="FILE", help="A scan (.h5, .petsird, .cdh), a .csv, or NAME.hs for NAME_CLASS.hs.")
    ],
    template: Annotated[
        str, Option(metavar="T.hs|fast", help="For sinograms: the header that gives their bins.")
    ] = "fast",
    scanner: Annotated[
        str | None, o.in_panel(o.MODEL, "A scanner file, or a shipped scanner.", metavar="TOML|NAME")
    ] = None,
    energy_window: Annotated[str | None, _events("Keep only these energies, in keV.", metavar="LOW,HIGH")] = None,
    photopeak: Annotated[
        bool, _events("Put each channel's photopeak at 511 keV, and cut by energy.", "--photopeak")
    ] = False,
    time_offsets: Annotated[Path | None, _events("How late each channel is, in ps.", metavar="FILE")] = None,
    features: Annotated[
        list[str] | None, _events("Keep NAME1 and NAME2 of each hit, for calibrate. Repeatable.", metavar="NAME,NAME")
    ] = None,
    threshold_column: Annotated[
        str | None, _events("Classify by this quantity, or by NAME1 and NAME2.", metavar="NAME")
    ] = None,
    thresholds: Annotated[str | None, _events("The limits between the classes.", metavar="T,T")] = None,
    fast_when: Annotated[str, _events("low for a rise time, high for a photon count.", metavar="low|high")] = "low",
    draw_timing: Annotated[bool, _gate("Draw each event's class and timing error.", "--draw-timing")] = False,
    seed: Annotated[int, _gate("The same seed gives the same draws.", metavar="N")] = 0,
    trues_only: Annotated[bool, _gate("Leave out scatter, randoms and delayeds.", "--trues-only")] = False,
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
    isotope: Annotated[str | None, _time("The isotope, such as F-18.", metavar="NAME")] = None,
    half_life: Annotated[float | None, _time("In place of --isotope, for one positron a decay.", metavar="S")] = None,
    duration: Annotated[
        float | None, _time("The scan's length.", metavar="S", show_default="to the last event")
    ] = None,
    start: Annotated[float | None, _time("The clock's reading at time 0.", metavar="S")] = None,
    intervals: Annotated[
        str | None, _time("When the scanner was recording.", metavar="0-600,900-1200", show_default="from the events")
    ] = None,
    units: Annotated[str | None, _time("For a scan: make its sinograms give this unit.", metavar="Bq/ml")] = None,
    kernels: o.Classes,
    fractions: o.Fractions = None,
    given_map: o.Attenuation,
    patient_position: Annotated[
        str | None,
        o.in_panel(
            o.MODEL,
            "How NIfTI and DICOM images lie in the scanner.",
            metavar="HFS|HFP|FFS|FFP|GATE",
            show_default="GATE for its output, else HFS",
        ),
    ] = None,
    grid: o.Grid,
    memory: o.Memory = None,
    check: o.Check = True,
    quiet: o.Quiet = False,
) -> None:
    """Turn PETsys' or GATE's output or tables into a scan, or a scan into another format or into sinograms.

    A table has the columns dt, or time1 and time2; crystal1 and crystal2, channel1 and channel2, or x1 y1 z1 x2 y2 z2;
    and label. It may add time_s, energy1 and energy2, delayed, counts, background, shift_ps and fwhm_ps.
    """
    kind = conversion.kind_of(sources, dict(locals()))
    check_output(out)
    position = patient_position and one_of("--patient-position", patient_position.upper(), list(LPS_SIGNS))
    given, emitter = kernels.read(fractions), _isotope(isotope, half_life)
    intervals_s: Any = intervals and parse_stretches("--intervals", intervals)
    if kind == conversion.SCAN:
        if not (to_sinograms := out.suffix.lower() == ".hs"):
            check_suffix(out, "a scan", *SCAN_SUFFIXES)
        scan = o.on_scanner(given_map.read_scan(sources[0], given, not quiet, position, memory), scanner)
        with naming(sources[0]):
            if intervals_s:
                scan = replace(scan, intervals_s=intervals_s, duration_s=duration)
            duration_s = scan.duration_s if duration is None else duration
            scan = replace(scan, grid=grid.read(scan.grid), isotope=emitter or scan.isotope, duration_s=duration_s)
            if units is not None:
                require_map(scan, BQ_PER_ML)
                scan = replace(scan, calibration=calibration_in(scan, check_units(units)))
        with forward_model(scan).within(memory, conversion.WORKING_BYTES, "convert"):
            if to_sinograms:
                written = _histogram(out, scan, template_or_path(template, ".hs"), not quiet)
            else:
                save(out, scan)
                written = [out]
        bins = f", with the bins of --template {template}" if to_sinograms else ""
        echo(f"wrote {', '.join(map(str, written))}{bins}")
        return

    if scanner is None or (given is None and not features):
        needs = (
            "a table needs --scanner, --time-unit, --time-sign for dt,"
            if kind == conversion.TABLE
            else f"{kind} needs --scanner,"
        )
        raise InputError(f"{sources[0]}: {needs} and --ctr or --classes, or --features")
    if units is not None:
        raise InputError(f"{sources[0]}: is {kind}; convert it to a scan first, and give --units to reconstruct")
    with memory_cap(memory):
        detector = load_scanner(scanner)
    prompts, delayeds, left_out = conversion.convert(
        sources, out, detector, given and given[0], confusion=given and given[1],
        features=[name.strip() for names in features or () for name in names.split(",")],
        grid=grid.read(detector.default_grid()),
        attenuation_per_mm=given_map.read_map(position or (GATE_WORLD if kind == conversion.GATE else None)),
        patient_position=position, isotope=emitter, duration_s=duration, start_s=start, intervals_s=intervals_s,
        energy_window_kev=o.given_energy_window(energy_window), photopeak=photopeak, time_offsets=time_offsets,
        threshold_column=threshold_column, fast_when=fast_when,
        thresholds=None if thresholds is None else o.listed("--thresholds", thresholds, float),
        time_unit=time_unit, time_sign=time_sign, length_unit=length_unit,
        first_crystal=first_crystal, columns=dict(pair.partition("=")[::2] for pair in column or ()), trees=tree or (),
        trues_only=trues_only, draw_timing=draw_timing, seed=seed, memory=memory, check=check, progress=not quiet,
    )  # fmt: skip
    echo(f"wrote {out}: {prompts:,} events" + (f" and {delayeds:,} delayeds" if delayeds else ""))
    for reason, count in left_out.items():
        echo(f"left out {count:,} that {reason}")


def _isotope(name: str | None, half_life_s: float | None) -> Isotope | None:
    with naming("--isotope" if half_life_s is None else "--half-life"):
        if name is not None and half_life_s is not None:
            raise InputError("give it or --isotope, not both")
        return Isotope(half_life_s) if half_life_s is not None else None if name is None else isotope_of(name)


def _histogram(out: Path, scan: Scan, template: Path, progress: bool) -> list[Path]:
    header, scan = SinogramHeader.read(template), with_class_kernels(scan)
    for path in (*paths_by_class(out, scan.classes), factors_path(out)):
        check_output(path)
    if header.layout.tof_bin_mm is None:
        untimed = [replace(item, kernel=NoTiming(), tof_bin_mm=None, tof_window_mm=None) for item in scan.classes]
        scan = replace(scan, classes=untimed)
    counts, grid = histogram(scan, header.layout), header.layout.default_grid()
    return write_histograms(out, scan, header, counts, mult_factors(scan, header.layout, grid, progress))
