"""Run compiled functions that release the GIL on several threads.

Plain threads, unlike Numba's `prange`, are safe under Dask workers, `fork` and STIR's OpenMP.
Their number follows `NUMBA_NUM_THREADS` and `numba.set_num_threads`.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import takewhile
from typing import TypeVar

import numba

from multitof.support.compiled_code import load_numba_extensions

T = TypeVar("T")
Item = TypeVar("Item")
_MIN_VOXELS_PER_THREAD = 50_000


def thread_count(items: int, min_items_per_thread: int = 1) -> int:
    return max(1, min(numba.get_num_threads(), items // min_items_per_thread))


def _pool(threads: int, each_starts: int | None = None) -> ThreadPoolExecutor:
    """`each_starts` is the thread count within each of them."""
    load_numba_extensions()
    initializer = None if each_starts is None else partial(numba.set_num_threads, each_starts)
    return ThreadPoolExecutor(threads, initializer=initializer)


def on_threads(work: Callable[[int], T], threads: int) -> list[T]:
    """Return `[work(0), ..., work(threads - 1)]`, each computed on a thread of its own."""
    if threads == 1:
        return [work(0)]
    with _pool(threads - 1) as pool:
        others = [pool.submit(work, thread) for thread in range(1, threads)]
        return [work(0), *(future.result() for future in others)]


def over_ranges(work: Callable[[int, int], T], items: int, min_items_per_thread: int = 1) -> list[T]:
    """Cut `range(items)` into one part per thread, and call `work(begin, end)` on each."""
    threads = thread_count(items, min_items_per_thread)
    return on_threads(lambda t: work(items * t // threads, items * (t + 1) // threads), threads)


def over_planes(work: Callable[[int, int], T], shape: tuple[int, ...]) -> list[T]:
    """The same for the planes of an image."""
    return over_ranges(work, shape[0], 1 + _MIN_VOXELS_PER_THREAD // (shape[1] * shape[2]))


def on_single_threads(steps: Callable[[int, int], Iterator[T]], items: int) -> list[T]:
    """The last of each thread's `steps(thread, threads)`, which start no threads of their own.

    An error or an interruption ends them all at their next step.
    """
    threads, has_ended = thread_count(items), threading.Event()

    def work(thread: int) -> deque[T]:
        try:
            return deque(takewhile(lambda _: not has_ended.is_set(), steps(thread, threads)), maxlen=1)
        except BaseException:
            has_ended.set()
            raise

    with _pool(threads, each_starts=1) as pool:
        try:
            return [result for last in pool.map(work, range(threads)) for result in last]
        finally:
            has_ended.set()


def two_at_a_time(work: Callable[[Item], T], items: Iterable[Item]) -> Iterator[T]:
    """`map`, with half the threads for each of two items, so that no thread waits through a serial stretch."""
    if (threads := numba.get_num_threads()) == 1:
        yield from map(work, items)
        return
    with _pool(2, each_starts=(threads + 1) // 2) as pool:
        running: deque[Future[T]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > 2:
                yield running.popleft().result()
        yield from (future.result() for future in running)
