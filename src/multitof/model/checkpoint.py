"""What a reconstruction needs to go on after an interruption."""

from typing import NamedTuple

import numpy as np


class Checkpoint(NamedTuple):
    """`fingerprint` maps the data and each setting to its hash. `history` has one row per iteration."""

    fingerprint: dict[str, str]
    iteration: int
    iterations: int
    rho: float | None
    state: np.ndarray
    history: dict[str, np.ndarray]
