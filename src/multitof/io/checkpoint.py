"""Checkpoints: a solver's state, and a fingerprint of the data and settings that led to it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import InputError
from multitof.io.hdf5 import creating, get, opening, put, text
from multitof.support.atomic import PathLike
from multitof.support.digest import digest
from multitof.support.limits import MAX_CLASSES, MAX_VOXELS

_KIND, VERSION = "multitof checkpoint", 3
# A run may go on with other threads or on another processor, which round otherwise.
_SAME_NUMBERS = 1e-4

Fingerprint = Mapping[str, str | np.ndarray]
"""The hash of the data and of each setting, or for a prior the numbers that tell it from others."""


class Checkpoint(NamedTuple):
    """`state` and `numbers` are the solver's memory. `history` has one row per iteration."""

    iteration: int
    iterations: int
    state: Sequence[np.ndarray]
    numbers: dict[str, float]
    history: Mapping[str, Any]


def write_checkpoint(
    path: PathLike, fingerprint: Fingerprint, choices: Mapping[str, float], checkpoint: Checkpoint
) -> None:
    """`choices` are settings that the data chose. They come back among the `numbers`."""
    with creating(path, _KIND, VERSION) as file:
        file.attrs.update(iteration=checkpoint.iteration, iterations=checkpoint.iterations)
        file.create_group("fingerprint").attrs.update(fingerprint)
        put(file, "state", np.stack(checkpoint.state))
        file["state"].attrs.update({**checkpoint.numbers, **choices})
        history = file.create_group("history")
        for name, rows in checkpoint.history.items():
            put(history, name, np.array(rows))


def read_checkpoint(path: PathLike, fingerprint: Fingerprint, as_given: Mapping[str, object]) -> Checkpoint:
    """Refuses a checkpoint of another run. Only the settings that both runs have are compared.

    Version 1 hashed the objects in `as_given` in the form in which the user gave them, and kept only the number ρ.
    """
    with opening(path, _KIND, VERSION) as file:
        stored, numbers = file["fingerprint"].attrs, file["state"].attrs
        if file.attrs["version"] == 1:
            fingerprint = {**fingerprint, **{name: digest(value) for name, value in as_given.items()}}
            numbers = {name: value for name, value in file.attrs.items() if name == "rho"}
        if different := [name for name in stored if not _is_same(stored[name], fingerprint.get(name, stored[name]))]:
            raise InputError(
                f"is the checkpoint of a run with other {', '.join(different)}; restore those, or do not resume"
            )
        return Checkpoint(
            int(file.attrs["iteration"]),
            int(file.attrs["iterations"]),
            list(get(file, "state", 2 * (MAX_CLASSES + 3) * MAX_VOXELS)),
            {name: float(number) for name, number in numbers.items()},
            {name: get(file["history"], name, MAX_VOXELS) for name in file["history"]},
        )


def is_by_class(path: PathLike) -> bool:
    """Whether its run had a term for each class, and not for each group. All before version 3 had."""
    with opening(path, _KIND, VERSION) as file:
        return text(file["fingerprint"].attrs.get("groups", digest(None))) == digest(None)


def _is_same(stored: object, ours: object) -> bool:
    if isinstance(stored, np.ndarray) and isinstance(ours, np.ndarray):
        return bool(np.linalg.norm(stored - ours) <= _SAME_NUMBERS * np.linalg.norm(ours))
    return text(stored) == text(ours)
