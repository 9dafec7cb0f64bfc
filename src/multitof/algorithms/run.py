"""Drive a solver to its last iteration, with a record of its course and checkpoints."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from array_api_compat import device

from multitof.algorithms.solver import Solver
from multitof.errors import InputError, warn
from multitof.likelihood.term import DataTerm
from multitof.model.checkpoint import Checkpoint
from multitof.support.arrays import to_numpy
from multitof.support.progress import progress_bar


@dataclass
class Run:
    """`recorded_terms` are those whose log-likelihood goes into `history`, with the solver's residuals."""

    solver: Solver
    iterations: int
    recorded_terms: Sequence[DataTerm] = ()
    history: dict[str, list] = field(default_factory=dict)

    def restore(self, checkpoint: Checkpoint) -> None:
        solver = self.solver
        solver.iteration, where = checkpoint.iteration, device(solver.sensitivity)
        solver.recall([solver.xp.asarray(image, device=where) for image in checkpoint.state], checkpoint.numbers)
        self.history = {name: list(rows) for name, rows in checkpoint.history.items()}

    def finish(self, after_iteration: Sequence[Callable[["Run"], None]], progress: bool) -> None:
        with progress_bar("reconstruction", self.iterations, progress) as bar:
            bar.update(self.solver.iteration)
            while self.solver.iteration < self.iterations:
                self.solver.step()
                if self.recorded_terms:
                    likelihoods = [term.log_likelihood(self.solver.image) for term in self.recorded_terms]
                    for name, row in {"log_likelihood": likelihoods, **self.solver.residuals}.items():
                        self.history.setdefault(name, []).append(row)
                for action in after_iteration:
                    action(self)
                bar.update()

    def history_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.array(rows) for name, rows in self.history.items()}


class Checkpointer:
    """Writes a checkpoint whenever `seconds` have passed since the last."""

    def __init__(self, write: Callable[[Checkpoint], None], seconds: float) -> None:
        self._write, self._seconds = write, seconds
        self._last, self._has_failed = time.monotonic(), False

    def __call__(self, run: Run) -> None:
        if time.monotonic() - self._last >= self._seconds:
            images, numbers = run.solver.memory()
            state, history = np.stack([to_numpy(image) for image in images]), run.history_arrays()
            try:
                self._write(Checkpoint(run.solver.iteration, run.iterations, state, numbers, history))
            except InputError as error:
                if not self._has_failed:
                    warn(f"{error}; the reconstruction goes on without that checkpoint")
                self._has_failed = True
            self._last = time.monotonic()
