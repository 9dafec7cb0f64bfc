"""`convert`: from the files of a simulator or of a scanner's electronics to a scan file."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from multitof.calibration.check import check_raw
from multitof.errors import InputError, naming, warn, whole_number
from multitof.geometry.attenuation import check_in_view
from multitof.geometry.axes import GATE_WORLD, HEAD_FIRST_SUPINE
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.geometry.scanner import Scanner
from multitof.io.clock import Clock, Stamped
from multitof.io.crystal_values import read_crystal_values
from multitof.io.describe import printable
from multitof.io.foreign import refuse_foreign
from multitof.io.gate.events import GateOptions, GateReader
from multitof.io.gate.files import is_gate_file
from multitof.io.petsys.files import open_petsys, parts_with_events, petsys_form
from multitof.io.repeats import Repeats
from multitof.io.scan_file import read_scan, write_streamed_scan
from multitof.io.tables.events import TableFormat, TableReader
from multitof.io.tables.opening import TABLE_SUFFIXES
from multitof.io.tables.thresholds import Thresholds
from multitof.io.text import plain_suffix
from multitof.model.classes import TimingClass, check_classes, timed_labels
from multitof.model.events import Coincidences
from multitof.model.kernels import NoTiming
from multitof.model.scan import checked_intervals
from multitof.model.timing_draws import digitise
from multitof.physics.isotopes import Isotope, isotope_of
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_FEATURES, check_limit
from multitof.support.memory import Memory, memory_cap, refuse_small_cap
from multitof.support.progress import progress_bar
from multitof.support.sampling import SOME_ROWS

SCAN, TABLE, GATE, PETSYS = "a scan", "an event table", "GATE's output", "PETsys' output"
WORKING_BYTES = 100e6
# The kinds of input that each of these options is for.
_OPTIONS_FOR = {
    **dict.fromkeys(("threshold_column", "thresholds", "features", "energy_window", "start"), (TABLE, GATE, PETSYS)),
    **dict.fromkeys(("photopeak", "time_offsets", "column"), (TABLE, PETSYS)),
    **dict.fromkeys(("time_unit", "time_sign", "first_crystal"), (TABLE,)),
    **dict.fromkeys(("tree", "trues_only", "draw_timing"), (GATE,)),
}


class Conversion(NamedTuple):
    """The counts that were written, and those that were `left_out`, by reason."""

    prompts: int
    delayeds: int
    left_out: Counter[str]


def convert(
    sources: PathLike | Sequence[PathLike], out: PathLike, scanner: Scanner,
    classes: Sequence[TimingClass] | None = None, *, features: Sequence[str] = (),
    confusion: np.ndarray | None = None, grid: ImageGrid | None = None, attenuation_per_mm: Image | None = None,
    isotope: Isotope | str | None = None, duration_s: float | None = None, start_s: float | None = None,
    intervals_s: Sequence[tuple[float, float]] | None = None,
    energy_window_kev: tuple[float, float] | None = None, photopeak: bool = False,
    time_offsets: PathLike | None = None, threshold_column: str | None = None,
    thresholds: Sequence[float] | None = None, fast_when: str = "low", time_unit: str | None = None,
    time_sign: str | None = None, length_unit: str = "mm", first_crystal: int = 0,
    columns: Mapping[str, str] | None = None, trees: Sequence[str] = (), trues_only: bool = False,
    draw_timing: bool = False, seed: int = 0, patient_position: str | None = None, memory: Memory = None,
    check: bool = True, progress: bool = False,
) -> Conversion:  # fmt: skip
    """Stream the output of PETsys or GATE, or event tables, into a scan file, which `load` then reads.

    Args:
        sources: One file, or several of one kind.
        out: The .h5 file to write.
        scanner, classes, confusion, grid, attenuation_per_mm, isotope, duration_s, intervals_s: As for a `Scan`.
        features: Keep these numbers of each hit, from the columns `NAME1` and `NAME2`. `classes` may then be left out,
            for `calibrate` to fit.
        start_s: The clock's reading at time 0. By default it is 0, and for time stamps the first event's.
        energy_window_kev: Keep only these energies.
        photopeak: Scale each channel's energies so that its photopeak lies at 511 keV, and then cut them.
        time_offsets: A file that says how late each channel is, in ps.
        threshold_column, thresholds, fast_when: Make the classes from a measured quantity.
        time_unit, time_sign, length_unit, first_crystal: What a table's numbers mean.
        columns: A table's own name for any role.
        trees, trues_only, draw_timing, seed: For GATE, as the options of the command.
        patient_position: How NIfTI and DICOM images lie in the scanner. For GATE's output it is `"GATE"` by default.
        memory: The most that the process may take, such as `"1.5GB"`. Too little is refused at once.
        check: Run a quick form of `multitof.check`, and warn of what it finds.
        progress: Show a progress bar.

    Returns:
        `prompts` and `delayeds`, the counts that were written, and `left_out`, the others by reason.
    """
    paths = [Path(sources)] if isinstance(sources, str | os.PathLike) else list(map(Path, sources))
    flags = {"energy_window": energy_window_kev, "start": start_s, "column": columns, "tree": trees}
    if (kind := kind_of(paths, dict(locals()) | flags)) == SCAN:
        raise InputError(f"{paths[0]}: is none of {TABLE}, {GATE} and {PETSYS}; read a scan with multitof.load")
    if kind == PETSYS:
        paths = parts_with_events(paths)
    if classes is None and not features:
        raise InputError(f"{paths[0]}: needs its timing classes, or features from which to fit them")
    classes = check_classes([TimingClass(NoTiming())] if classes is None else classes)
    features = [features] if isinstance(features, str) else list(features)
    if (rule := classes[0].from_features) is not None and not draw_timing:
        features += rule.features
    check_limit("features", len(features := list(dict.fromkeys(features))), MAX_FEATURES)
    if kind == TABLE and time_unit is None and (features or timed_labels(classes)):
        raise InputError(f"{paths[0]}: a table needs --time-unit, and --time-sign for dt")
    with memory_cap(memory):
        refuse_small_cap(WORKING_BYTES, "convert")
    if Path(out).suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{out}: convert {kind} to a .h5 scan first")
    if (threshold_column is None) != (thresholds is None):
        raise InputError("a threshold column and its thresholds go together")
    by_quantity = None if thresholds is None else Thresholds(str(threshold_column), thresholds, fast_when)
    isotope = None if isotope is None else isotope_of(isotope)
    if intervals_s is not None and duration_s is None:
        duration_s = checked_intervals(intervals_s)[-1][1]
    clock = Clock(start_s, duration_s, intervals_s is not None)
    if time_offsets is not None:
        offsets_ps: Any = read_crystal_values(time_offsets, scanner)
        classes = [replace(item, crystal_offsets_ps=offsets_ps) for item in classes]
    reader: GateReader | TableReader
    if kind == GATE:
        options = GateOptions(
            trees=trees, trues_only=trues_only, energy_window_kev=energy_window_kev, thresholds=by_quantity,
            features=features, timing_seed=whole_number("--seed", seed, minimum=0) if draw_timing else None,
        )  # fmt: skip
        reader = GateReader(paths, options, scanner, classes, confusion)
    else:
        form = TableFormat(
            time_unit=(time_unit or "ps").lower(), time_sign=time_sign and time_sign.lower(),
            length_unit=length_unit.lower(), columns={role.lower(): name for role, name in (columns or {}).items()},
            thresholds=by_quantity, first_crystal=first_crystal, energy_window_kev=energy_window_kev,
            features=features, photopeak=photopeak, opener=open_petsys if kind == PETSYS else None,
        )  # fmt: skip
        reader = TableReader(paths, form, scanner, classes)
    grid, repeats = grid or scanner.default_grid(), Repeats()
    is_from_gate = kind == GATE or (attenuation_per_mm and attenuation_per_mm.grid.patient_position == GATE_WORLD)
    if patient_position is not None or (is_from_gate and grid.patient_position == HEAD_FIRST_SUPINE):
        grid = replace(grid, patient_position=patient_position or GATE_WORLD)
    if attenuation_per_mm is not None:
        check_in_view(as_it_lay(attenuation_per_mm, grid.patient_position), scanner.positions_mm)
    parts: Iterable[Coincidences] = clock.timed(_with_progress(reader, progress))
    if kind == GATE and (timed_labels(classes) or not features):
        parts = (_digitised(part, classes) for part in parts)
    prompts, delayeds = write_streamed_scan(
        out, repeats.watching(parts), progress, classes=classes, confusion=confusion, scanner=reader.scanner,
        grid=grid, attenuation_per_mm=attenuation_per_mm, isotope=isotope, duration_s=duration_s,
        intervals_s=intervals_s, is_scatter_free=trues_only,
        description=f"From {printable(paths[0].name)}" + (f" and {len(paths) - 1} more" if paths[1:] else ""),
    )  # fmt: skip
    repeats.warn_of_any(", ".join(map(str, paths[:3])) + " and the others" * bool(paths[3:]))
    if kind == PETSYS and not (energy_window_kev or photopeak):
        warn("no energy window was applied, and PETsys applies none by default; give --photopeak or --energy-window")
    if check:
        check_raw(read_scan(out, slice(SOME_ROWS)), paths[0])
    return Conversion(prompts, delayeds, reader.left_out + clock.left_out)


def _with_progress(parts: Iterable[Stamped], progress: bool) -> Iterator[Stamped]:
    with progress_bar("reading", None, progress, "event") as bar:
        for part in parts:
            bar.update(len(part.events))
            yield part


def _digitised(part: Coincidences, classes: Sequence[TimingClass]) -> Coincidences:
    return Coincidences(digitise(part.prompts, classes), part.delayeds and digitise(part.delayeds, classes))


def kind_of(sources: Sequence[Path], options: Mapping[str, Any]) -> str:
    """What the inputs are, after checking that they and the options, by their flags' names, go together."""
    is_described = any(options.get(name) for name, takers in _OPTIONS_FOR.items() if takers == (TABLE,))
    kinds = {_kind(path, is_described) for path in sources}
    if len({path.resolve() for path in sources}) < len(sources):
        raise InputError("an input is given twice, which would double its events")
    if len(kinds) != 1 or (SCAN in kinds and sources[1:]):
        raise InputError("several inputs must be all GATE files, all PETsys files, or all tables")
    kind = kinds.pop()
    for name, takers in _OPTIONS_FOR.items():
        if options.get(name) and kind not in takers:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{sources[0]}: is {kind}, and {flag} is only for {' or '.join(takers)}")
    return kind


def _kind(path: Path, is_described: bool) -> str:
    """A header that the options describe makes a table of what looks like PETsys' text."""
    if path.is_file() and petsys_form(path, may_have_header=not is_described):
        return PETSYS
    if plain_suffix(path) in TABLE_SUFFIXES:
        return TABLE
    if is_gate_file(path):
        return GATE
    with naming(path):
        refuse_foreign(path)
    return SCAN
