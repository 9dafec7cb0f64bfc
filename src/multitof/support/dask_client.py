"""Join a Dask cluster, or start one on this machine."""

import asyncio
import logging
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

import numba

from multitof.errors import InputError, blaming, import_extra, warn

CONNECT_SECONDS = 20
_LOCAL_SETTINGS: dict[str, object] = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing": False,
}


def _distributed(option: str) -> ModuleType:
    return import_extra("distributed", option, "dask")


@contextmanager
def dask_client(scheduler: str | None, workers: int | None = None) -> Iterator[Any]:
    """Of the `scheduler` at this address, or else of so many local `workers`, which share this process's threads."""
    option = "--workers" if scheduler is None else f"--scheduler {scheduler}"
    distributed = _distributed(option.split()[0])
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")  # Scattered data would not survive a worker's death.
        with blaming(
            f"{option}: no Dask scheduler answers" if scheduler else option, OSError, ValueError, RuntimeError
        ):
            if scheduler is not None:
                with ThreadPoolExecutor(1) as pool:  # A notebook's own thread has an event loop already.
                    pool.submit(asyncio.run, _greet(distributed, scheduler)).result()
            cluster = scheduler or _local_cluster(distributed, workers or 1, stack)
            client = stack.enter_context(distributed.Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False))
        try:
            yield client
        except distributed.KilledWorker as error:
            raise InputError(f"{option}: workers keep dying on one task; do they have the memory?") from error
        except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError) as error:
            raise InputError(f"{option}: the scheduler has stopped answering") from error


async def _greet(distributed: ModuleType, address: str) -> None:
    """A client would wait for ever on a port that accepts the connection and then says nothing."""
    greeting = distributed.comm.connect(
        address, CONNECT_SECONDS, **distributed.Security().get_connection_args("client")
    )
    await (await asyncio.wait_for(greeting, CONNECT_SECONDS)).close()


def _local_cluster(distributed: ModuleType, workers: int, stack: ExitStack) -> Any:
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="multitof-", ignore_cleanup_errors=True))
    settings = _LOCAL_SETTINGS | {"temporary-directory": folder}
    stack.enter_context(import_extra("dask", "--workers", "dask").config.set(settings))
    cluster = distributed.LocalCluster(
        n_workers=workers, threads_per_worker=max(1, numba.get_num_threads() // workers), host="127.0.0.1",
        dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False},
        memory_limit=0, local_directory=folder, silence_logs=logging.CRITICAL,
    )  # fmt: skip
    return stack.enter_context(cluster)


def worker_addresses(client: Any) -> list[str]:
    """It waits for the first, which may still be in a batch queue, or restarting."""
    began, has_warned = time.monotonic(), False
    while True:
        with blaming("the Dask scheduler has stopped answering", OSError, RuntimeError, AttributeError):
            if addresses := list(client.nthreads()):
                return addresses
        if not has_warned and time.monotonic() - began > CONNECT_SECONDS:
            has_warned = True
            warn("the Dask scheduler has no workers; the run waits until one joins")
        time.sleep(0.2)


def own_worker() -> tuple[int, float | None]:
    """Within a task: the threads that it may use, and its worker's memory limit in bytes."""
    worker = _distributed("a cluster").get_worker()
    return min(worker.state.nthreads, numba.config.NUMBA_NUM_THREADS), worker.memory_manager.memory_limit or None
