"""Write CASToR's list mode: a header, and beside it a folder of events, normalisation and scanner."""

import shlex
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.geometry.pairs import pair_count
from multitof.io.castor import records as form
from multitof.io.castor.header import header_text
from multitof.io.castor.scanner import write_scanner
from multitof.io.scan_file import write_scan
from multitof.model.classes import TimingClass, all_detector_kinds
from multitof.model.events import Coincidences, Events, chunks_of, count_of
from multitof.model.kernels import MM_PER_PS, GaussianKernel
from multitof.model.scan import Scan
from multitof.model.stored_events import column_parts, without_new_columns
from multitof.physics.isotopes import isotope_of
from multitof.support.atomic import PathLike, atomic_folder, atomic_path
from multitof.support.limits import check_limit
from multitof.support.memory import require_memory

_OWN_NAMES = r"(events|class\d+)(_norm)?\.cd[hf]|multitof_\w{8}\.(hscan|lut)|model\.h5"
# Those that its table has, and as ours has them to within 1 %. It gives Cu-64 2 % more positrons.
_CASTORS_ISOTOPES = ("C-11", "N-13", "O-15", "F-18", "Na-22", "Ga-68", "Ge-68", "Rb-82", "Zr-89", "Y-90")
_LINE_BYTES, _EVENT_BYTES = 16, 32

Factors = dict[str, np.ndarray]
"""The fields `crystals` and `norm`, and `attenuation` if there is a map. Both divide the expected counts."""


class Listing(NamedTuple):
    """What one file holds. Each part of `events` has only its own background, and `lines` are all in coincidence."""

    timing: TimingClass
    events: Iterator[tuple[Events, Factors]]
    lines: Iterator[Factors]


def folder_of(path: PathLike) -> Path:
    return Path(path).with_name(f"{Path(path).stem}_castor")


def write_castor(path: PathLike, scan: Scan, listings: Sequence[Listing]) -> None:
    """There is one listing for all classes, or one for each."""
    name = folder_of(path).name
    if not name.isprintable() or name[0] in " !" or {*name} & {*"#,"}:
        raise InputError("CASToR cannot read a name with # or a comma in it, or with a blank or ! in front")
    check_limit("the duration in ms", round(1000 * form.duration_of(scan)), 2**32 - 1)
    with atomic_path(path) as scratch, atomic_folder(folder_of(path), _OWN_NAMES) as folder:
        size_bytes = _LINE_BYTES * pair_count(scan.scanner) * len(listings) + _EVENT_BYTES * count_of(scan.events)
        if size_bytes > shutil.disk_usage(folder).free:
            raise InputError(f"the events and every line's normalisation need {size_bytes / 1e9:,.1f} GB of free disk")
        scanner_name = write_scanner(folder, scan.scanner, scan.grid)
        _write_model(folder / "model.h5", scan, is_pooled=len(listings) < len(scan.classes))
        if len(listings) == 1:
            entries = _write_listing(folder / "events", scan, listings[0], scanner_name, f"{name}/")
            comments = [_command(Path(path).name, f"{name}/events", scan)]
        else:
            entries, comments = {form.SPLIT_KEY: 1}, ["CASToR has one kernel, so it takes each class alone:"]
            for label, listing in enumerate(listings):
                stem = f"class{label}"
                own = _write_listing(folder / stem, scan, listing, scanner_name, "")
                (folder / f"{stem}.cdh").write_text(header_text(own, [listing.timing.name or stem]), "utf-8")
                comments.append(_command(f"{name}/{stem}.cdh", f"{name}/{stem}", scan))
        scratch.write_text(header_text(entries | {form.MODEL_KEY: f"{name}/model.h5"}, comments), "utf-8")


def _command(header: str, stem: str, scan: Scan) -> str:
    """For our grid. CASToR's offset moves the scanner."""
    vectors = scan.grid.shape[::-1], scan.grid.voxel_size[::-1], 0.0 - np.array(scan.grid.centre_mm)
    dim, vox, off = (",".join(f"{value:.9g}" for value in vector) for vector in vectors)
    files = shlex.join(["-df", header, "-norm", f"{stem}_norm.cdh"])
    return f"castor-recon {files} -dim {dim} -vox {vox} -off {off}"


