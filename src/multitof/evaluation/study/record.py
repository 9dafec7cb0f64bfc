"""The running record of one case's finished samples, on disk so that a study can resume."""

import json
from pathlib import Path

import h5py
import numpy as np

from multitof.errors import InputError, warn
from multitof.evaluation.metrics import SampleStatistics
from multitof.evaluation.study.protocol import Case
from multitof.evaluation.study.sample import Sample
from multitof.io.hdf5 import creating, get, opening, put

_KIND, VERSION = "multitof study record", 1
_MAX_VALUES = 2**34


class Record:
    """`curves` have the axes (sample, iteration, ...), and `statistics` (iteration, voxel inside)."""

    def __init__(self, folder: Path, case: Case) -> None:
        self.case = case
        self.path = folder / "records" / f"{case.name}.h5"
        self.samples = 0
        self.curves: dict[str, np.ndarray] = {}
        self.shown: dict[str, np.ndarray] = {}
        if self.path.exists():
            with opening(self.path, _KIND, VERSION) as file:
                stored, wanted = json.loads(file.attrs["settings"]), case.settings()
                if different := [key for key in stored if stored[key] != wanted.get(key)]:
                    raise InputError(f"belongs to a study with other {', '.join(different)}; choose another --out")
                self.samples = int(file.attrs["samples"])
                self.curves, self.shown = _arrays(file["curves"]), _arrays(file["shown"])

    def statistics(self, method: str) -> SampleStatistics:
        """Read only when needed: these are the large part."""
        statistics = SampleStatistics()
        if self.samples:
            with opening(self.path, _KIND, VERSION) as file:
                statistics.count = self.samples
                for name in ("mean", "summed_squares"):
                    setattr(statistics, name, get(file[name], method, _MAX_VALUES).astype(np.float64))
        return statistics

    def add(self, sample: Sample) -> None:
        if not self.samples:
            curves = {key: values[None] for key, values in sample.curves.items()}
        else:
            # A record of release 0.1 lacks some curves, and goes on without them.
            curves = {key: np.concatenate([values, sample.curves[key][None]]) for key, values in self.curves.items()}
        if curves.keys() != sample.curves.keys():
            warn(f"{self.path} was begun by release 0.1, whose ADMM starts differently; a new --out avoids the mixture")
        shown = self.shown or sample.shown
        with creating(self.path, _KIND, VERSION) as file:
            file.attrs.update(settings=json.dumps(self.case.settings()), samples=self.samples + 1)
            for name, arrays in (("curves", curves), ("shown", shown)):
                for key, values in arrays.items():
                    put(file.require_group(name), key, values)
            for method, voxels in sample.voxels.items():
                statistics = self.statistics(method)
                statistics.add(voxels)
                for name in ("mean", "summed_squares"):
                    put(file.require_group(name), method, getattr(statistics, name).astype(np.float32))
        self.samples, self.curves, self.shown = self.samples + 1, curves, shown


def _arrays(group: h5py.Group) -> dict[str, np.ndarray]:
    return {f"{method}/{name}": get(group[method], name, _MAX_VALUES) for method in group for name in group[method]}
