"""One reconstruction for each frame of a scan."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multitof.algorithms.methods import Method
from multitof.algorithms.plan import Plan
from multitof.algorithms.subsets import bearable_subsets
from multitof.algorithms.task import Task
from multitof.corrections.framing import Framing
from multitof.errors import MultitofWarning, naming, warn
from multitof.model.frames import Frame
from multitof.model.scan import Scan
from multitof.problem import Setup
from multitof.running import run
from multitof.support.arrays import Array, to_numpy
from multitof.support.progress import progress_bar


class FrameImages(NamedTuple):
    """`subsets` has those that each frame took, and 0 for one that has no image."""

    images: np.ndarray
    missed_events: int
    subsets: list[int]


def run_frames(
    scan: Scan,
    frames: Sequence[Frame],
    setup: Setup,
    task_of: Callable[[Scan], Task],
    plan: Plan,
    object_voxels: float,
    post_filter: Callable[[Array], Array],
) -> FrameImages:
    """A stop for each frame would give each another resolution, and so bend the curves of small regions.

    So all take the same number of updates.
    """
    framing, images = Framing(scan, setup.options.units), np.zeros((len(frames), *setup.grid.shape), np.float32)
    missed, subsets = 0, [0] * len(frames)
    empty: list[str] = []
    unguided: dict[str, str] = {}
    with progress_bar("frames", len(frames), setup.options.progress, "frame") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", MultitofWarning)  # The whole scan has given them.
        for index, frame in enumerate(frames):
            name = f"frame {index + 1} ({frame})"
            with naming(name):
                part = framing.scan_of(frame)
                task = None if part is None else task_of(part)
                counts = 0.0 if task is None else sum(term.total_counts for term in task.problem.terms)
                missed += 0 if task is None else task.problem.missed_events
                if task is None or not counts or counts < plan.method.least_counts:
                    empty.append(name)
                else:
                    method, iterations = _for_frame(plan, task, object_voxels)
                    solver = method.solver(task)
                    run(solver, iterations, replace(setup.options, progress=False))
                    images[index], subsets[index] = to_numpy(post_filter(solver.image)), method.subsets
                    if fault := solver.choices.get("self_tuning", {}).get("guide_fault"):
                        unguided[name] = fault
            bar.update()
    if empty:
        few = f"fewer than {plan.method.least_counts:,}" if plan.method.least_counts else "no"
        warn(f"{few} events meet the image in {', '.join(empty)}, so it is 0 there")
    if unguided:
        warn(f"the guide is left out in {', '.join(unguided)}; in the last of these it {[*unguided.values()][-1]}")
    return FrameImages(images, missed, subsets)


def _for_frame(plan: Plan, task: Task, object_voxels: float) -> tuple[Method, int]:
    """A frame with too few counts for the plan's subsets takes fewer, and more iterations."""
    method, updates = plan.method, plan.iterations * plan.method.subsets
    if not method.has_ordered_subsets or method.subsets == 1:
        return method, plan.iterations
    most = min(method.subsets, bearable_subsets(task.problem.terms, object_voxels))
    subsets = max(count for count in range(1, most + 1) if updates % count == 0)
    return replace(method, subsets=subsets), updates // subsets
