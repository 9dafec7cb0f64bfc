"""Whether a scan is of the phantom that it is said to be of.

Efficiencies can follow any counts by crystal, but not how those spread over the lines' views, offsets and planes.
"""

import numpy as np

from multitof.errors import InputError
from multitof.geometry.grid import Image
from multitof.geometry.scanner import Scanner
from multitof.normalisation.fit import FanFit
from multitof.normalisation.phantom import PhantomLines
from multitof.normalisation.tally import Tally
from multitof.support.sampling import MOST_ROWS

_VIEWS, _OFFSETS, _PLANES = 6, 12, 6
MOST_MISFIT = 0.1


def misfit_of(scanner: Scanner, activity: Image, lines: PhantomLines, counted: Tally, fit: FanFit) -> float:
    """The RMS share by which the counts in coarse cells are off, beyond their noise."""
    box, rng, stride = activity.cropped().grid, np.random.default_rng(0), 1 + len(lines.pairs) // MOST_ROWS
    # The cells reach half as far again as the activity, and are wide enough for the crystals to fill them.
    width_mm = max(1.5 * max(np.multiply(box.shape, box.voxel_size)[1:]) / _OFFSETS, 3 * scanner.spacing_mm())
    low_mm, high_mm = np.quantile(scanner.positions_mm[:, 2], [0, 1])

    def sums(pairs: np.ndarray, *weights: np.ndarray) -> list[np.ndarray]:
        start, end = scanner.positions_mm[pairs.T]
        (x, y, _), angle = ((start + end) / 2 - box.centre_mm).T, np.arctan2(*(end - start).T[1::-1]) % np.pi
        # Dithering softens the cells' edges, so that the crystals' blur does not count.
        offset = (x * np.sin(angle) - y * np.cos(angle)) / width_mm + (_OFFSETS - 1) / 2 + rng.random(len(x))
        plane = ((start[:, 2] + end[:, 2]) / 2 - low_mm) / (high_mm - low_mm or 1) * (_PLANES - 1) + rng.random(len(x))
        places = np.array([angle * _VIEWS / np.pi, offset, plane]).clip(0).astype(int)
        cells = np.ravel_multi_index(tuple(places), shape := (_VIEWS, _OFFSETS, _PLANES), mode="clip")
        return [np.bincount(cells, each, np.prod(shape)) for each in weights]

    rows = np.flatnonzero(rng.random(len(lines.pairs)) * stride < 1)
    signal, randoms = fit.on_lines(rows) * stride, fit.randoms[rows] * stride
    expected, background, sampling = sums(lines.pairs[rows], signal, randoms, np.square(signal + randoms))
    (gross,) = sums(counted.few_pairs, counted.few_counts * counted.few_weight)
    net = gross - background
    level = np.maximum((net + expected) / 2, 0) + 0.02 * expected.max()
    excess = np.square(net - expected) - gross * counted.few_weight - sampling
    return float(np.sqrt(max((excess / level).sum(), 0) / level.sum()))


def require_match(misfit: float) -> None:
    if misfit > MOST_MISFIT:
        raise InputError(
            f"the phantom does not match the scan: under any efficiencies, its counts are off by {misfit:.0%}, "
            f"where {MOST_MISFIT:.0%} is allowed; check the activity image's place, size and orientation, the "
            "attenuation map and the energy window"
        )
