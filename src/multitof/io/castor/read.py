"""Read CASToR's list mode, with its scanner, its normalisation, and each event's randoms and scatter.

Its TOF value is t1 − t2, which grows towards the second crystal. That is our `end`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, naming, non_negative, positive, warn
from multitof.geometry.pairs import pair_efficiencies
from multitof.geometry.scanner import Scanner
from multitof.io.castor import records as form
from multitof.io.castor.header import Header
from multitof.io.castor.scanner import read_scanner
from multitof.io.scan_file import read_scan
from multitof.io.scratch_scan import scan_of_stream
from multitof.model.classes import TimingClass, offsets_mm
from multitof.model.events import Coincidences, Events
from multitof.model.kernels import MM_PER_PS, GaussianKernel, NoTiming
from multitof.model.scan import Scan
from multitof.physics.isotopes import Isotope, isotope_of
from multitof.support.arrays import ratio
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_PAIR_TABLE_VALUES, check_limit
from multitof.support.memory import require_memory

_ADD_NORM = f"add the line '{form.NORM_KEY}: FILE.cdh', with the file that castor-recon takes as -norm"


def is_castor(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".cdh"


def read_castor(path: PathLike, gets_map: bool = False) -> Scan:
    """Its image has the units of CASToR's. If the scan `gets_map`, that stands for the file's attenuation factors."""
    header = Header(Path(path))
    return _with_own_model(header) if form.MODEL_KEY in header else _from_castors_files(_EventFile(header), gets_map)


class _EventFile:
    def __init__(self, header: Header) -> None:
        self.header, self.records = header, form.Records(header, form.LIST_MODE)
        self.start_s = non_negative("'Start time (s)'", header.number("Start time (s)"))
        self.duration_s = positive("'Duration (s)'", header.number("Duration (s)"))
        self.isotope = _isotope(header.text("Isotope", "unknown"))
        factor = positive("'Calibration factor'", header.number("Calibration factor", default=1))
        self.calibration = form.positrons_per_bq(self.isotope, self.start_s, self.duration_s) / factor
        self._fwhm_ps, self._bin_mm, self._range_mm = None, None, 1.0
        if "tof_ps" in self.records.fields:
            self._fwhm_ps = positive(f"'{form.RESOLUTION}'", header.number(form.RESOLUTION))
            self._range_mm = positive(f"'{form.RANGE}'", header.number(form.RANGE)) * MM_PER_PS
            self._bin_mm = max(header.number(form.BIN, default=0), 0) * MM_PER_PS or None

    def timing(self, item: TimingClass) -> TimingClass:
        """The class, with the header's width and bins."""
        shift_ps = getattr(item.kernel, "shift_ps", 0.0)
        kernel = NoTiming() if self._fwhm_ps is None else GaussianKernel(self._fwhm_ps, shift_ps)
        return replace(item, kernel=kernel, tof_bin_mm=self._bin_mm)

    def columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Randoms are counts a second on the whole line, and scatter on each mm of it if the events have timing."""
        fields, names = self.records.fields, ("tof_ps", "scatter", "randoms")
        tof_ps, scatter, randoms = (rows[name] if name in fields else np.zeros(len(rows)) for name in names)
        columns = {"tof_mm": tof_ps * MM_PER_PS, "time_s": rows["time_ms"] / 1000}
        if "scatter" in fields or "randoms" in fields:
            columns["class_randoms"] = randoms * self.duration_s / self._range_mm
            columns["background"] = columns["class_randoms"] + scatter * self.duration_s
        return columns


def _isotope(name: str) -> Isotope | None:
    if name.lower() in ("unknown", "inf"):
        return None
    if name == "GATE_F-18":
        return replace(isotope_of("F-18"), positron_fraction=1.0)
    with naming("'Isotope', which may also be 'unknown'"):
        return isotope_of(name)


def _events(scanner: Scanner, pairs: np.ndarray, columns: dict[str, np.ndarray]) -> Coincidences:
    return Coincidences(Events.from_crystals(scanner.positions_mm, pairs, columns["tof_mm"]).replace(**columns))


def _from_castors_files(file: _EventFile, gets_map: bool) -> Scan:
    header, flagged = file.header, file.records.fields
    if not file.records.count:
        raise InputError("'Number of events' is 0")
    scanner, grid = read_scanner(header)
    wanted, factors = ["norm"] if gets_map else ["norm", "attenuation"], []
    if form.NORM_KEY in header:
        with naming(header.file(form.NORM_KEY)):
            norm = Header(header.file(form.NORM_KEY))
            lines = form.Records(norm, form.NORMALISATION)
            if norm.text("Scanner name") != header.text("Scanner name"):
                raise InputError(f"'Scanner name' is {norm.text('Scanner name')!r}, unlike that of the events")
            factors = [name for name in wanted if name in lines.fields]
            scanner = _normalised(scanner, lines, factors)
    for name in (name for name in wanted if name in flagged and name not in factors):
        way = _ADD_NORM if name == "norm" else f"give --attenuation, or {_ADD_NORM}"
        raise InputError(f"'{form.FLAGS[name]}' is set, and the sensitivity needs that factor for all lines; {way}")
    if "attenuation" in factors:
        warn(f"{header.path}: its attenuation is now a part of the scanner's efficiencies, so add no map to this scan")
    return scan_of_stream(
        _foreign_events(file, scanner, factors),
        header.path.name,
        classes=[file.timing(TimingClass(NoTiming()))],
        scanner=scanner,
        grid=grid,
        calibration=file.calibration,
        isotope=file.isotope,
        intervals_s=[(file.start_s, file.start_s + file.duration_s)],
        description=f"From {header.path.name}",
    )


def _product(rows: np.ndarray, factors: Sequence[str]) -> np.ndarray:
    return np.prod([np.ones(len(rows)), *(rows[name] for name in factors)], axis=0)


def _normalised(scanner: Scanner, lines: form.Records, factors: Sequence[str]) -> Scanner:
    """One module, whose table has every pair. A pair that the file does not list is not in coincidence."""
    count = scanner.crystals
    check_limit("pairs of crystals in a normalisation", count**2, MAX_PAIR_TABLE_VALUES)
    require_memory(4 * count**2, "the normalisation")
    table = np.zeros((count, count), np.float32)
    for rows in lines.chunks(count):
        pairs = rows["crystals"]
        np.add.at(table, (pairs.max(axis=1), pairs.min(axis=1)), ratio(1.0, _product(rows, factors)).astype("f4"))
    # The check and the estimate of the randoms look for a crystal's own share in its efficiency.
    sums = table.sum(axis=0) + table.sum(axis=1)
    efficiencies = sums / (sums.mean() or 1)
    table *= ratio(1.0, efficiencies)
    table *= ratio(1.0, efficiencies)[:, None]
    one_module: Any = {"module": np.zeros(count, int), "module_pairs": [[0]]}
    return replace(scanner, efficiencies=efficiencies, pair_tables=table.reshape(1, count, 1, count, 1), **one_module)


def _foreign_events(file: _EventFile, scanner: Scanner, factors: Sequence[str]) -> Iterator[Coincidences]:
    first_ms = next(file.records.chunks(scanner.crystals))["time_ms"][0]
    has_times = any((rows["time_ms"] != first_ms).any() for rows in file.records.chunks(scanner.crystals))
    end_s, outside = file.start_s + file.duration_s, 0
    rounding_s = 1e-3 + 1e-5 * end_s  # CASToR's tools write six digits.
    for rows in file.records.chunks(scanner.crystals):
        if has_times:
            times_s = rows["time_ms"] / 1000
            is_inside = (times_s >= file.start_s - rounding_s) & (times_s <= end_s + rounding_s)
            rows, outside = rows[is_inside], outside + int(np.count_nonzero(~is_inside))
        columns, pairs = file.columns(rows), rows["crystals"].astype(np.int32)
        columns.pop("class_randoms", None)  # Frames scale a scatter that is not ours as they do the randoms.
        if "background" in columns and factors and all(name in file.records.fields for name in factors):
            # Only the background's ratio to an event's factors counts, and those may differ from its line's.
            columns["background"] = columns["background"] * _product(rows, factors) * pair_efficiencies(scanner, pairs)
        times_s = columns.pop("time_s").clip(file.start_s, np.nextafter(np.float32(end_s), 0))
        yield _events(scanner, pairs, columns | ({"time_s": times_s} if has_times else {}))
    span = f"'Start time (s)' and 'Duration (s)', which reach from {file.start_s:g} to {end_s:g} s"
    if outside == file.records.count:
        raise InputError(f"all events lie outside {span}")
    if outside:
        warn(f"{file.header.path}: {outside:,} events lie outside {span}, and are left out, as CASToR does")


def _with_own_model(header: Header) -> Scan:
    """An export of ours, whose scan file without events has all that CASToR's files cannot say."""
    with naming(path := header.file(form.MODEL_KEY)):
        model = read_scan(path)
    paths = [header.path]
    if header.is_set(form.SPLIT_KEY):
        paths = [path.with_name(f"class{label}.cdh") for label in range(len(model.classes))]
    files = []
    for path in paths:
        with naming(path):
            files.append(file := _EventFile(Header(path)))
            if (file.start_s, file.duration_s, len(paths)) != (0, form.duration_of(model), len(model.classes)):
                raise InputError(f"its times or classes are not those of '{form.MODEL_KEY}'; remove that line")
    classes = [file.timing(item) for file, item in zip(files, model.classes, strict=True)]
    changed = {"classes": classes, "calibration": files[0].calibration}
    kept = {name: value for name, value in vars(model).items() if name not in ("events", "delayeds")}
    scan = scan_of_stream(_own_events(files, model), header.path.name, **kept | changed)
    return replace(scan, delayeds=model.delayeds)


def _own_events(files: Sequence[_EventFile], model: Scan) -> Iterator[Coincidences]:
    if not (count := sum(file.records.count for file in files)):
        raise InputError("'Number of events' is 0")
    for label, (file, item) in enumerate(zip(files, model.classes, strict=True)):
        for rows in file.records.chunks(model.scanner.crystals):
            columns, pairs = file.columns(rows), rows["crystals"]
            columns["tof_mm"] += offsets_mm(model.classes, pairs) + getattr(item.kernel, "shift_mm", 0.0)
            columns["label"] = np.full(len(rows), label)
            if "background" in columns:
                columns["class_background"] = columns["background"]
                columns["background"] = columns["background"] * (count / file.records.count)
            if model.events.time_s is None:
                columns = {name: values for name, values in columns.items() if name not in ("time_s", "class_randoms")}
            yield _events(model.scanner, pairs, columns)
