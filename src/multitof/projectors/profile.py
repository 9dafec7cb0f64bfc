"""The weight that an event gives to the points along its line, as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from multitof.model.classes import ResolvedClass, TimingClass, common_window_mm
from multitof.model.kernels import Kernel, is_timed
from multitof.projectors.simd import TABLE_BITS

TABLE_SIZE = 2**TABLE_BITS
SIGMAS = 3.5
TAIL = 2.326e-4
"""The share of a kernel that is cut off at each end: that of a Gaussian beyond `SIGMAS`."""
MIN_SIGMA_PER_VOXEL = 0.5


class ProfileTable(NamedTuple):
    """`values[i]` holds from `first_mm + i * step_mm` onwards, as emission minus measured position."""

    values: np.ndarray
    first_mm: float
    step_mm: float
    least_stretch: float = 0.0
    """A ray may scale the table about its position, but by no less, or its samples would miss the kernel."""

    @property
    def sigma_mm(self) -> float:
        """That of the Gaussian with the same ∫ k²."""
        area, energy = self.values.sum(dtype=np.float64), np.square(self.values, dtype=np.float64).sum()
        return self.step_mm * area**2 / (2 * np.sqrt(np.pi) * energy)

    def weights(self) -> np.ndarray:
        """For a sample whose step along its line is measured in entries."""
        return self.values * np.float32(self.step_mm)


@dataclass(frozen=True)
class TofProfile:
    """A kernel's density per mm or, with `bin_mm`, its integral over a bin of that width.

    With `has_soft_edges`, the bin is the integral of the density as that is projected, however wide the bin is.
    """

    kernel: Kernel
    bin_mm: float | None = None
    has_soft_edges: bool = False

    def reach_mm(self) -> tuple[float, float]:
        """The least and greatest timing error that is modelled."""
        return _reach_mm(self.kernel)

    def table(self, voxel_mm: float) -> ProfileTable:
        """The table for rays that sample it once per voxel."""
        return _table(self, voxel_mm)


def profile_of(kernel: Kernel, bin_mm: float | None = None) -> TofProfile | None:
    """None for events without timing, whose projections are plain line integrals."""
    return TofProfile(kernel, bin_mm) if is_timed(kernel) else None


def axis_tables(
    profile: TofProfile | None, voxel_size: tuple[float, ...], is_stretched: bool = False
) -> list[ProfileTable]:
    """For the rays that step along each axis. Without a profile, the table gives only the unit of the step."""
    if profile is None:
        return [ProfileTable(np.ones(1, np.float32), 0.0, 1.0)] * 3
    if is_stretched:
        table = profile.table(0.0)
        return [table._replace(least_stretch=MIN_SIGMA_PER_VOXEL * mm / table.sigma_mm) for mm in voxel_size]
    return [profile.table(voxel_mm) for voxel_mm in voxel_size]


def window_profile(timing: TimingClass, detectors_mm: np.ndarray) -> tuple[TofProfile | None, float]:
    """The TOF window as one wide bin and its centre, or None if it cuts nothing from between these detectors."""
    if (window_mm := common_window_mm([timing])) is None:
        return None, 0.0
    low, high = window_mm
    window = TofProfile(timing.kernel, high - low)
    half_line_mm = np.linalg.norm(detectors_mm - detectors_mm.mean(axis=0), axis=1).max()
    earliest, latest = window.reach_mm()
    if low <= earliest - half_line_mm and high >= latest + half_line_mm:
        return None, 0.0
    return window, (low + high) / 2


def window_shares(
    classes: Sequence[ResolvedClass], detectors_mm: np.ndarray
) -> dict[tuple[TofProfile | None, float], float]:
    """Each `window_profile` that the classes have, with their share of the trues."""
    shares: dict[tuple[TofProfile | None, float], float] = {}
    for item in classes:
        window = window_profile(item, detectors_mm)
        shares[window] = shares.get(window, 0.0) + float(item.fraction)
    return shares


@lru_cache(maxsize=1024)
def _reach_mm(kernel: Kernel) -> tuple[float, float]:
    return kernel.quantile_mm(TAIL), kernel.quantile_mm(1 - TAIL)


@lru_cache(maxsize=1024)
def _table(profile: TofProfile, voxel_mm: float) -> ProfileTable:
    table = _tabulate(profile, margin_mm=0.0)
    # The samples would miss a kernel that is much narrower than a voxel.
    sharpest = _tabulate(TofProfile(profile.kernel), margin_mm=0.0) if profile.has_soft_edges else table
    missing_variance = (MIN_SIGMA_PER_VOXEL * voxel_mm) ** 2 - sharpest.sigma_mm**2
    if missing_variance <= 0:
        return table
    blur_mm = float(np.sqrt(missing_variance))
    table = _tabulate(profile, margin_mm=SIGMAS * blur_mm)
    blurred = gaussian_filter1d(table.values, blur_mm / table.step_mm, mode="constant", truncate=SIGMAS)
    return table._replace(values=blurred)


def _tabulate(profile: TofProfile, margin_mm: float) -> ProfileTable:
    lowest, highest = profile.reach_mm()
    margin_mm += (profile.bin_mm or 0.0) / 2
    first_mm = -highest - margin_mm
    step_mm = (highest - lowest + 2 * margin_mm) / TABLE_SIZE
    error_mm = -(first_mm + (np.arange(TABLE_SIZE) + 0.5) * step_mm)
    width_mm = profile.bin_mm or step_mm
    # Cutting the tails of the distribution, not of each bin, keeps the bins' sum at exactly 1.
    below, above = (np.clip(profile.kernel.cdf(error_mm + side * width_mm / 2), TAIL, 1 - TAIL) for side in (-1, 1))
    probability = (above - below) / (1 - 2 * TAIL)
    values = probability if profile.bin_mm else probability / step_mm
    return ProfileTable(values.astype(np.float32), first_mm, step_mm)
