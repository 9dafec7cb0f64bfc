"""Read a PETSIRD file, one time block at a time.

PETSIRD's TOF value is (t1 − t2) c / 2, which grows towards the second detector. That is our `end`.
"""

import itertools
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from multitof.errors import InputError, naming, warn
from multitof.geometry.axes import position_of
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.io.petsird.dead_time import DeadTimeBlocks
from multitof.io.petsird.scanner import ModuleType, module_types, read_scanner
from multitof.io.petsird.write import WITHOUT_TIMES
from multitof.io.petsird.yardl import Schema, open_yardl
from multitof.io.scratch_scan import scan_of_stream
from multitof.io.text import unzipping
from multitof.model.classes import TimingClass, check_classes
from multitof.model.events import Coincidences, Events
from multitof.model.kernels import MM_PER_PS, GaussianKernel
from multitof.model.scan import Scan
from multitof.support import limits
from multitof.support.atomic import PathLike
from multitof.support.progress import progress_bar

_NO_CLASS = -1
_WINDOWS = ("prompt_events", "delayed_events")
_MOVEMENTS = {"BedMovementTimeBlock": "bed", "GantryMovementTimeBlock": "gantry"}
_DAMAGE = (EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, MemoryError, OverflowError)
# The fields that are read, as the schemas of versions 0.9 to 0.12 have them.
_NEEDED = {
    "ScannerInformation": {
        "scannerGeometry",
        "tofBinEdges",
        "tofResolution",
        "eventEnergyBinEdges",
        "promptEventPolicy",
    },
    "DetectionEfficiencies": {"calibrationFactor", "detectionBinEfficiencies", "modulePairSGIDLUT"},
    "EventTimeBlock": {"timeInterval", "promptEvents", "delayedEvents"},
}

Chunk = tuple[str, tuple[np.ndarray, ...]]
"""The window, and (crystals, tof_mm, label, time_s)."""


def read_petsird(path: PathLike, classes: Sequence[TimingClass] | None = None, progress: bool = False) -> Scan:
    """Each pair of module types is a class, unless `classes` assigns detector kinds to classes."""
    with naming(path), unzipping(), ExitStack() as stack:
        with _blaming_damage():
            _check_schema((reader := stack.enter_context(open_yardl(path))).schema)
            header = reader.read("header")
            scanner = read_scanner(info := header.scanner)
            own = _type_pair_classes(info, scanner)
            classes = own if classes is None else _with_bins(classes, own, scanner)
            dead_time = DeadTimeBlocks(scanner, module_types(info))
            blocks = _event_blocks(reader.stream("timeBlocks"), dead_time)
            chunks = _chunks(blocks, info, _label_table(classes, scanner))
        scan = scan_of_stream(
            stack.enter_context(closing(_parts(chunks, scanner, info, progress))), Path(path).name,
            classes=classes, scanner=scanner, calibration=info.detection_efficiencies.calibration_factor or 1.0,
            grid=replace(scanner.default_grid(), patient_position=_patient_position(header.exam)),
        )  # fmt: skip
        scan = dead_time.applied_to(scan)
    if info.gantry_alignment is not None and not np.allclose(info.gantry_alignment.matrix, np.eye(3, 4), atol=1e-4):
        warn(f"{path}: its gantryAlignment is not applied, so the image is in the frame of the PET gantry")
    return scan


@contextmanager
def _blaming_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"is truncated, damaged or not PETSIRD: {error!r:.200}") from error


def _check_schema(schema: Schema) -> None:
    is_known = all(names <= schema.fields(record).keys() for record, names in _NEEDED.items())
    is_known = is_known and list(schema.fields("CoincidenceEvent")) == ["detectionBins", "tofIdx"]
    if schema.protocol != "PETSIRD" or not is_known:
        raise InputError(
            "has a schema that multitof does not read; it reads those of PETSIRD 0.9 to 0.12. "
            "Write the file again with "
            "a converter that is built on one of them, or read it with its own version of the petsird package and "
            "save its events as a table for multitof convert"
        )


