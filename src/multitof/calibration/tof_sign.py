"""Tell whether events fit better with their TOF sign reversed."""

import numpy as np

from multitof.errors import warn
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import gaussian_filter
from multitof.model.events import Events
from multitof.model.scan import Scan
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import add_up

SAMPLE_EVENTS = 200_000
_MIN_EVENTS = 200
_VOXELS = 48
_CLEAR_SIGMAS = 5.0
_OUTLIER_SHARE = 0.01


def reversed_sign_evidence(scan: Scan) -> float:
    """In standard deviations, how much better the reversed sign predicts events; negative if worse.

    For each sign, half of the events are back projected, and the other half are scored by where on their
    line that image expects them. An object that is symmetric about the scanner's axis gives no evidence.
    """
    events = scan.events[:: max(1, len(scan.events) // SAMPLE_EVENTS)]
    if len(events) < _MIN_EVENTS:
        return 0.0
    low, high = scan.scanner.positions_mm.min(axis=0), scan.scanner.positions_mm.max(axis=0)
    voxel_mm = float((high - low).max()) / _VOXELS
    nx, ny, nz = (1 + np.ceil((high - low) / voxel_mm)).astype(int)
    grid = ImageGrid((nz, ny, nx), (voxel_mm,) * 3, tuple((low + high) / 2))
    gain = _scores(scan, events.replace(tof_mm=-events.tof_mm), grid) - _scores(scan, events, grid)
    return float(gain.mean() / (gain.std() or 1.0) * np.sqrt(len(gain)))


def warn_if_reversed(scan: Scan, source: object) -> None:
    if (evidence := reversed_sign_evidence(scan)) > _CLEAR_SIGMAS:
        warn(
            f"{source}: the events fit clearly better with the TOF sign reversed ({evidence:.0f} standard "
            "deviations). A positive TOF value must mean nearer to the second detector; check --time-sign."
        )


def _scores(scan: Scan, events: Events, grid: ImageGrid) -> np.ndarray:
    def engines(part: Events) -> list[tuple[Events, NumbaEngine]]:
        chosen = [(part[part.label == label], item) for label, item in enumerate(scan.classes)]
        return [(e, NumbaEngine.build(grid, e.lines, e.tof_mm, TofProfile(item.kernel))) for e, item in chosen]

    def projected(part: Events, engine: NumbaEngine) -> np.ndarray:
        values = np.zeros(len(part))
        values[engine.order] = engine.forward(image)
        return values

    image = add_up(engine.backward(np.ones(len(engine))) for _, engine in engines(events[0::2]))
    image = gaussian_filter(grid, 2 * grid.voxel_size[0])(image)
    scores = []
    for part, engine in engines(events[1::2]):
        on_line = projected(part, NumbaEngine.build(grid, part.lines))
        density_per_mm = projected(part, engine) / np.where(on_line > 0, on_line, 1)
        scores.append(np.log(density_per_mm + _OUTLIER_SHARE / (_VOXELS * grid.voxel_size[0])))
    return np.concatenate(scores)
