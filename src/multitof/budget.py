"""The memory that a reconstruction takes, and so where its counts are kept."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numba

from multitof.errors import InputError, whole_number
from multitof.forward.model import ForwardModel
from multitof.geometry.grid import ImageGrid
from multitof.likelihood.cluster import ClusterKeeper
from multitof.likelihood.keeper import Keeper
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.cuda.device import Device
from multitof.support import limits
from multitof.support.dask_client import dask_client
from multitof.support.memory import Memory, available_bytes, bytes_in, memory_cap, refuse_small_cap, require_memory

# While an event becomes a ray, and afterwards.
_PREPARING_BYTES, _PREPARED_BYTES = 100, 40
_PASS_IMAGES = 4


def check_placement(
    model: ForwardModel, backend: Backend, memory: Memory, workers: int | None, scheduler: str | None
) -> None:
    given = [
        name
        for name, value in (("memory", memory), ("workers", workers), ("scheduler", scheduler))
        if value is not None
    ]
    bytes_in(memory)
    if workers is not None:
        limits.check_limit("workers", whole_number("workers", workers), limits.MAX_WORKERS)
        if scheduler is not None:
            raise InputError("workers starts a cluster and scheduler joins one, so give only one of them")
    if given and backend != DEFAULT_BACKEND:
        raise InputError(f'{given[0]} needs backend="numba", on the CPU')
    if given and given[-1] != "memory" and not model.detectors.are_crystals:
        raise InputError(f"{given[-1]} is for list mode; sinograms are reconstructed in one process")


@contextmanager
def keeper_for(
    model: ForwardModel,
    grid: ImageGrid,
    images: int,
    backend: Backend,
    memory: Memory,
    workers: int | None,
    scheduler: str | None,
) -> Iterator[Keeper]:
    """For a run that holds this many `images` besides the projector's. A cap that is too small is refused here."""
    events = min(model.event_count, limits.EVENTS_PER_BLOCK) if model.detectors.are_crystals else model.event_count
    if backend.gpu is not None:
        yield Keeper(_bytes_on_gpu(backend.gpu, grid, images, events), backend)
        return
    image_bytes = 4 * math.prod(grid.shape)
    # The projector has a packed image and a sum for each thread, each twice an image's size.
    projector_bytes = image_bytes * (_PASS_IMAGES + 2 * (1 + numba.get_num_threads()))
    rays_bytes = _PREPARED_BYTES * events
    worker_bytes = projector_bytes + _PREPARING_BYTES * events
    is_alone = workers is None and scheduler is None
    own_bytes = images * image_bytes + (projector_bytes + rays_bytes if is_alone else 0)
    with memory_cap(memory, model.held_bytes):
        for refuse in (refuse_small_cap, require_memory):
            refuse(max(own_bytes, worker_bytes), f"a reconstruction on {grid}")
        if is_alone:
            yield Keeper(max(own_bytes - rays_bytes, worker_bytes), backend)
            return
        cap_bytes = bytes_in(memory)
        if cap_bytes is None and workers is not None and available_bytes() < math.inf:
            cap_bytes = available_bytes() / (workers + 1)
        with dask_client(scheduler, workers) as client:
            yield ClusterKeeper(worker_bytes, client=client, cap_bytes=cap_bytes)


def _bytes_on_gpu(gpu: Device, grid: ImageGrid, images: int, events: int) -> float:
    """With one block of events. The projector has a packed image and its sums, each four times an image's size."""
    needed_bytes = 4 * math.prod(grid.shape) * (images + _PASS_IMAGES + 2 * 4) + _PREPARING_BYTES * events
    if needed_bytes > (free_bytes := gpu.free_bytes()):
        raise InputError(
            f"a reconstruction on {grid} needs about {needed_bytes / 1e9:.2g} GB on the GPU, but only "
            f'{free_bytes / 1e9:.2g} GB are free there; use fewer voxels, or device="cpu"'
        )
    return needed_bytes
