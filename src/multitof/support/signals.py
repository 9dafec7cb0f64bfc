"""What Ctrl-C, and other signals that end a run, do to it."""

import signal
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from multiprocessing import resource_tracker
from types import FrameType
from typing import Any

_RETRY_S = 0.01


def ending_tidily() -> AbstractContextManager[None]:
    """A batch system's or a terminal's signal unwinds the run as Ctrl-C does, so no partial file or worker is left."""
    unhandled = {number: old for number, old in _handlers("SIGTERM", "SIGHUP").items() if old == signal.SIG_DFL}
    return _replaced(unhandled, lambda number, _: sys.exit(128 + number))


def signals_kept_out_of(*functions: Callable[..., Any]) -> AbstractContextManager[None]:
    """For code that cannot be unwound. A signal that comes while one of them runs is sent again a moment later.

    So is one that comes in a callback of `weakref`, where Python would drop the exception and go on.
    """
    handlers = {number: old for number, old in _handlers("SIGINT", "SIGTERM", "SIGHUP").items() if callable(old)}
    codes = {function.__code__ for function in functions}

    def handle(number: int, frame: FrameType | None) -> None:
        running = (each.f_code for each, _ in traceback.walk_stack(frame))
        if any(code in codes or code.co_filename == weakref.__file__ for code in running):
            threading.Timer(_RETRY_S, signal.raise_signal, [number]).start()
        else:
            handlers[number](number, frame)

    return _replaced(handlers, handle)


@contextmanager
def signals_held() -> Iterator[None]:
    """For starting and stopping other processes. A signal takes effect afterwards.

    A terminal signals all the processes of a job. Those that start within, or later from a thread that does, inherit
    a mask against that, and so are left for this one to stop.
    """
    handlers = {number: old for number, old in _handlers("SIGINT", "SIGTERM", "SIGHUP").items() if callable(old)}
    held: list[int] = []
    try:
        with _replaced(handlers, lambda number, _: held.append(number)), _terminal_masked():
            yield
    finally:
        for number in held[:1]:
            signal.raise_signal(number)


@contextmanager
def _terminal_masked() -> Iterator[None]:
    with ExitStack() as stack:
        if sys.platform != "win32":
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
            resource_tracker.ensure_running()  # Its start, with the first process, would unmask SIGINT.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield


def _handlers(*names: str) -> dict[int, Any]:
    """Of those signals that this platform has. Only the main thread may replace any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.getsignal(number) for name in names if (number := getattr(signal, name, 0))}


@contextmanager
def _replaced(handlers: dict[int, Any], by: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    try:
        for number in handlers:
            signal.signal(number, by)
        yield
    finally:
        for number, original in handlers.items():
            signal.signal(number, original)
