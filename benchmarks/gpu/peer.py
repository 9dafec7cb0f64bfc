"""An EM pass with parallelproj 1.10.2's CUDA kernels, called as its own `backend.py` calls them."""

import math
from functools import cache
from pathlib import Path

import cupy as cp
import numpy as np

from gpu import scene

# Its default. Our kernels reach 3.5 sigmas, so it does less work than we do.
ITS_SIGMAS = 3.0
LAYOUTS = {"z slowest": (0, 1, 2), "z fastest": (2, 1, 0)}
THREADS_PER_BLOCK = (32, 64, 256)


@cache
def _kernels(path):
    module = cp.RawModule(code=Path(path).read_text(encoding="utf-8"))
    return [module.get_function(f"joseph3d_{way}_tof_lm_cuda_kernel") for way in ("fwd", "back")]


def orders(events, our_order):
    """Those of a sinogram's bins, and ours."""
    (first_ring, second_ring), (first, second) = cp.divmod(cp.asarray(events.crystals).T, scene.PER_RING)
    view, radial = (first + second) % scene.PER_RING, cp.abs(first - second)
    plane = cp.where(first < second, first_ring * scene.RINGS + second_ring, second_ring * scene.RINGS + first_ring)
    return {
        "as detected": cp.arange(len(events)),
        "by view, radial bin and plane": cp.argsort((view * scene.PER_RING + radial) * scene.RINGS**2 + plane),
        "by plane, view and radial bin": cp.argsort((plane * scene.PER_RING + view) * scene.PER_RING + radial),
        "in multitof's order": our_order,
    }


def em_pass(path, events, order, axes, kernel, bin_mm):
    """A function of the threads in a block. `axes` say how the image lies in memory."""
    forward, backward = _kernels(path)
    points_mm = cp.asarray(events.lines.starts[:, ::-1][:, axes], order="C")
    start, end = (points_mm[crystals] for crystals in cp.asarray(events.crystals)[order].T)
    image = cp.ascontiguousarray(scene.image().transpose(axes))
    voxels = [cp.asarray(np.float32(mm).take(axes)) for mm in (scene.GRID.first_voxel_mm[::-1], scene.GRID.voxel_size)]
    bins = cp.rint(cp.asarray(events.tof_mm)[order] / bin_mm).astype(np.int16)
    sigma_mm, offset_mm = cp.asarray([[kernel.sigma_mm], [0]], np.float32)
    timing = np.float32(bin_mm), sigma_mm, offset_mm, np.float32(ITS_SIGMAS), bins, np.uint8(0), np.uint8(0)
    sizes = np.int64(len(order)), cp.asarray(image.shape, np.int32)

    def run(threads):
        blocks = (math.ceil(len(order) / threads),), (threads,)
        values, total = cp.zeros(len(order), np.float32), cp.zeros_like(image)
        forward(*blocks, (start, end, image, *voxels, values, *sizes, *timing))
        backward(*blocks, (start, end, total, *voxels, cp.where(values > 0, 1 / values, 0), *sizes, *timing))
        return total.transpose(axes)

    return run
