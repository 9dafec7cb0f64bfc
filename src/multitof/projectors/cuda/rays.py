"""Make and sort the rays on the device."""

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.projectors.cuda.device import Device, on_device
from multitof.projectors.profile import ProfileTable
from multitof.projectors.rays import BUCKETS_PER_AXIS, Rays, axis_constants, dropped_key_bits
from multitof.projectors.records import WORDS
from multitof.support.arrays import Array, to_numpy


def trace(
    device: Device,
    grid: ImageGrid,
    lines: Lines,
    tof_mm: Array | None,
    tables: list[ProfileTable],
    stretch: Array | None,
) -> Rays:
    """The very rays of the CPU's `trace`. The lines may be on the device already."""
    xp, dropped_bits = device.xp, dropped_key_bits(lines.size)
    source = (
        on_device(device, lines.starts, np.float32),
        on_device(device, lines.ends, np.float32),
        on_device(device, lines.pairs, np.int32),
        on_device(device, tof_mm, np.float32),
        on_device(device, stretch, np.float32),
        on_device(device, axis_constants(grid, tables, has_tof=tof_mm is not None), np.float64),
    )
    keys = xp.empty(lines.size, np.int32)
    device.launch("find_keys", lines.size, *source, lines.size, dropped_bits, keys)
    order = xp.argsort(keys, kind="stable")
    first_keys = xp.asarray(np.arange(4) * BUCKETS_PER_AXIS >> dropped_bits, dtype=np.int32)
    bounds = to_numpy(xp.searchsorted(keys[order], first_keys))
    count = int(bounds[3])
    order = order[:count].astype(np.uint32)
    records = xp.empty((count, WORDS), np.float32)
    device.launch("write_records", count, *source, count, order, records)
    return Rays(records, order, bounds)
