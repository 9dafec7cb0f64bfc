"""Refuse a job that cannot fit in memory, before the system ends it without a word, and hand back what is free."""

import ctypes
import re
from contextlib import suppress
from pathlib import Path

from multitof.errors import InputError

# Looking costs more than a job of this size could lose.
_SMALL_BYTES = 2**27
_M_ARENA_MAX = -8
_CGROUPS = Path("/sys/fs/cgroup")


def require_memory(needed_bytes: float, job: str) -> None:
    if needed_bytes > _SMALL_BYTES and needed_bytes > (free_bytes := available_bytes()):
        raise InputError(
            f"{job} needs about {needed_bytes / 1e9:.1f} GB more memory, "
            f"but only {free_bytes / 1e9:.1f} GB are available"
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
