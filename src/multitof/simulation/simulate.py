"""Simulate a list-mode scan."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, non_negative, positive, whole_number
from multitof.geometry.scanner import Scanner
from multitof.model.classes import (
    TimingClass,
    check_classes,
    check_confusion,
    check_offsets,
    given_fractions,
    offsets_mm,
    resolve_classes,
)
from multitof.model.events import Events
from multitof.model.hit_timing import Features
from multitof.model.scan import Scan
from multitof.model.timing_draws import add_timing_errors, digitise, draw_features
from multitof.physics.isotopes import Isotope, isotope_of
from multitof.simulation.clock import draw_times
from multitof.simulation.phantom import Phantom
from multitof.simulation.photons import PhotonTransport
from multitof.simulation.randoms import add_randoms, draw_randoms
from multitof.support.limits import MAX_EVENTS, check_limit
from multitof.support.memory import require_memory
from multitof.support.progress import progress_bar
from multitof.support.threads import on_threads, thread_count

# Each block has its own random stream, so the result does not depend on the thread count.
_EVENTS_PER_BLOCK = 2**16
_BYTES_PER_EVENT = 26
_FITTED = ("radial_factors", "oblique_factors", "class_factors")


def simulate(
    phantom: Phantom, scanner: Scanner, classes: Sequence[TimingClass], *, events: int, seed: int = 0,
    randoms_fraction: float = 0.0, confusion: ArrayLike | None = None, scatter: bool = False, delayeds: bool = False,
    duration_s: float | None = None, isotope: Isotope | str | None = None, progress: bool = False,
) -> Scan:  # fmt: skip
    """Simulate a scan whose reconstruction has the units of the phantom's activity.

    Args:
        phantom: The activity and the attenuation.
        scanner: One that has a layout. Its crystals' depth and its greatest ring difference are simulated.
        classes: Each needs a fraction. Their TOF bins, windows and crystal offsets are applied. With
            `from_features`, each hit draws its features, and these move and scale its class's kernel.
        events: True coincidences, before any TOF window or dead time drops some.
        seed: The same seed gives the same scan, whatever the thread count.
        randoms_fraction: Randoms are added until they make up this share of all events.
        confusion: `confusion[k][l]` is the probability that an event of class k gets label l.
        scatter: Photons scatter in the phantom, and count if they pass the scanner's energy window. These
            coincidences come on top of `events`.
        delayeds: Record delayeds for `correct`, in place of each event's exact randoms as its `background`.
        duration_s: Give the events times. The scanner's `dead_time_s` then hides some.
        isotope: It decays during that time, and its randoms twice as fast.
        progress: Show a progress bar.
    """
    classes = check_classes(classes)
    check_offsets(classes, scanner.crystals)
    if not given_fractions(classes):
        raise InputError("every class needs a fraction to be simulated")
    if non_negative("randoms_fraction", randoms_fraction) >= 1:
        raise InputError(f"randoms_fraction must be below 1, not {randoms_fraction:g}")
    if delayeds and not randoms_fraction:
        raise InputError("delayeds measure the randoms, so they need a randoms fraction above 0")
    check_limit("events", prompts := round(whole_number("events", events) / (1 - randoms_fraction)), MAX_EVENTS)
    require_memory(_BYTES_PER_EVENT * prompts, f"simulating {prompts:,} events")
    if duration_s is None and isotope is not None:
        raise InputError("an isotope needs the scan's duration")
    isotope = None if isotope is None else isotope_of(isotope)
    matrix = None if confusion is None else check_confusion(confusion, len(classes))
    trues_seed, randoms_seed = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(2)

    # What a normalisation fitted to lines and classes is not simulated, so it stays out of the scan's model.
    if any(getattr(scanner, name) is not None for name in _FITTED):
        scanner = replace(scanner, **dict.fromkeys(_FITTED))  # type: ignore[arg-type]
    if duration_s is None and scanner.dead_time_s:
        scanner = replace(scanner, dead_time_s=None)
    transport = PhotonTransport(phantom.activity, phantom.attenuation_per_mm, scanner, scatter)
    detected, _, decays = coincidences(transport, scanner, classes, matrix, events, trues_seed, progress)
    rng, delayed, times = np.random.default_rng(randoms_seed), None, None
    randoms = round(len(detected) * randoms_fraction / (1 - randoms_fraction))
    if duration_s is not None:
        counts = len(detected), randoms, rng.poisson(randoms) if delayeds else 0
        times = draw_times(rng, counts, positive("the duration", duration_s), isotope, scanner.dead_time_s or 0.0)
        detected, randoms = detected[times.is_kept].replace(time_s=times.pairs_s), len(times.randoms_s)
        decays *= times.is_kept.mean()
    if randoms:
        labelled = [replace(c, from_features=classes[0].from_features) for c in resolve_classes(classes, [], matrix)]
        detected = add_randoms(detected, scanner, labelled, randoms, rng, times and times.randoms_s)
        if delayeds:
            detected = detected.replace(background=None)
            delayed = draw_randoms(scanner, labelled, len(times.delayeds_s) if times else rng.poisson(randoms), rng)
            delayed = digitise(delayed.replace(time_s=times and np.sort(times.delayeds_s)), classes)
    if detected.time_s is not None:
        detected = detected[np.argsort(detected.time_s)]
    grid = phantom.activity.grid
    return Scan(
        events=digitise(detected, classes), classes=classes, scanner=scanner, grid=grid,
        attenuation_per_mm=phantom.attenuation_per_mm,
        calibration=decays / (phantom.activity.values.sum(dtype=np.float64) * math.prod(grid.voxel_size)),
        confusion=matrix, description=f"Simulated with seed {seed}", delayeds=delayed, isotope=isotope,
        duration_s=duration_s, is_scatter_free=not scatter,
    )  # fmt: skip


def coincidences(
    transport: PhotonTransport, scanner: Scanner, classes: Sequence[TimingClass], confusion: np.ndarray | None,
    trues: int, seed: np.random.SeedSequence, progress: bool,
) -> tuple[Events, np.ndarray, float]:  # fmt: skip
    """The events, which of them are true ones, and the decays that it took."""
    seeds = seed.spawn(math.ceil(trues / _EVENTS_PER_BLOCK))
    blocks: list[tuple[np.ndarray, ...]] = [()] * len(seeds)
    features: list[Features] = [{}] * len(seeds)
    decays = np.zeros(len(seeds))
    threads = thread_count(len(seeds))

    def work(thread: int) -> None:
        for block in range(thread, len(seeds), threads):
            rng, count = np.random.default_rng(seeds[block]), min(_EVENTS_PER_BLOCK, trues - block * _EVENTS_PER_BLOCK)
            crystals, tof_mm, is_true, decays[block] = transport.detect(rng, count)
            tof_mm += offsets_mm(classes, crystals)
            features[block] = draw_features(rng, classes, len(tof_mm)) or {}
            label = add_timing_errors(rng, tof_mm, classes, confusion, features=features[block])
            blocks[block] = crystals, tof_mm, label, is_true
            bar.update(count)

    with progress_bar("simulation", trues, progress, "event") as bar:
        on_threads(work, threads)
    *columns, is_true = map(np.concatenate, zip(*blocks, strict=True))
    joined = {name: np.concatenate([part[name] for part in features]) for name in features[0]}
    return Events.from_crystals(scanner.positions_mm, *columns, features=joined), is_true, float(decays.sum())