def _patient_position(exam: Any) -> str:
    """From the meanings of its DICOM codes, which version 0.9 lacks."""
    words = repr(getattr(exam, "patient_orientation", "")).lower()
    if "decubitus" in words:
        return position_of("", "decubitus")
    return position_of("feet" if "feet" in words else "head", "prone" if "prone" in words else "supine")


def _parts(chunks: Iterator[Chunk], scanner: Scanner, info: Any, progress: bool) -> Generator[Coincidences, None, None]:
    """The chunks, of which a file may have a thousand a second, joined to a useful size."""
    has_times, prompts = getattr(info.detection_efficiencies, "method_description", "") != WITHOUT_TIMES, 0
    with _blaming_damage(), progress_bar("reading events", None, progress, "event") as bar:
        while batch := _next_batch(chunks):
            lists = []
            for window in _WINDOWS:
                own = [tuple(column[:0] for column in batch[0][1]), *(each for name, each in batch if name == window)]
                *columns, time_s = map(np.concatenate, zip(*own, strict=True))
                lists.append(Events.from_crystals(scanner.positions_mm, *columns, time_s=time_s if has_times else None))
            prompts += len(lists[0])
            bar.update(sum(map(len, lists)))
            yield Coincidences(lists[0], lists[1] or None)
    if not prompts:
        raise InputError("holds no prompt coincidences")


def _next_batch(chunks: Iterator[Chunk]) -> list[Chunk]:
    batch, events = [], 0
    while events < limits.EVENTS_PER_BLOCK / 4 and (chunk := next(chunks, None)):
        batch.append(chunk)
        events += len(chunk[1][0])
    return batch


def _type_pair_classes(info: Any, scanner: Scanner) -> list[TimingClass]:
    types, classes = module_types(info), []
    for first, second in _type_pairs(types):
        if (scanner.module_pairs[types[first].module_rows, types[second].module_rows] == NO_COINCIDENCE).all():
            continue
        with naming(f"tof_bin_edges and tof_resolution [{first}][{second}]"):
            edges_mm = np.asarray(info.tof_bin_edges[first][second].edges, np.float64)
            widths_mm = np.diff(edges_mm)
            if not len(widths_mm) or not np.allclose(widths_mm, widths_mm.mean(), rtol=1e-2):
                raise InputError("the TOF bins must be of one width")
            # A single bin is the coincidence window of a pair without TOF, whose resolution may be unset.
            fwhm_mm = info.tof_resolution[first][second] or (widths_mm[0] if len(widths_mm) == 1 else 0.0)
            high, low = (t * scanner.energy_bins + np.arange(types[t].energy_bins) for t in (first, second))
            kinds = itertools.product(high.tolist(), low.tolist())
            timing = TimingClass(
                GaussianKernel(fwhm_mm / MM_PER_PS), name=f"types-{first}-{second}", tof_bin_mm=widths_mm.mean(),
                tof_window_mm=(edges_mm[0], edges_mm[-1]), detector_kinds=tuple(kinds),
            )  # fmt: skip
        classes.append((fwhm_mm, timing))
    return [timing for _, timing in sorted(classes, key=lambda entry: entry[0])]


def _with_bins(classes: Sequence[TimingClass], own: list[TimingClass], scanner: Scanner) -> list[TimingClass]:
    """The user's classes, each with the TOF bins that the file has for its detectors."""
    if check_classes(classes)[0].detector_kinds is None:
        if len(classes) != len(own):
            raise InputError(f"has {len(own)} classes, not {len(classes)}; assign events to yours with detector_kinds")
        classes = [
            replace(new, fraction=None, background_share=None, detector_kinds=old.detector_kinds)
            for new, old in zip(classes, own, strict=True)
        ]
    own_label, result = _label_table(own, scanner), []
    for label, item in enumerate(classes):
        _label_table([item], scanner)
        sources = [own[k] for k in {own_label[pair] for pair in item.detector_kinds or ()} if k != _NO_CLASS]
        if len({(source.tof_bin_mm, source.tof_window_mm) for source in sources}) != 1:
            raise InputError(
                f"the detector_kinds of class {item.name or label} must be in coincidence and share their TOF bins"
            )
        result.append(replace(item, tof_bin_mm=sources[0].tof_bin_mm, tof_window_mm=sources[0].tof_window_mm))
    return result


