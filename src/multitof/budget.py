"""The memory that a reconstruction takes, and so where its counts are kept."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numba

from multitof.algorithms.methods import Method
from multitof.algorithms.plan import MOST_SUBSETS, are_subsets_open, follows_lesions
from multitof.errors import InputError, whole_number
from multitof.forward.model import ForwardModel
from multitof.geometry.grid import ImageGrid
from multitof.likelihood.cluster import ClusterStorage
from multitof.likelihood.storage import Storage
from multitof.options import Options
from multitof.problem import Setup
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.cuda.device import Device
from multitof.support import limits
from multitof.support.dask_client import dask_client
from multitof.support.memory import available_bytes, bytes_in, memory_cap, refuse_small_cap, require_memory

# While an event becomes a ray, and afterwards.
_PREPARING_BYTES, _PREPARED_BYTES = 100, 40
_PASS_IMAGES = 4


def images_held(method: Method, model: ForwardModel, setup: Setup, frames: int) -> int:
    """The most that a run holds at once, besides the projector's."""
    options = setup.options
    classes = len(model.scan.classes) if model.listed is None or model.are_classes(setup.groups) else setup.groups or 1
    if are_subsets_open(method, options):
        method = replace(method, subsets=MOST_SUBSETS)
    is_stop_given = options.self_tune or isinstance(options.iterations, int)
    holds_out = not is_stop_given and not follows_lesions(method, options.iterations)
    images = method.images(classes, model.counts.sum(), holds_out) + frames
    if model.views is not None:  # Each subset of a sinogram has its own sensitivity.
        images += (method.subsets - 1) * classes * (2 if holds_out else 1)
    of_filters = 3 * bool(options.psf_fwhm_mm or options.post_filter_fwhm_mm)
    return images + of_filters + (setup.start is not None) + (setup.mask is not None)


def _check_placement(model: ForwardModel, backend: Backend, options: Options) -> None:
    given = [name for name in ("memory", "workers", "scheduler") if getattr(options, name) is not None]
    if options.workers is not None:
        limits.check_limit("workers", whole_number("workers", options.workers), limits.MAX_WORKERS)
        if options.scheduler is not None:
            raise InputError("workers starts a cluster and scheduler joins one, so give only one of them")
    if given and backend != DEFAULT_BACKEND:
        raise InputError(f'{given[0]} needs backend="numba", on the CPU')
    if given and given[-1] != "memory":
        model.list_mode(f"{given[-1]} is for list mode; sinograms are reconstructed in one process")


@contextmanager
def storage_for(model: ForwardModel, setup: Setup, images: int) -> Iterator[Storage]:
    """For a run that holds this many `images` besides the projector's. A cap that is too small is refused here."""
    grid, backend, options = setup.grid, setup.backend, setup.options
    memory, workers, scheduler = options.memory, options.workers, options.scheduler
    _check_placement(model, backend, options)
    events = min(model.event_count, limits.EVENTS_PER_BLOCK) if model.listed else model.event_count
    if backend.gpu is not None:
        yield Storage(_bytes_on_gpu(backend.gpu, grid, images, events), backend)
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
            yield Storage(max(own_bytes - rays_bytes, worker_bytes), backend)
            return
        cap_bytes = bytes_in(memory)
        if cap_bytes is None and workers is not None and available_bytes() < math.inf:
            cap_bytes = available_bytes() / (workers + 1)
        with dask_client(scheduler, workers) as client:
            yield ClusterStorage(worker_bytes, client=client, cap_bytes=cap_bytes)


def _bytes_on_gpu(gpu: Device, grid: ImageGrid, images: int, events: int) -> float:
    """With one block of events. The projector has a packed image and its sums, each four times an image's size."""
    needed_bytes = 4 * math.prod(grid.shape) * (images + _PASS_IMAGES + 2 * 4) + _PREPARING_BYTES * events
    if needed_bytes > (free_bytes := gpu.free_bytes()):
        raise InputError(
            f"a reconstruction on {grid} needs about {needed_bytes / 1e9:.2g} GB on the GPU, but only "
            f'{free_bytes / 1e9:.2g} GB are free there; use fewer voxels, or device="cpu"'
        )
    return needed_bytes
