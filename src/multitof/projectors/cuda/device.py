"""Find the GPU, compile the kernels for it, and start them."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, Protocol, TypeVar

import numpy as np

from multitof.errors import InputError, MissingDependencyError
from multitof.projectors.cuda.source import NVRTC_OPTIONS, THREADS_PER_BLOCK, kernel_source
from multitof.support.arrays import Array

T = TypeVar("T")
_INSTALL = 'Run pip install ".[cuda12]" or ".[cuda13]" in a clone of multitof, for the CUDA that nvidia-smi shows.'
_BLOCKS_PER_PROCESSOR = 8


class Device(Protocol):
    """Where the kernels run. `xp` makes the arrays that they take."""

    xp: ModuleType

    def launch(self, kernel: str, threads: int, *arguments: Any) -> None:
        """`threads` are as many as it could use. Arguments are contiguous arrays, None, integers and floats."""

    def free_bytes(self) -> float: ...

    def for_any_thread(self, work: Callable[[], T]) -> Callable[[], T]:
        """Each thread has a current GPU of its own. The result runs `work` on this thread's."""


class Gpu:
    """See `Device`."""

    def __init__(self, cupy: ModuleType) -> None:
        self.xp = cupy
        module = cupy.RawModule(code=kernel_source(), options=NVRTC_OPTIONS)
        module.compile()
        self._kernel = cache(module.get_function)
        self._most_blocks = _BLOCKS_PER_PROCESSOR * cupy.cuda.Device().attributes["MultiProcessorCount"]

    def __reduce__(self) -> tuple:
        return open_gpu, ()

    def launch(self, kernel: str, threads: int, *arguments: Any) -> None:
        if blocks := min(math.ceil(threads / THREADS_PER_BLOCK), self._most_blocks):
            self._kernel(kernel)((blocks,), (THREADS_PER_BLOCK,), tuple(map(_as_argument, arguments)))

    def free_bytes(self) -> float:
        """What the card has free or CuPy's pool keeps idle, within any limit on that pool."""
        pool = self.xp.get_default_memory_pool()
        free_bytes = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free_bytes, (pool.get_limit() or math.inf) - pool.used_bytes())

    def for_any_thread(self, work: Callable[[], T]) -> Callable[[], T]:
        number = self.xp.cuda.Device().id

        def on_this_gpu() -> T:
            with self.xp.cuda.Device(number):
                return work()

        return on_this_gpu


def on_device(device: Device, values: Array | None, dtype: type) -> Array | None:
    """As a kernel takes an array that may be absent."""
    return None if values is None else device.xp.ascontiguousarray(device.xp.asarray(values, dtype=dtype))


def _as_argument(value: Any) -> Any:
    if value is None or isinstance(value, int | np.integer):
        return np.int64(value or 0)
    return np.float64(value) if isinstance(value, float | np.floating) else value


@cache
def open_gpu() -> Device:
    """Whatever stands in the way is named in one line."""
    try:
        import cupy
    except ImportError as error:
        raise MissingDependencyError(f'device="cuda" needs CuPy ({_in_one_line(error)}). {_INSTALL}') from error
    runtime = cupy.cuda.runtime
    check_driver(runtime.driverGetVersion(), runtime.runtimeGetVersion())
    try:
        runtime.getDeviceCount()
        return Gpu(cupy)
    except (runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
        raise InputError(f'device="cuda" finds no GPU that it can use ({_in_one_line(error)})') from error
    except (RuntimeError, OSError, cupy.cuda.compiler.CompileException) as error:
        cause = f"CuPy cannot compile for this GPU ({_in_one_line(error)})"
        raise MissingDependencyError(f'device="cuda": {cause}. {_INSTALL}') from error


def check_driver(driver_version: int, cupy_version: int) -> None:
    """Both are versions of CUDA, as 1000 × major + 10 × minor. A driver runs all of its own major version."""
    if not driver_version:
        raise InputError('device="cuda" finds no GPU: this machine has no NVIDIA driver')
    if driver_version // 1000 < cupy_version // 1000:
        own = f"{driver_version // 1000}.{driver_version % 1000 // 10}"
        other_cupy = ', or install ".[cuda12]" in its place' if driver_version // 1000 == 12 else ""
        raise InputError(
            f'device="cuda" needs a newer driver: this one runs CUDA {own}, and CuPy was built for CUDA '
            f"{cupy_version // 1000}. Update the driver{other_cupy}"
        )


def _in_one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300]
