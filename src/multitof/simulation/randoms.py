"""Random coincidences: any valid pair in proportion to its efficiencies, at any time in the window."""

from collections.abc import Sequence

import numpy as np

from multitof.errors import InputError
from multitof.geometry.pairs import pair_efficiencies, partner_sums
from multitof.geometry.scanner import Scanner
from multitof.model.classes import ResolvedClass
from multitof.model.events import Events
from multitof.model.timing_draws import draw_features, draw_labels


def draw_randoms(scanner: Scanner, classes: Sequence[ResolvedClass], count: int, rng: np.random.Generator) -> Events:
    crystals, tof_mm = random_pairs(scanner, rng, count), rng.uniform(*_window_mm(scanner, classes), count)
    labels = draw_labels(rng, [item.background_share for item in classes], count)
    features = draw_features(rng, classes, count)
    return Events.from_crystals(scanner.positions_mm, crystals, tof_mm, labels, features=features)


def add_randoms(
    events: Events, scanner: Scanner, classes: Sequence[ResolvedClass], count: int, rng: np.random.Generator,
    times_s: np.ndarray | None = None,
) -> Events:  # fmt: skip
    """Mix in `count` randoms, at these times if the events have any. Each event's background is their exact rate."""
    parts, (low, high) = (events, draw_randoms(scanner, classes, count, rng)), _window_mm(scanner, classes)
    crystals, tof_mm, labels = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("crystals", "tof_mm", "label")
    )
    on_lines = pair_probabilities(scanner, crystals)
    background = on_lines * np.float32(count / (high - low))
    background[(tof_mm < low) | (tof_mm > high)] = 0
    mixed = Events.from_crystals(scanner.positions_mm, crystals, tof_mm, labels, background=background)
    mixed = mixed.replace(line_background=on_lines * np.float32(count))
    if events.feature_table is not None:
        mixed = mixed.replace(feature_table=np.append(events.feature_table, parts[1].feature_table))  # type: ignore[arg-type]
    if times_s is not None:
        mixed = mixed.replace(time_s=np.append(events.time_s, times_s))  # type: ignore[arg-type]
    return mixed[rng.permutation(len(mixed))]


def _window_mm(scanner: Scanner, classes: Sequence[ResolvedClass]) -> tuple[float, float]:
    if len(windows_mm := {item.tof_window_mm for item in classes}) > 1:
        raise InputError("randoms can be simulated only if all classes have the same tof_window_mm")
    half_line_mm = float(np.linalg.norm(scanner.positions_mm, axis=1).max())
    return windows_mm.pop() or (-half_line_mm, half_line_mm)


def random_pairs(scanner: Scanner, rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, 2) crystals, lower index first."""
    singles = _singles_shares(scanner)
    pairs, filled = np.empty((count, 2), np.int32), 0
    while filled < count:
        drawn = np.sort(rng.choice(scanner.crystals, (min(2 * count, 2**20), 2), p=singles), axis=1)
        valid = drawn[pair_efficiencies(scanner, drawn.astype(np.int32)) > 0][: count - filled]
        pairs[filled : filled + len(valid)] = valid
        filled += len(valid)
    return pairs


def pair_probabilities(scanner: Scanner, pairs: np.ndarray) -> np.ndarray:
    """The chance that a random coincidence falls on each of these pairs."""
    singles = _singles_shares(scanner)
    valid_share = singles @ partner_sums(scanner, singles) / 2
    scaled = (singles / np.sqrt(valid_share)).astype(np.float32)
    return scaled[pairs[:, 0]] * scaled[pairs[:, 1]]


def _singles_shares(scanner: Scanner) -> np.ndarray:
    efficiencies = scanner.efficiencies.sum(axis=1, dtype=np.float64)
    return efficiencies / efficiencies.sum()
