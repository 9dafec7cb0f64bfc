"""What a reconstruction needs to go on after an interruption."""

from typing import NamedTuple

import numpy as np


class Checkpoint(NamedTuple):
    """`state` and `numbers` are the solver's memory. `history` has one row per iteration."""

    iteration: int
    iterations: int
    state: np.ndarray
    numbers: dict[str, float]
    history: dict[str, np.ndarray]
