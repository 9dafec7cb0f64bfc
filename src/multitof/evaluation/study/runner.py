"""Run the samples that a study still lacks, here or on a Dask cluster."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

from multitof.evaluation.study.protocol import Case, Protocol
from multitof.evaluation.study.record import Record
from multitof.evaluation.study.sample import Sample, run_sample
from multitof.support.dask_client import CONNECT_SECONDS, dask_client
from multitof.support.progress import progress_bar


def run_study(protocol: Protocol, folder: Path, scheduler: str | None = None, progress: bool = False) -> list[Record]:
    records = [Record(folder, case) for case in protocol.cases()]
    missing = [(record, n) for n in range(protocol.samples) for record in records if n >= record.samples]
    tasks = [(record.case, number) for record, number in missing]
    samples = (run_sample(*task) for task in tasks) if scheduler is None else _on_cluster(scheduler, tasks)
    with progress_bar("study", len(tasks), progress, "run") as bar:
        # Samples are added in a fixed order, so neither the cluster nor an interruption changes a sum.
        for sample, (record, _) in zip(samples, missing, strict=True):
            record.add(sample)
            bar.update()
    return records


def _on_cluster(scheduler: str, tasks: list[tuple[Case, int]]) -> Iterator[Sample]:
    """Dask runs a task again if its worker dies. Few are submitted ahead, since results are large."""
    with dask_client(scheduler) as client:
        waiting, submitted = deque(tasks), deque()  # type: ignore[var-annotated]
        while waiting or submitted:
            while waiting and len(submitted) < max(4, 2 * sum(client.nthreads().values())):
                submitted.append(client.submit(run_sample, *waiting.popleft(), pure=False, priority=len(waiting)))
            try:
                yield submitted[0].result(timeout=CONNECT_SECONDS)
                submitted.popleft()
            except TimeoutError:
                continue  # More workers may have joined meanwhile.
