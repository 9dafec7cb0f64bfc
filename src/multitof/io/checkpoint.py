"""Checkpoints: a solver's state, and a fingerprint of the data and settings that led to it."""

from multitof.errors import InputError
from multitof.io.hdf5 import creating, get, opening, put, text
from multitof.model.checkpoint import Checkpoint
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_CLASSES, MAX_VOXELS

_KIND, VERSION = "multitof checkpoint", 1


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    with creating(path, _KIND, VERSION) as file:
        file.attrs.update(iteration=checkpoint.iteration, iterations=checkpoint.iterations)
        if checkpoint.rho is not None:
            file.attrs["rho"] = checkpoint.rho
        file.create_group("fingerprint").attrs.update(checkpoint.fingerprint)
        put(file, "state", checkpoint.state)
        history = file.create_group("history")
        for name, rows in checkpoint.history.items():
            put(history, name, rows)


def read_checkpoint(path: PathLike, fingerprint: dict[str, str]) -> Checkpoint:
    """Refuses a checkpoint of another run. Settings that it does not know of are not compared."""
    with opening(path, _KIND, VERSION) as file:
        stored = {name: text(value) for name, value in file["fingerprint"].attrs.items()}
        if different := [name for name in stored if stored[name] != fingerprint.get(name)]:
            raise InputError(
                f"is the checkpoint of a run with other {', '.join(different)}; restore those, or do not resume"
            )
        return Checkpoint(
            stored,
            int(file.attrs["iteration"]),
            int(file.attrs["iterations"]),
            float(file.attrs["rho"]) if "rho" in file.attrs else None,
            get(file, "state", 2 * (MAX_CLASSES + 1) * MAX_VOXELS),
            {name: get(file["history"], name, MAX_VOXELS) for name in file["history"]},
        )
