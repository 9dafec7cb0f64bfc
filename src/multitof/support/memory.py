"""The memory that a job may take. One that cannot fit is refused, before the system ends it without a word."""

import ctypes
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Real
from pathlib import Path
from typing import NamedTuple, TypeAlias

from multitof.errors import InputError

# Looking costs more than a job of this size could lose.
_SMALL_BYTES = 2**27
_M_ARENA_MAX = -8
_CGROUPS = Path("/sys/fs/cgroup")
# Python, the libraries and the compiler, after it has compiled all that a command needs.
_PROGRAM_BYTES = 450e6

Memory: TypeAlias = str | float | None
"""Text such as `"1.5GB"`, or bytes."""


class _Cap(NamedTuple):
    size_bytes: float
    used_bytes: float


_cap: ContextVar[_Cap | None] = ContextVar("cap", default=None)


def bytes_in(memory: Memory) -> float | None:
    if memory is None:
        return None
    size: object = memory
    if found := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(i?)b?\s*", str(memory), re.IGNORECASE):
        size = float(found[1]) * (1024 if found[3] else 1000) ** (1 + "kmgt".index(found[2].lower()))
    if not isinstance(size, Real) or not 0 < float(size) < math.inf:
        raise InputError(f"memory must be a size with its unit, such as 1.5GB or 800MB, not {memory!r}")
    return float(size)


@contextmanager
def memory_cap(memory: Memory, held_bytes: float = 0.0) -> Iterator[None]:
    """Within it, jobs fit into `memory` beside the program and the `held_bytes`. None keeps the cap in force."""
    size_bytes = bytes_in(memory) or (cap.size_bytes if (cap := _cap.get()) else None)
    token = _cap.set(None if size_bytes is None else _Cap(size_bytes, _PROGRAM_BYTES + held_bytes))
    try:
        yield
    finally:
        _cap.reset(token)


def room_bytes() -> float:
    """What the cap leaves."""
    return math.inf if (cap := _cap.get()) is None else cap.size_bytes - cap.used_bytes


def free_bytes() -> float:
    """What both the cap and the machine leave."""
    return min(room_bytes(), available_bytes())


def comfortable_bytes() -> float:
    """What may be spent on speed. The machine's other work keeps half of what is free."""
    return min(room_bytes(), available_bytes() / 2)


def refuse_small_cap(needed_bytes: float, job: str) -> None:
    """Before a whole job, with the least that would do."""
    if (cap := _cap.get()) is not None and needed_bytes > room_bytes():
        least_gb = math.ceil((cap.used_bytes + needed_bytes) / 1e7) / 100
        raise InputError(f"{job} needs --memory {least_gb:g}GB at least, not {cap.size_bytes / 1e9:.3g}GB")


def require_memory(needed_bytes: float, job: str) -> None:
    """Before a large allocation."""
    if needed_bytes > _SMALL_BYTES and needed_bytes > (left_bytes := free_bytes()):
        whose = "are left within --memory" if left_bytes == room_bytes() else "are available"
        raise InputError(
            f"{job} needs about {needed_bytes / 1e9:.1f} GB more memory, "
            f"but only {max(left_bytes, 0) / 1e9:.1f} GB {whose}"
        )


def release_freed_memory(next_bytes: float) -> None:
    """Call before a large allocation. glibc keeps freed blocks of middling size, which cannot serve it."""
    if next_bytes > _SMALL_BYTES / 4:
        _tell_glibc("malloc_trim", 0)


def share_one_heap() -> None:
    """glibc would give each thread a heap, and keep tens of megabytes in each. Only a process's owner may call this."""
    _tell_glibc("mallopt", _M_ARENA_MAX, 1)


def _tell_glibc(function: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):  # Other C libraries lack these.
        getattr(ctypes.CDLL(None), function)(*arguments)


def available_bytes() -> float:
    """What Linux, a container's or batch job's control group and `ulimit -v` leave. Elsewhere it is unlimited."""
    limits = [float("inf")]
    with suppress(OSError, LookupError, ValueError):
        limits.append(1024 * sum(_number("/proc/meminfo", name) for name in ("MemAvailable:", "SwapFree:")))
    with suppress(OSError, LookupError, ValueError):
        limits.append(
            _number("/proc/self/limits", "Max address space") - 1024 * _number("/proc/self/status", "VmSize:")
        )
    with suppress(OSError, LookupError):
        for _, controller, name in (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()):
            file, used = ("memory.limit_in_bytes", "total_rss") if controller else ("memory.max", "anon")
            for folder in (Path(name), *Path(name).parents) if controller in ("", "memory") else ():
                group = _CGROUPS / controller / str(folder).lstrip("/")
                with suppress(OSError, LookupError, ValueError):
                    limits.append(int((group / file).read_text()) - _number(group / "memory.stat", used))
    return min(limits)


def _number(path: str | Path, name: str) -> int:
    return int(re.findall(rf"(?m)^{name}\s+(\S+)", Path(path).read_text())[0])
