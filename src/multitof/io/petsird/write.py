"""Write a scan as PETSIRD.

PETSIRD has one timing resolution per pair of module types, so each class gets a module type of its own,
at the same place, in coincidence only with itself and with the class's fraction in its efficiencies.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from multitof.errors import InputError, import_extra, naming, warn
from multitof.geometry.axes import HEAD_FIRST_SUPINE
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.pairs import element_numbers, pair_efficiencies
from multitof.geometry.scanner import NO_COINCIDENCE, Scanner
from multitof.model.classes import ResolvedClass, TimingClass, crystal_offsets_ps, resolve_classes
from multitof.model.events import Events, has_column
from multitof.model.kernels import MM_PER_PS, GaussianKernel
from multitof.model.own_kernels import has_own_kernels
from multitof.model.scan import Scan
from multitof.support.atomic import PathLike, atomic_path

_BINS_PER_FWHM = 20
_EVENTS_PER_BLOCK = 50_000
_CRYSTAL_DEPTH_MM = 1.0
_MOST_TIMED_BLOCKS = 4000
# It marks a file whose blocks have only nominal times.
WITHOUT_TIMES = "multitof: solid angle, crystal efficiency and class fraction"


def write_petsird(path: PathLike, scan: Scan) -> None:
    sdk = import_extra("petsird", "Writing PETSIRD", "petsird")
    with naming(path):
        layout = _check_expressible(scan)
    lost = {
        "the attenuation map": scan.attenuation_per_mm is not None,
        "the features": has_column(scan.events, "features"),
        "the isotope": scan.isotope is not None,
        "the dead time": scan.alive_fractions is not None or bool(scan.scanner.dead_time_s),
        "the intervals": scan.intervals_s is not None,
        "the absolute scale": scan.scanner.absolute_scale is not None,
        "the grid": not scan.grid.matches(scan.scanner.default_grid()),
        "the patient position": scan.grid.patient_position != HEAD_FIRST_SUPINE,
    }
    if names := [name for name, is_lost in lost.items() if is_lost]:
        warn(f"{path}: the PETSIRD file does not keep {' or '.join(names)}; give that again to reconstruct")
    classes = resolve_classes(scan.classes, scan.events.counts_per_label(len(scan.classes)))
    edges_mm = [
        _tof_edges_mm(item, scan.events.tof_mm[scan.events.label == k], layout.radius_mm)
        for k, item in enumerate(classes)
    ]
    if scan.delayeds is not None and any(item.tof_window_mm is None for item in classes):
        # A reader takes the randoms to fill the TOF bins, and ours reach past the coincidence window.
        warn(f"{path}: the delayeds are left out, because the classes give no tof_window_mm for their randoms")
        scan = replace(scan, delayeds=None)
    info = _scanner_information(sdk, scan, layout, classes, edges_mm)
    with atomic_path(path) as scratch, scratch.open("wb") as file, sdk.BinaryPETSIRDWriter(file) as writer:
        writer.write_header(sdk.Header(scanner=info))
        writer.write_time_blocks(_time_blocks(sdk, scan, edges_mm))


def _check_expressible(scan: Scan) -> ModuleLayout:
    obstacles = {
        "kernels other than centred Gaussians": any(
            not isinstance(item.kernel, GaussianKernel) or item.kernel.shift_ps for item in scan.classes
        ),
        "a kernel for each event": has_own_kernels(scan.events),
        "crystal offsets": crystal_offsets_ps(scan.classes) is not None,
        "a confusion matrix": scan.confusion is not None,
        "counts or a background per event": scan.events.counts is not None or scan.events.background is not None,
        "events given as coordinates": scan.events.crystals is None,
        "a scanner that was not described in TOML": scan.scanner.layout is None,
    }
    if found := [name for name, is_present in obstacles.items() if is_present]:
        raise InputError(f"multitof cannot write PETSIRD for {'; '.join(found)}; write a .h5 scan instead")
    assert scan.scanner.layout is not None
    return scan.scanner.layout


def _tof_edges_mm(timing: TimingClass, tof_mm: np.ndarray, radius_mm: float) -> np.ndarray:
    """The class's own bins or, for continuous values, bins much finer than its kernel."""
    assert isinstance(timing.kernel, GaussianKernel)
    width_mm = timing.tof_bin_mm or timing.kernel.fwhm_ps * MM_PER_PS / _BINS_PER_FWHM
    if timing.tof_window_mm is not None:
        low, high = timing.tof_window_mm
        return np.linspace(low, high, 1 + max(1, round((high - low) / width_mm)))
    # Room to spare, so that the window cuts no kernel and the sensitivity stays as it was.
    bins = math.ceil((max(np.abs(tof_mm).max(initial=0), 2 * radius_mm) + 5 * timing.kernel.sigma_mm) / width_mm)
    centre_mm = float(tof_mm[0]) % width_mm if timing.tof_bin_mm and len(tof_mm) else 0.0
    return centre_mm + (np.arange(-bins, bins + 2) - 0.5) * width_mm


