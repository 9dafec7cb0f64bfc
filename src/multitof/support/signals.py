"""Keep Ctrl-C, and other signals that end a run, out of code that cannot be unwound."""

import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_RETRY_S = 0.01


@contextmanager
def signals_kept_out_of(*functions: Callable[..., Any]) -> Iterator[None]:
    """A signal that comes while one of them runs is sent again a moment later."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [number for name in names if (number := getattr(signal, name, 0))]
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    codes = {function.__code__ for function in functions}

    def handle(number: int, frame: FrameType | None) -> None:
        if any(each.f_code in codes for each, _ in traceback.walk_stack(frame)):
            threading.Timer(_RETRY_S, signal.raise_signal, [number]).start()
        else:
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, handle)
        yield
    finally:
        for number, original in handlers.items():
            signal.signal(number, original)
