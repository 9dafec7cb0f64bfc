"""Random coincidences: any valid pair in proportion to its efficiencies, at any time in the window."""

import numpy as np

from multitof.geometry.scanner import NO_COINCIDENCE, Scanner


def random_pairs(scanner: Scanner, rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, 2) crystals, lower index first."""
    singles = _singles_shares(scanner)
    pairs, filled = np.empty((count, 2), np.int32), 0
    while filled < count:
        drawn = np.sort(rng.choice(scanner.crystals, (min(2 * count, 2**20), 2), p=singles), axis=1)
        first, second = scanner.module[drawn].T
        valid = drawn[scanner.module_pairs[first, second] != NO_COINCIDENCE][: count - filled]
        pairs[filled : filled + len(valid)] = valid
        filled += len(valid)
    return pairs


def pair_probabilities(scanner: Scanner, pairs: np.ndarray) -> np.ndarray:
    """The chance that a random coincidence falls on each of these pairs."""
    singles = _singles_shares(scanner)
    per_module = np.bincount(scanner.module, singles)
    valid_share = per_module @ (scanner.module_pairs != NO_COINCIDENCE) @ per_module / 2
    scaled = (singles / np.sqrt(valid_share)).astype(np.float32)
    return scaled[pairs[:, 0]] * scaled[pairs[:, 1]]


def _singles_shares(scanner: Scanner) -> np.ndarray:
    efficiencies = scanner.efficiencies.sum(axis=1, dtype=np.float64)
    return efficiencies / efficiencies.sum()
