"""What a pass on `long` is made of: the machine's limit for its loads and stores, and the cost of sending images.

It takes a folder for its scans.
"""

import sys

import numba
import numpy as np
from common import timed
from long import scene

import multitof
from multitof.forward.build import forward_model
from multitof.likelihood.cluster import ClusterStorage
from multitof.projectors import joseph, simd
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.packing import packing
from multitof.projectors.profile import profile_of
from multitof.projectors.ray_engine import FUSED
from multitof.projectors.simd import QUADS
from multitof.support.dask_client import dask_client

AXIS, RAYS = 1, 1_000_000


@numba.njit
def places(records, strides, table):
    """Where in the packed image each sample of these rays lies."""
    indices, weights = np.empty(8192, np.uint32), np.empty(4 * 8192, np.float32)
    found, filled = np.empty(80 * len(records), np.uint32), 0
    for row in range(len(records)):
        count = joseph._sample(records, records.view(np.uint32), np.uint64(row), strides, table, indices, weights, 0)
        found[filled : filled + count] = indices[:count]
        filled += count
    return found[:filled]


@numba.njit
def only_loads_and_stores(indices, image, total):
    for first in range(0, len(indices), QUADS):
        simd.add_quads(total, indices, first, simd.load_quads(image, indices, first))


def share_of_the_limit(grid, events, kernel):
    engine = NumbaEngine.build(grid, events.lines, events.tof_mm, profile_of(kernel))
    layout, (begin, end) = packing(grid.shape, AXIS), engine.bounds[AXIS : AXIS + 2]
    records, table = engine.rays.records[begin : min(end, begin + RAYS)], engine.tables[AXIS]
    (image, total), none = np.ones((2, 2 * layout.size), np.float32), np.empty(0, np.float32)
    indices = places(records, tuple(layout), table)
    rays = (records, none.view(np.uint32), (0, 1), 0, len(records), 0, 1, tuple(layout), grid.shape[AXIS], table)
    limit_s, _ = timed(lambda: only_loads_and_stores(indices, image, total), 5)
    ours_s, _ = timed(lambda: joseph.project(FUSED, *rays, image, total, none, none), 5)
    print(
        f"{kernel.fwhm_ps:g} ps, one thread: {ours_s / len(records) * 1e9:.0f} ns an event, of which its "
        f"{len(indices) / len(records):.0f} loads and stores alone take {limit_s / ours_s:.0%}"
    )


def exchange_seconds(scan):
    """A pass over next to no events is the cost that does not depend on them."""
    model, image = (
        forward_model(multitof.Scan(**vars(scan) | {"events": scan.events[:4000]})),
        np.ones(scan.grid.shape, "f4"),
    )
    here = model.problem(scan.grid).terms[1]
    with dask_client(None, 2) as client:
        there = model.problem(scan.grid, storage=ClusterStorage(client=client, cap_bytes=None)).terms[1]
        return [timed(lambda term=term: term.em_backprojection(image), 5)[0] for term in (here, there)]


def main(folder):
    load_s, scan = timed(lambda: multitof.load(scene.scan_file(folder)))
    print(f"one reading of {len(scan.events):,} events: {load_s:.1f} s")
    events = scan.events[:20_000_000]
    for label, item in enumerate(scan.classes):
        share_of_the_limit(scan.grid, events[events.label == label], item.kernel)
    print("a class's pass without events: {:.2f} s here, and {:.2f} s on two workers".format(*exchange_seconds(scan)))
    print(f"preparing all the events: {timed(lambda: forward_model(scan).problem(scan.grid))[0]:.1f} s")


if __name__ == "__main__":
    main(sys.argv[1])