def _label_table(classes: Sequence[TimingClass], scanner: Scanner) -> np.ndarray:
    """The label of each pair of detector kinds."""
    table = np.full((scanner.detector_kinds,) * 2, _NO_CLASS)
    for label, item in enumerate(classes):
        for pair in item.detector_kinds or ():
            if max(pair) >= len(table):
                raise InputError(f"detector_kinds names kind {max(pair)}, but the scanner has {len(table)}")
            if table[pair] not in (_NO_CLASS, label):
                raise InputError(f"the detector_kinds {list(pair)} belong to two classes")
            table[pair] = table[pair[::-1]] = label
    return table


def _type_pairs(types: list[ModuleType]) -> Iterator[tuple[int, int]]:
    return ((first, second) for first in range(len(types)) for second in range(first + 1))


def _event_blocks(blocks: Iterator[Any], dead_time: DeadTimeBlocks) -> Iterator[Any]:
    """A file may tell where its bed and its gantry are, as long as they stay there."""
    places: dict[str, str] = {}
    for block in blocks:
        if block.kind == "EventTimeBlock":
            yield block
        elif block.kind == "DeadTimeTimeBlock":
            dead_time.add(block)
        elif block.kind in _MOVEMENTS:
            place = repr({name: value for name, value in vars(block).items() if "transform" in name})
            if places.setdefault(block.kind, place) != place:
                raise InputError(
                    f"its {_MOVEMENTS[block.kind]} moves at {block.time_interval.start / 1000:g} s, and multitof "
                    "models only scanners that stand still; write a file for each position"
                )


def _chunks(blocks: Any, info: Any, labels: np.ndarray) -> Iterator[Chunk]:
    """One for each list of coincidences. Their times fill their block."""
    types, unassigned = module_types(info), 0
    for block in blocks:
        # Version 0.9 has a list for each order of two module types, and later ones only for the higher type first.
        tables = {window: _without_repeats(getattr(block, window), len(types)) for window in _WINDOWS}
        lists = ((w, (a, b), rows) for w in tables for a, row in enumerate(tables[w]) for b, rows in enumerate(row))
        for window, pair, rows in lists:
            if len(rows):
                crystals, tof_mm, kinds = _decode(rows, pair, types, info)
                label = labels[kinds[:, 0], kinds[:, 1]]
                kept = label != _NO_CLASS
                unassigned += int(np.count_nonzero(~kept))
                start_s, stop_s = block.time_interval.start / 1000, block.time_interval.stop / 1000
                time_s = start_s + (stop_s - start_s) * (np.arange(len(rows)) + 0.5) / len(rows)
                yield window, (crystals[kept], tof_mm[kept], label[kept].astype(np.uint8), time_s[kept].astype("f4"))
    if unassigned:
        warn(f"{unassigned:,} events belong to no class, and are left out")


def _without_repeats(rows: list[Any], types: int) -> list[Any]:
    """The SDK's example generator writes each module type's row once for each list in it."""
    if len(rows) <= types:
        return rows
    kept, at = [], 0
    while at < len(rows):
        kept.append(rows[at])
        at += max(len(rows[at]), 1)
    return kept


def _decode(rows: np.ndarray, pair: tuple[int, int], types: list[ModuleType], info: Any) -> tuple[np.ndarray, ...]:
    """Each row has two detection bins and a TOF bin."""
    edges_mm = np.asarray(info.tof_bin_edges[pair[0]][pair[1]].edges)
    ends = [types[index] for index in pair]
    crystals, energies = np.divmod(rows[:, :2], [kind.energy_bins for kind in ends])
    if (crystals >= [kind.crystals for kind in ends]).any() or rows[:, 2].max() >= len(edges_mm) - 1:
        raise InputError("an event's detection_bins or tof_idx lie outside the scanner's")
    return (
        (crystals + [kind.first_crystal for kind in ends]).astype(np.int32),
        ((edges_mm[:-1] + edges_mm[1:]) / 2).astype(np.float32)[rows[:, 2]],
        energies + np.multiply(pair, max(kind.energy_bins for kind in types)),
    )
