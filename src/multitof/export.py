"""`save`, and what CASToR's format needs from a scan's forward model."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from multitof.errors import InputError, naming, warn
from multitof.forward.baselines import with_class_kernels
from multitof.forward.build import forward_model
from multitof.forward.listmode import ListModeModel
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import pair_chunks
from multitof.io import scans
from multitof.io.castor.read import is_castor
from multitof.io.castor.write import Factors, Listing, write_castor
from multitof.io.tables.write import write_table
from multitof.model.classes import TimingClass, pooled
from multitof.model.events import Events, chunks_of, has_column
from multitof.model.kernels import GaussianKernel, equivalent_fwhm_ps, is_timed
from multitof.model.scan import Scan
from multitof.support.arrays import ratio
from multitof.support.atomic import PathLike, check_suffix

SCAN_SUFFIXES = (*scans.SCAN_SUFFIXES, ".cdh", ".csv")
_MOST_LOST_TO_WINDOW = 0.02


def save(path: PathLike, scan: Scan) -> None:
    """Write a list-mode scan, atomically.

    Args:
        path: Its suffix picks the format: `.h5` keeps everything, and `.petsird` warns of what it cannot keep. `.cdh`
            is CASToR's list mode, with its other files in the folder `NAME_castor`. `.csv` has the events alone.
        scan: What to write.
    """
    check_suffix(path, "a scan", *SCAN_SUFFIXES)
    if is_castor(path):
        with naming(path):
            scan = with_class_kernels(scan)
            write_castor(path, scan, _listings(path, scan))
    elif Path(path).suffix.lower() == ".csv":
        write_table(path, scan)
    else:
        scans.save(path, with_class_kernels(scan) if Path(path).suffix.lower() == ".petsird" else scan)


def _listings(path: PathLike, scan: Scan) -> list[Listing]:
    """CASToR has one centred Gaussian for a file. So classes that differ get a file each."""
    scan.check_background()
    if not has_column(scan.events, "crystals"):
        raise InputError("CASToR's events name crystals, and these have coordinates; write a .csv table")
    model = cast(ListModeModel, forward_model(scan))
    is_pooled = len({(item.kernel, item.tof_window_mm) for item in scan.classes}) == 1
    timings = [replace(pooled(model.classes), kernel=scan.classes[0].kernel)] if is_pooled else model.classes
    for timing in (item for item in timings if is_timed(item.kernel)):
        if not isinstance(timing.kernel, GaussianKernel):
            raise InputError(f"CASToR has only Gaussian kernels; {_way_to_one_kernel(model)}")
        _check_window(scan, timing)
    if scan.delayeds and not model.has_background:
        warn(f"{path}: CASToR does not use delayeds, so its image will hold the randoms; run multitof correct first")
    if is_pooled:
        return [Listing(timings[0], _events(path, model, None), _lines(model, None))]
    warn(f"{path}: CASToR has one kernel, so each class gets a file of its own; {_way_to_one_kernel(model)}")
    return [Listing(item, _events(path, model, k), _lines(model, k)) for k, item in enumerate(model.classes)]


def _way_to_one_kernel(model: ListModeModel) -> str:
    width = f"{equivalent_fwhm_ps(pooled([item for item in model.classes if is_timed(item.kernel)]).kernel):.0f}"
    return f"for all events under one, give --ctr {','.join([width] * len(model.classes))}"


def _check_window(scan: Scan, timing: TimingClass) -> None:
    """CASToR's sensitivity takes every true coincidence to fall within the TOF window."""
    if timing.tof_window_mm is None:
        return
    grids = [scan.grid]
    if scan.attenuation_per_mm is not None and scan.attenuation_per_mm.values.any():
        grids.append(scan.attenuation_per_mm.cropped().grid)
    radius_mm = min(max(np.abs(axis).max() for axis in grid.axes_mm()[1:]) for grid in grids)
    places_mm = radius_mm * np.cos(np.linspace(0, np.pi, 64))
    below, up_to_end = (timing.kernel.cdf(edge_mm - places_mm).mean() for edge_mm in timing.tof_window_mm)
    if (lost := 1 - (up_to_end - below)) > _MOST_LOST_TO_WINDOW:
        raise InputError(
            f"tof_window_mm cuts off {lost:.0%} of the counts from {radius_mm:.0f} mm off the axis, which CASToR "
            "cannot model; if the object is smaller, give its --attenuation or a smaller --shape"
        )


def _factors(model: ListModeModel, pairs: np.ndarray, efficiencies: np.ndarray) -> Factors:
    """The calibration goes into the header."""
    scan = model.scan
    factors = {"crystals": pairs, "norm": scan.calibration / efficiencies}
    if scan.attenuation_per_mm is not None:
        positions_mm = scan.scanner.positions_mm
        factors["attenuation"] = ratio(1.0, model.transmission(Lines(positions_mm, positions_mm, pairs)))
    return factors


def _lines(model: ListModeModel, label: int | None) -> Iterator[Factors]:
    for pairs in pair_chunks(model.scan.scanner):
        labels = None if label is None else np.full(len(pairs), label, np.uint8)
        efficiencies = model.efficiencies(pairs, labels)
        if model.scan.scanner.class_factors is not None:  # They depend on which crystal is an event's first.
            efficiencies = (efficiencies + model.efficiencies(pairs[:, ::-1].copy(), labels)) / 2
        yield _factors(model, pairs[efficiencies > 0], efficiencies[efficiencies > 0])


def _events(path: PathLike, model: ListModeModel, label: int | None) -> Iterator[tuple[Events, Factors]]:
    """Those of one class, or without a label all."""
    uncovered = 0
    for _, chunk in chunks_of(model.scan.events):
        events = chunk if label is None else chunk[chunk.label == label]
        is_covered = model.is_covered(events)
        events, uncovered = events[is_covered], uncovered + int(np.count_nonzero(~is_covered))
        if events.background is not None:
            own = model.own_background(events)
            background = events.background if label is None else own
            randoms = None if events.class_randoms is None else events.class_randoms * ratio(background, own)
            events = events.replace(background=background, class_randoms=randoms)
        pairs = model.scan.crystal_pairs(events)
        yield events, _factors(model, pairs, model.efficiencies(pairs, None if label is None else events.label))
    if uncovered:
        warn(
            f"{path}: {uncovered:,} events lie on dead crystals, on pairs that are not in coincidence or outside the "
            "TOF window, and are left out, as in a reconstruction"
        )
