"""The sensitivity image of a scanner: the back projection of all its crystal pairs."""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from multitof.errors import warn
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.pairs import pair_count
from multitof.geometry.scanner import Scanner
from multitof.geometry.stacks import stacks_of
from multitof.model.classes import TimingClass
from multitof.projectors.all_lines import AllLines
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.cuda.all_lines import CudaLines
from multitof.projectors.profile import window_profile
from multitof.support.cache import CACHE_VERSION, cached_image
from multitof.support.digest import digest

_MIN_SAMPLED_PAIRS = 20_000_000
_SECONDS_PER_LINE, _SECONDS_PER_VOXEL, _LONG_SECONDS = 1e-7, 1.5e-9, 1200

InShares = Callable[[int, int], np.ndarray]
"""Share i of n of an image. The shares sum to it."""


def sensitivity_image(
    scanner: Scanner, grid: ImageGrid, attenuation_per_mm: Image | None = None, timing: TimingClass | None = None, *,
    exact: bool = False, progress: bool = False, add_shares: Callable[[InShares], np.ndarray] = lambda work: work(0, 1),
    backend: Backend = DEFAULT_BACKEND,
) -> np.ndarray:  # fmt: skip
    """Pᵀ m: the counts expected from a decay density of 1 per mm³ in each voxel. It is cached on disk.

    `timing` limits the sum to that class's TOF window and detector kinds. The lines of a large scanner are sampled,
    unless `exact` is set. `add_shares` may have others do the work.
    """
    kinds = None if timing is None else timing.detector_kinds
    window, centre_mm = (None, 0.0) if timing is None else window_profile(timing, scanner.positions_mm)
    is_large = not exact and pair_count(scanner) > _MIN_SAMPLED_PAIRS

    def compute() -> np.ndarray:
        attenuation = None if attenuation_per_mm is None else attenuation_per_mm.cropped()
        model = scanner, grid, attenuation, kinds, window, centre_mm, progress
        lines = AllLines(*model) if backend.gpu is None else CudaLines(*model, backend.gpu)
        stacks = stacks_of(scanner) if is_large else None
        if stacks is None and backend.gpu is None:
            _warn_if_long(scanner, grid, attenuation is not None)
        return add_shares(lines.summed if stacks is None else partial(lines.sampled, stacks))

    key = digest(CACHE_VERSION, scanner, grid, attenuation_per_mm, kinds, window, centre_mm, is_large)
    return cached_image(key, compute)


def _warn_if_long(scanner: Scanner, grid: ImageGrid, is_attenuated: bool) -> None:
    lines = pair_count(scanner)
    per_line = (_SECONDS_PER_LINE + _SECONDS_PER_VOXEL * max(grid.shape)) * (1 + is_attenuated)
    seconds = lines * per_line / numba.get_num_threads()
    if seconds > _LONG_SECONDS:
        warn(
            f"the sensitivity image needs all {lines:.1e} lines, since the crystals do not stand in equal rows along "
            f"z, and will take roughly {seconds / 3600:.1f} hours. It is cached afterwards. More threads or --workers "
            "make it faster"
        )
