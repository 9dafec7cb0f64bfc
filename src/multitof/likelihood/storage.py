"""Where a list-mode problem's counts are kept."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multitof.likelihood.blocks import Blocks, Kept, keeping
from multitof.likelihood.counts import Block, Counts
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.sensitivity import InShares
from multitof.support.memory import comfortable_bytes, release_freed_memory, require_memory
from multitof.support.progress import progress_bar
from multitof.support.threads import two_at_a_time

# Mapping more of a scratch file at once is no faster.
_MAPPED_BYTES = 2**28
# The rest is for the gaps in CuPy's pool, and for its libraries.
_GPU_SHARE = 0.75

Job = Callable[[], tuple[list[Block], np.ndarray]]
"""It prepares one block of the events: for each term a `Block`, and a row of numbers that add up over the blocks."""


@dataclass(frozen=True)
class Storage:
    """In the back end's memory if that leaves `reserved_bytes` for the rest of the run, and else in scratch files."""

    reserved_bytes: float = 0.0
    backend: Backend = DEFAULT_BACKEND

    def counts(self, jobs: Sequence[Job], block_bytes: float, progress: bool) -> tuple[Sequence[Counts], np.ndarray]:
        """For each term, and the sum of the jobs' numbers. A block takes `block_bytes` in memory, with its splits."""
        return jobs[0]() if len(jobs) == 1 else self.blocks(jobs, (0, len(jobs)), block_bytes, progress)

    def blocks(
        self, jobs: Sequence[Job], stretch: tuple[float, float], block_bytes: float, progress: bool
    ) -> tuple[list[Blocks], np.ndarray]:
        """The same for a stretch of the scan. A job's numbers count where its block begins."""
        may_spill, gpu = self.backend.name != "parallelproj", self.backend.gpu
        if not may_spill:
            require_memory(len(jobs) * block_bytes, "the back end")
        spare_bytes = (comfortable_bytes() if gpu is None else gpu.free_bytes() * _GPU_SHARE) - self.reserved_bytes
        is_spilled = may_spill and len(jobs) * block_bytes > spare_bytes
        keep = keeping(is_spilled)
        prepared: Iterator[tuple[list[Block], np.ndarray]] = map(operator.call, jobs)
        if gpu is not None and not is_spilled:  # One block is read while the GPU sorts another.
            prepared = two_at_a_time(operator.call, [gpu.for_any_thread(job) for job in jobs])
        kept: list[list[Kept]] = []
        tallies = []
        with progress_bar("preparing the events", len(jobs), progress, "block") as bar:
            for number in range(math.floor(stretch[0]), math.floor(stretch[0]) + len(jobs)):
                blocks, tally = next(prepared)
                kept.append(list(map(keep, blocks)))
                tallies.append(tally * (number >= stretch[0]))
                del blocks
                release_freed_memory(block_bytes)
                bar.update()
        return [
            Blocks(list(own).copy, stretch, min(spare_bytes, _MAPPED_BYTES)) for own in zip(*kept, strict=True)
        ], np.sum(tallies, axis=0)

    def add_shares(self, work: InShares) -> np.ndarray:
        return work(0, 1)
