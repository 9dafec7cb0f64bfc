"""Simulate a list-mode scan."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, non_negative, whole_number
from multitof.geometry.scanner import Scanner
from multitof.model.classes import TimingClass, check_classes, check_confusion, labelled_classes
from multitof.model.events import Events
from multitof.model.scan import Scan
from multitof.simulation.phantom import Phantom
from multitof.simulation.photons import PhotonTransport
from multitof.simulation.randoms import pair_probabilities, random_pairs
from multitof.support.limits import MAX_EVENTS, check_limit
from multitof.support.progress import progress_bar
from multitof.support.threads import on_threads, thread_count

# Each block has its own random stream, so the result does not depend on the thread count.
_EVENTS_PER_BLOCK = 2**16


def simulate(
    phantom: Phantom,
    scanner: Scanner,
    classes: Sequence[TimingClass],
    *,
    events: int,
    seed: int = 0,
    randoms_fraction: float = 0.0,
    confusion: ArrayLike | None = None,
    progress: bool = False,
) -> Scan:
    """Simulate a scan whose reconstruction has the units of the phantom's activity.

    Args:
        classes: Each needs a fraction. Their TOF bins and windows are applied.
        events: True coincidences, before any TOF window drops some.
        randoms_fraction: Randoms are added until they make up this share of all events.
        confusion: `confusion[k][l]` is the probability that an event of class k gets label l.
    """
    classes = check_classes(classes)
    if classes[0].fraction is None:
        raise InputError("every class needs a fraction to be simulated")
    if non_negative("randoms_fraction", randoms_fraction) >= 1:
        raise InputError(f"randoms_fraction must be below 1, not {randoms_fraction:g}")
    randoms = round(whole_number("events", events) * randoms_fraction / (1 - randoms_fraction))
    check_limit("events", events + randoms, MAX_EVENTS)
    matrix = None if confusion is None else check_confusion(confusion, len(classes))
    trues_seed, randoms_seed = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(2)

    transport = PhotonTransport(phantom.activity, phantom.attenuation_per_mm, scanner)
    detected, decays = _trues(transport, scanner, classes, matrix, events, trues_seed, progress)
    if randoms:
        labelled = labelled_classes(classes, [], matrix)
        detected = _add_randoms(detected, scanner, labelled, randoms, np.random.default_rng(randoms_seed))
    grid = phantom.activity.grid
    return Scan(
        events=_digitise(detected, classes),
        classes=classes,
        scanner=scanner,
        grid=grid,
        attenuation_per_mm=phantom.attenuation_per_mm,
        calibration=decays / (phantom.activity.values.sum(dtype=np.float64) * math.prod(grid.voxel_size)),
        confusion=matrix,
        description=f"Simulated with seed {seed}",
    )


def _trues(
    transport: PhotonTransport, scanner: Scanner, classes: Sequence[TimingClass], confusion: np.ndarray | None,
    count: int, seed: np.random.SeedSequence, progress: bool,
) -> tuple[Events, float]:  # fmt: skip
    crystals, tof_mm, labels = (
        np.empty((count, 2), np.int32),
        np.empty(count, np.float32),
        np.empty(count, np.uint8),
    )
    seeds = seed.spawn(math.ceil(count / _EVENTS_PER_BLOCK))
    decays = np.zeros(len(seeds))
    threads = thread_count(len(seeds))

    def work(thread: int) -> None:
        for block in range(thread, len(seeds), threads):
            rng = np.random.default_rng(seeds[block])
            rows = slice(block * _EVENTS_PER_BLOCK, (block + 1) * _EVENTS_PER_BLOCK)
            decays[block] = transport.detect(rng, crystals[rows], tof_mm[rows])
            labels[rows] = _add_timing_errors(rng, tof_mm[rows], classes, confusion)
            bar.update(len(tof_mm[rows]))

    with progress_bar("simulation", count, progress, "event") as bar:
        on_threads(work, threads)
    return Events.from_crystals(scanner.positions_mm, crystals, tof_mm, labels), float(decays.sum())


def _add_timing_errors(
    rng: np.random.Generator, tof_mm: np.ndarray, classes: Sequence[TimingClass], confusion: np.ndarray | None
) -> np.ndarray:
    """Draw each event's class, add its timing error in place, and return the labels."""
    true_class = _draw(rng, [item.fraction or 0 for item in classes], len(tof_mm))
    members = [np.flatnonzero(true_class == k) for k in range(len(classes))]
    for item, rows in zip(classes, members, strict=True):
        tof_mm[rows] += item.kernel.sample_mm(rng, len(rows))
    if confusion is not None:
        for label_chances, rows in zip(confusion, members, strict=True):
            true_class[rows] = _draw(rng, label_chances, len(rows))
    return true_class


def _add_randoms(
    trues: Events, scanner: Scanner, classes: Sequence[TimingClass], count: int, rng: np.random.Generator
) -> Events:
    if len({item.tof_window_mm for item in classes}) > 1:
        raise InputError("randoms can be simulated only if all classes have the same tof_window_mm")
    half_line_mm = float(np.linalg.norm(scanner.positions_mm, axis=1).max())
    low, high = classes[0].tof_window_mm or (-half_line_mm, half_line_mm)
    crystals = np.concatenate([trues.crystals, random_pairs(scanner, rng, count)])
    tof_mm = np.concatenate([trues.tof_mm, rng.uniform(low, high, count).astype(np.float32)])
    labels = np.concatenate([trues.label, _draw(rng, [item.background_share or 0 for item in classes], count)])
    background = pair_probabilities(scanner, crystals) * np.float32(count / (high - low))
    background[(tof_mm < low) | (tof_mm > high)] = 0
    events = Events.from_crystals(scanner.positions_mm, crystals, tof_mm, labels, background=background)
    return events[rng.permutation(len(events))]


def _digitise(events: Events, classes: Sequence[TimingClass]) -> Events:
    """Apply each label's TOF window and bins. Bins start at the window's edge, or are centred on 0."""
    for label, item in enumerate(classes):
        if item.tof_window_mm is not None:
            low, high = item.tof_window_mm
            events = events[(events.label != label) | ((events.tof_mm >= low) & (events.tof_mm < high))]
        if (width := item.tof_bin_mm) is not None:
            edge = -width / 2 if item.tof_window_mm is None else item.tof_window_mm[0]
            centres = edge + (np.floor((events.tof_mm - edge) / width) + 0.5) * width
            events = events.replace(tof_mm=np.where(events.label == label, centres, events.tof_mm))
    return events


def _draw(rng: np.random.Generator, chances: ArrayLike, count: int) -> np.ndarray:
    shares = np.asarray(chances, np.float64)
    return rng.choice(len(shares), count, p=shares / shares.sum()).astype(np.uint8)