def _scanner_information(
    sdk: ModuleType, scan: Scan, layout: ModuleLayout, classes: tuple[ResolvedClass, ...], edges_mm: list[np.ndarray]
) -> Any:
    scanner, count = scan.scanner, len(classes)
    by_module = np.argsort(scanner.module, kind="stable")
    groups, tables = _pair_groups(sdk, scanner, layout, by_module.reshape(len(scanner.module_pairs), -1))
    never = np.full(scanner.module_pairs.shape, NO_COINCIDENCE).tolist()

    def per_pair(same_type: Any, other_types: Any) -> list[list[Any]]:
        return [[other_types] * k + [same_type(k)] for k in range(count)]

    def bin_edges(edges: Any) -> Any:
        return sdk.BinEdges(edges=np.asarray(edges, np.float32))

    efficiencies = scanner.efficiencies[by_module, 0]
    return sdk.ScannerInformation(
        model_name=scanner.name,
        scanner_geometry=sdk.ScannerGeometry(replicated_modules=[_modules(sdk, scanner, layout)] * count),
        collimator_type="NONE",
        tof_bin_edges=per_pair(lambda k: bin_edges(edges_mm[k]), bin_edges([-1, 1])),
        tof_resolution=per_pair(lambda k: classes[k].kernel.fwhm_ps * MM_PER_PS, 0.0),  # type: ignore[attr-defined]
        event_energy_bin_edges=[bin_edges(scanner.energy_window_kev or [0, 1022])] * count,
        energy_resolution_at_511=[scanner.energy_resolution or 0.0] * count,
        prompt_event_policy=(policy := sdk.CoincidencePolicy.REJECT_HIGHER_MULTIPLES),
        delayed_event_policy=sdk.CoincidencePolicy.NONE if scan.delayeds is None else policy,
        detection_efficiencies=sdk.DetectionEfficiencies(
            method_description=WITHOUT_TIMES + ("" if scan.events.time_s is None else ", with true times"),
            calibration_factor=scan.calibration,
            detection_bin_efficiencies=[(efficiencies * math.sqrt(item.fraction)).tolist() for item in classes],
            module_pair_sgidlut=per_pair(lambda _: groups, never),
            module_pair_efficiencies_vectors=per_pair(lambda _: tables, []),
        ),
    )


def _modules(sdk: ModuleType, scanner: Scanner, layout: ModuleLayout) -> Any:
    def moved(angle_rad: float, x: float, y: float, z: float) -> Any:
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        return sdk.RigidTransformation(matrix=np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, z]], np.float32))

    # Each module is the first, turned about the axis and moved. Thin boxes mark where the lines end.
    firsts = np.unique(scanner.module, return_index=True)[1]
    angles_rad = layout.side_angles_rad()[layout.places().side[firsts]]
    cos, sin = math.cos(angles_rad[0]), math.sin(angles_rad[0])
    elements_mm = (scanner.positions_mm[scanner.module == 0] - scanner.positions_mm[0]) @ [
        [cos, -sin, 0],
        [sin, cos, 0],
        [0, 0, 1],
    ]
    half_mm = np.array([_CRYSTAL_DEPTH_MM, *layout.crystal_size_mm[::-1]]) / 2
    signs = [(x, y, z) for x in (-1, 1) for y, z in ((-1, -1), (-1, 1), (1, 1), (1, -1))]
    box = sdk.BoxShape(corners=[sdk.Coordinate(c=(half_mm * sign).astype(np.float32)) for sign in signs])
    crystals = sdk.ReplicatedBoxSolidVolume(
        object=sdk.BoxSolidVolume(shape=box), transforms=[moved(0, *point) for point in elements_mm]
    )
    return sdk.ReplicatedDetectorModule(
        object=sdk.DetectorModule(detecting_elements=crystals),
        transforms=[
            moved(angle, *point) for angle, point in zip(angles_rad, scanner.positions_mm[firsts], strict=True)
        ],
    )