def _write_model(path: Path, scan: Scan, is_pooled: bool) -> None:
    no_events = scan.events[:0].replace(background=None)
    model = replace(scan, events=no_events, delayeds=None)
    delayeds: Iterator[Events] = (part for _, part in chunks_of(scan.delayeds or no_events))
    if is_pooled:
        kinds = all_detector_kinds(scan.classes)
        one_class = replace(scan.classes[0], name="", fraction=None, background_share=None, detector_kinds=kinds)
        model = replace(model, classes=[one_class], confusion=None)
        delayeds = (part.replace(label=None) for part in delayeds)
    write_scan(path, model, (Coincidences(no_events, part) for part in delayeds))


def _write_listing(stem: Path, scan: Scan, listing: Listing, scanner_name: str, folder: str) -> dict[str, Any]:
    """Returns the keys of the events' header, for which the data lie in `folder`."""
    lines = form.write_records(Path(f"{stem}_norm.cdf"), form.NORMALISATION, listing.lines)
    lines |= {"Scanner name": scanner_name, "Data filename": f"{stem.name}_norm.cdf"}
    Path(f"{stem}_norm.cdh").write_text(header_text(lines), "utf-8")

    timing, duration_s = listing.timing, form.duration_of(scan)
    isotope = isotope_of(scan.isotope.name) if scan.isotope and scan.isotope.name in _CASTORS_ISOTOPES else None
    entries: dict[str, Any] = {
        "Scanner name": scanner_name,
        "Start time (s)": 0,
        "Duration (s)": duration_s,
        "Calibration factor": form.positrons_per_bq(isotope, 0, duration_s) / scan.calibration,
        "Isotope": isotope.name if isotope else "unknown",
    }
    range_mm = 1.0
    if isinstance(timing.kernel, GaussianKernel):
        range_mm = _range_mm(scan, timing)
        entries |= {form.RESOLUTION: timing.kernel.fwhm_ps, form.RANGE: range_mm / MM_PER_PS}
        if timing.tof_bin_mm is not None:
            entries[form.BIN] = timing.tof_bin_mm / MM_PER_PS
    parts = (_fields(scan, timing, events, range_mm) | factors for events, factors in listing.events)
    entries |= form.write_records(Path(f"{stem}.cdf"), form.LIST_MODE, map(_one_for_each_count, parts))
    # CASToR takes the first line in which a key's words appear, so the user's names come last.
    return entries | {"Data filename": f"{folder}{stem.name}.cdf", form.NORM_KEY: f"{folder}{stem.name}_norm.cdh"}


def _range_mm(scan: Scan, timing: TimingClass) -> float:
    """Over which CASToR spreads a line's randoms."""
    if timing.tof_window_mm is not None:
        return timing.tof_window_mm[1] - timing.tof_window_mm[0]
    parts = column_parts(without_new_columns(scan.events), "tof_mm")
    return 2 * max(float(np.abs(tof_mm).max(initial=1)) for _, tof_mm in parts)


def _fields(scan: Scan, timing: TimingClass, events: Events, range_mm: float) -> dict[str, np.ndarray]:
    """All that an event brings to its record."""
    duration_s = form.duration_of(scan)
    time_s = np.zeros(len(events)) if events.time_s is None else events.time_s.astype(float)
    # CASToR stops reading at the first event that is not before the end.
    fields = {"time_ms": np.floor(1000 * time_s).clip(max=1000 * duration_s - 1)}
    if isinstance(timing.kernel, GaussianKernel):
        fields["tof_ps"] = scan.synchronised(events).tof_mm / MM_PER_PS - timing.kernel.shift_ps
    if events.background is not None:
        has_scatter = scan.corrections is not None and scan.corrections.scatter_share > 0
        randoms = events.background * (not has_scatter) if events.class_randoms is None else events.class_randoms
        fields["randoms"] = randoms * (range_mm / duration_s)
        fields["scatter"] = np.maximum(events.background - randoms, 0) / duration_s
    return fields if events.counts is None else fields | {"counts": events.counts}


def _one_for_each_count(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if (counts := fields.pop("counts", None)) is None:
        return fields
    if (counts % 1).any():
        raise InputError("CASToR's list mode cannot hold counts that are not whole numbers")
    require_memory(3 * _EVENT_BYTES * float(counts.sum()), "a record for each count")
    return {name: values.repeat(counts.astype(int), axis=0) for name, values in fields.items()}
