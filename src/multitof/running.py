"""Drive a solver to its last iteration, with a record of its course and checkpoints."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from array_api_compat import device

from multitof.algorithms.solver import Solver
from multitof.errors import InputError, warn
from multitof.io.checkpoint import Checkpoint
from multitof.likelihood.term import DataTerm
from multitof.options import Options
from multitof.support.arrays import to_numpy
from multitof.support.progress import progress_bar


def run(
    solver: Solver,
    iterations: int,
    options: Options,
    recorded_terms: Sequence[DataTerm] = (),
    saved: Checkpoint | None = None,
    save: Callable[[Checkpoint], None] | None = None,
) -> dict[str, np.ndarray]:
    """Returns the history: the log-likelihoods of any `recorded_terms`, with the solver's residuals."""
    history: dict[str, list] = {}
    if saved is not None:
        solver.iteration, where = saved.iteration, device(solver.sensitivity)
        solver.recall([solver.xp.asarray(image, device=where) for image in saved.state], saved.numbers)
        history = {name: list(rows) for name, rows in saved.history.items()}
    last_save, has_failed = time.monotonic(), False
    with progress_bar("reconstruction", iterations, options.progress) as bar:
        bar.update(solver.iteration)
        while solver.iteration < iterations:
            solver.step()
            if recorded_terms:
                likelihoods = [term.log_likelihood(solver.image) for term in recorded_terms]
                for name, row in {"log_likelihood": likelihoods, **solver.residuals}.items():
                    history.setdefault(name, []).append(row)
            if save is not None and time.monotonic() - last_save >= options.checkpoint_seconds:
                images, numbers = solver.memory()
                try:
                    save(Checkpoint(solver.iteration, iterations, list(map(to_numpy, images)), numbers, history))
                except InputError as error:
                    if not has_failed:
                        warn(f"{error}; the reconstruction goes on without that checkpoint")
                    has_failed = True
                last_save = time.monotonic()
            if options.callback is not None:
                options.callback(solver.iteration, solver.image)
            bar.update()
    return {name: np.array(rows) for name, rows in history.items()}
