"""The sums of a phantom scan that a normalisation needs, in one pass over its events."""

from dataclasses import dataclass

import numpy as np

from multitof.forward.listmode import ListModeModel
from multitof.geometry.pairs import line_places
from multitof.geometry.scanner import Scanner
from multitof.model.classes import are_recorded, are_timed
from multitof.model.events import chunks_of
from multitof.normalisation.phantom import THROUGH, Zones
from multitof.support.sampling import MOST_ROWS

PLACES, SLABS = 32, 16


@dataclass(frozen=True, eq=False)
class Tally:
    """
    Attributes:
        fans: (crystals, 2, classes). The counts through the phantom, by first or second detector and class.
        by_cell: (2, SLABS²). The same in each of the two kinds of `cells_of`.
        by_step: (zones, steps). The counts on the lines of each zone, in each step of time.
        few_pairs, few_counts: Some events on any line, which stand for all. Each of those weighs `few_weight`.
    """

    fans: np.ndarray
    by_cell: np.ndarray
    by_step: np.ndarray
    few_pairs: np.ndarray
    few_counts: np.ndarray
    few_weight: int


def place_bins(scanner: Scanner, pairs: np.ndarray) -> np.ndarray:
    return np.minimum(line_places(scanner, pairs) * PLACES, PLACES - 1).astype(np.uint8)


def cells_of(scanner: Scanner, pairs: np.ndarray) -> np.ndarray:
    """(2, pairs): each line's radial place, and the two slabs along z in which it ends."""
    z_mm = scanner.positions_mm[:, 2]
    one, other = np.minimum((z_mm - z_mm.min()) / (np.ptp(z_mm) or 1) * SLABS, SLABS - 1).astype(np.uint8)[pairs.T]
    return np.array([place_bins(scanner, pairs)[0], np.minimum(one, other) * SLABS + np.maximum(one, other)])


def tally(model: ListModeModel, zones: Zones, gate_mm: float, steps_s: np.ndarray) -> Tally:
    """Events whose TOF positions lie past `gate_mm` are left out. The steps of time begin at `steps_s`."""
    scan, classes, stride = model.scan, len(model.classes), 1 + model.event_count // MOST_ROWS
    fans, by_cell = np.zeros((2, scan.scanner.crystals * classes)), np.zeros((2, SLABS**2))
    by_step, few = np.zeros((THROUGH + 1, len(steps_s))), []
    is_timed, rng = are_timed(model.classes), np.random.default_rng(0)
    for _, events in chunks_of(scan.events):
        pairs, counts = scan.crystal_pairs(events), np.ones(len(events)) if events.counts is None else events.counts
        is_used = (model.efficiencies(pairs) > 0) & are_recorded(model.classes, events.label, events.tof_mm)
        is_used &= (np.abs(events.tof_mm) <= gate_mm) | ~is_timed[events.label]
        zone, counts = zones(pairs), counts * is_used
        step = 0 if events.time_s is None else np.searchsorted(steps_s[1:], events.time_s, "right")
        by_step += np.bincount(zone.astype(int) * len(steps_s) + step, counts, by_step.size).reshape(by_step.shape)
        few.append((pairs[rows := rng.random(len(pairs)) * stride < 1], counts[rows]))
        pairs, counts, label_of = pairs[through := zone == THROUGH], counts[through], events.label[through]
        for end, bins in enumerate(cells_of(scan.scanner, pairs)):
            fans[end] += np.bincount(pairs[:, end] * np.int64(classes) + label_of, counts, fans.shape[1])
            by_cell[end] += np.bincount(bins, counts, SLABS**2)
    few_pairs, few_counts = map(np.concatenate, zip(*few, strict=True))
    return Tally(fans.reshape(2, -1, classes).transpose(1, 0, 2), by_cell, by_step, few_pairs, few_counts, stride)