def _pair_groups(sdk: ModuleType, scanner: Scanner, layout: ModuleLayout, crystals_of: np.ndarray) -> tuple[list, list]:
    """Module pairs that differ by a rotation share one table of solid angles."""
    bare = replace(scanner, efficiencies=np.ones(scanner.crystals))
    known: dict[tuple[int, ...], int] = {}
    along, side, across = np.indices((layout.axial_modules, layout.sides, layout.modules_per_side)).reshape(3, -1)
    groups: list[list[int]] = []
    tables: list[Any] = []
    for high, row in enumerate(scanner.module_pairs):
        groups.append([NO_COINCIDENCE] * (high + 1))
        for low in np.flatnonzero(row[: high + 1] != NO_COINCIDENCE).tolist():
            turn = (side[high] % layout.side_period, (side[high] - side[low]) % layout.sides)
            key = (along[high], along[low], across[high], across[low], *turn)
            if key not in known:
                known[key] = len(tables)
                pairs = np.stack(np.meshgrid(crystals_of[high], crystals_of[low], indexing="ij"), -1).astype(np.int32)
                values = pair_efficiencies(bare, pairs.reshape(-1, 2)).reshape(pairs.shape[:2])
                tables.append(sdk.ModulePairEfficiencies(values=values.tolist(), sgid=known[key]))
            groups[high][low] = known[key]
    return groups, tables


def _time_blocks(sdk: ModuleType, scan: Scan, edges_mm: list[np.ndarray]) -> Iterator[Any]:
    module = scan.scanner.module
    detection_bin = module * np.bincount(module)[0] + element_numbers(module)

    def lists(events: Events) -> list[list[list[Any]]]:
        return [
            [[]] * k + [_coincidences(sdk, events[events.label == k], detection_bin, edges)]
            for k, edges in enumerate(edges_mm)
        ]

    delayeds = scan.delayeds
    if delayeds is not None:  # Their times may hold the window's offset, and say nothing that is needed.
        delayeds = delayeds.replace(tof_mm=np.full(len(delayeds), 1e-3))
    # Without times, the blocks keep the events' order at a nominal millisecond each.
    blocks, block_ms = math.ceil(max(len(scan.events), len(delayeds or ())) / _EVENTS_PER_BLOCK), 1
    if scan.events.time_s is not None and scan.duration_s:
        block_ms = 10 ** max(math.ceil(math.log10(1000 * scan.duration_s / _MOST_TIMED_BLOCKS)), 0)
        blocks = math.ceil(1000 * scan.duration_s / block_ms)
    prompt_rows, delayed_rows = (
        _rows_by_block(each, blocks, block_ms) for each in (scan.events, delayeds or scan.events)
    )
    for number, (rows, late_rows) in enumerate(zip(prompt_rows, delayed_rows, strict=True)):
        block = sdk.EventTimeBlock(
            time_interval=sdk.TimeInterval(start=number * block_ms, stop=(number + 1) * block_ms),
            prompt_events=lists(scan.events[rows]),
            delayed_events=lists(delayeds[late_rows]) if delayeds else [],
        )
        yield sdk.TimeBlock.EventTimeBlock(block)


def _rows_by_block(events: Events, blocks: int, block_ms: int) -> list[np.ndarray]:
    if events.time_s is None:
        return np.array_split(np.arange(len(events)), blocks)
    order = np.argsort(events.time_s, kind="stable")
    return np.split(order, np.searchsorted(events.time_s[order], np.arange(1, blocks) * (block_ms / 1000)))


def _coincidences(sdk: ModuleType, events: Events, detection_bin: np.ndarray, edges_mm: np.ndarray) -> list[Any]:
    bins = detection_bin[events.crystals]
    # PETSIRD wants the higher detection bin first, and swapping the ends mirrors the TOF value.
    tof_bins = np.searchsorted(edges_mm, np.where(bins[:, 0] < bins[:, 1], -events.tof_mm, events.tof_mm)) - 1
    if ((tof_bins < 0) | (tof_bins >= len(edges_mm) - 1)).any():
        raise InputError("PETSIRD orders each event's detectors, which needs a TOF window that is symmetric")
    rows = zip(np.sort(bins)[:, ::-1].tolist(), tof_bins.tolist(), strict=True)
    return [sdk.CoincidenceEvent(detection_bins=pair, tof_idx=tof) for pair, tof in rows]
