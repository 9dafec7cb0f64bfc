"""Join a Dask cluster, or start one on this machine."""

import asyncio
import logging
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import numba

from multitof.errors import InputError, blaming, import_extra, warn
from multitof.support.signals import signals_held

CONNECT_SECONDS, _POLL_SECONDS, _START_SECONDS, _QUEUE_SECONDS = 20, 5, 120, 600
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
    failure = "no Dask scheduler answers" if scheduler else 'none start (a script needs if __name__ == "__main__")'
    distributed = _distributed(option.split()[0])
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")  # Scattered data would not survive a worker's death.
        with blaming(f"{option}: {failure}", OSError, ValueError, RuntimeError):
            if scheduler is not None:
                with ThreadPoolExecutor(1) as pool:  # A notebook's own thread has an event loop already.
                    pool.submit(asyncio.run, _greet(distributed, scheduler)).result()
            cluster = scheduler or stack.enter_context(_local_cluster(distributed, workers or 1))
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


@contextmanager
def _local_cluster(distributed: ModuleType, workers: int) -> Iterator[Any]:
    stack = ExitStack()
    try:
        with signals_held():
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="multitof-", ignore_cleanup_errors=True))
            settings = _LOCAL_SETTINGS | {"temporary-directory": folder}
            dask = import_extra("dask", "--workers", "dask")
            stack.enter_context(dask.config.set(settings))
            stack.enter_context(_environment_kept(dask.config.get("distributed.nanny.pre-spawn-environ")))
            cluster = distributed.LocalCluster(
                n_workers=workers, threads_per_worker=max(1, numba.get_num_threads() // workers), host="127.0.0.1",
                dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False},
                memory_limit=0, local_directory=folder, silence_logs=logging.CRITICAL, death_timeout=_START_SECONDS,
            )  # fmt: skip
            stack.enter_context(cluster)
            shutil.rmtree(folder, ignore_errors=True)  # Nothing is spilled there, and a killed run would leave it.
        yield cluster
    finally:
        with signals_held():
            stack.close()


@contextmanager
def _environment_kept(names: Iterable[str]) -> Iterator[None]:
    """Dask sets these variables in this process, for the workers to inherit, and leaves them set."""
    before = {name: os.environ.get(name) for name in (*names, "PYTHONHASHSEED")}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


def worker_addresses(client: Any) -> list[str]:
    """It waits for the first, which may still be in a batch queue, or restarting."""
    began, has_warned = time.monotonic(), False
    while not (workers := _asked(client, client.nthreads)):
        waited_s = time.monotonic() - began
        if waited_s > _QUEUE_SECONDS:
            raise InputError(f"the Dask scheduler has had no workers for {_QUEUE_SECONDS} s; start them first")
        if waited_s > CONNECT_SECONDS and not has_warned:
            has_warned = True
            warn(f"the Dask scheduler has no workers; the run waits up to {_QUEUE_SECONDS} s for one")
        time.sleep(0.2)
    return list(workers)


def watched(client: Any, method: Callable[..., Any], futures: list[Any]) -> Any:
    """Call a `method` of the client. Alone, that waits for ever on a mute scheduler, or a paused worker."""
    call = asyncio.run_coroutine_threadsafe(_awaited(method, futures), client.loop.asyncio_loop)
    was_stuck = False
    while not wait([call], _POLL_SECONDS).done:
        worker_addresses(client)
        paused = _asked(client, partial(client.run_on_scheduler, _paused_and_all_idle))
        if paused and was_stuck:
            raise InputError(
                f"Dask has paused the worker {paused[0]} for lack of memory; give the workers a higher limit, or start "
                "more of them"
            )
        was_stuck = bool(paused)
    return call.result()


async def _awaited(method: Callable[..., Any], futures: list[Any]) -> Any:
    """On its own event loop, a client's methods give coroutines."""
    return await method(futures)


def _asked(client: Any, question: Callable[[], Any]) -> Any:
    with blaming("the Dask scheduler has stopped answering", OSError, RuntimeError, AttributeError):
        return client.sync(question, callback_timeout=CONNECT_SECONDS)


def _paused_and_all_idle(dask_scheduler: Any) -> list[str]:
    """The paused workers, unless a task still runs somewhere. Dask can free nothing that multitof holds on them."""
    workers = dask_scheduler.workers.values()
    if any(worker.executing for worker in workers):
        return []
    return [worker.address for worker in workers if worker.status.name == "paused"]


def own_worker() -> tuple[int, float | None]:
    """Within a task: the threads that it may use, and its worker's memory limit in bytes."""
    worker = _distributed("a cluster").get_worker()
    return min(worker.state.nthreads, numba.config.NUMBA_NUM_THREADS), worker.memory_manager.memory_limit or None
