"""The one way to pick some of many rows, the sizes of such samples, and what counts as evidence in them."""

import numpy as np

# Events or lines. These tell two fits apart, make a rough image, a good one, and one that scatter is scaled to.
FEW_ROWS, SOME_ROWS, MANY_ROWS, AMPLE_ROWS = 30_000, 100_000, 300_000, 600_000
# These leave some tens for each crystal of a large scanner.
MOST_ROWS = 2_500_000
# No fit is tried on fewer events than the first, and no rate is taken from fewer counts than the second.
LEAST_ROWS, LEAST_COUNTS = 1000, 100
# A difference is real if it is this many times its noise: where it was sought in one place, and among many.
LIKELY_SIGMAS, CLEAR_SIGMAS = 3.0, 4.0
# A share of the counts that is worth correcting, or telling the user of.
MATTERS = 0.02


def spread_rows(count: int, wanted: int, rng: np.random.Generator | None = None) -> np.ndarray:
    """One row at random from each of `wanted` equal stretches, since a fixed stride could follow a file's order.

    Without `rng`, they are the same at each call.
    """
    if count <= wanted:
        return np.arange(count)
    edges = np.arange(wanted + 1) * count // wanted
    return (rng or np.random.default_rng(0)).integers(edges[:-1], edges[1:])


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """The rising rows of each small whole number that occurs, such as a label."""
    counts = np.bincount(values)
    parts = np.split(np.argsort(values, kind="stable"), np.cumsum(counts)[:-1])
    return {value: parts[value] for value in np.flatnonzero(counts).tolist()}
