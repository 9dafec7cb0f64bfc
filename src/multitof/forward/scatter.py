"""Scatter, as events with their own kernels measure it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.model.classes import TimingClass, are_timed
from multitof.model.kernels import MM_PER_PS, GaussianKernel, Kernel, NoTiming
from multitof.model.own_kernels import middles_and_sigmas_mm, sigmas_mm
from multitof.support.sampling import rows_by_value

# Each kernel takes a table as large as the scatter's own. With more, a few Gaussians are interpolated.
MOST_KERNELS = 4
_GAUSSIANS_MM = 8.0 * 2 ** np.arange(6)


class Scatter(Protocol):
    """Counts that do not lie on their decay's line. The model applies the efficiencies and each class's fraction."""

    def through(self, kernel: Kernel, bin_mm: float | None = None) -> "Scatter":
        """As a class with this kernel and these TOF bins measures it."""

    def summed(self, window_mm: tuple[float, float] | None) -> "Scatter":
        """With the sum over a window, or over all TOF positions, at each of them."""

    def at(self, pairs: np.ndarray, tof_mm: np.ndarray) -> np.ndarray:
        """Between pairs of `Detectors`, as an unattenuated line integral per mm of TOF position."""


class MeasuredScatter:
    """It keeps the tables that it has made."""

    def __init__(self, scatter: Scatter, classes: Sequence[TimingClass]) -> None:
        self._scatter, self._classes = scatter, classes
        self._tables: dict[tuple[Kernel, float | None], Scatter] = {}

    def _through(self, kernel: Kernel, bin_mm: float | None = None) -> Scatter:
        if (kernel, bin_mm) not in self._tables:
            self._tables[kernel, bin_mm] = self._scatter.through(kernel, bin_mm)
        return self._tables[kernel, bin_mm]

    def at(self, pairs: np.ndarray, tof_mm: np.ndarray, label: np.ndarray, stretch: np.ndarray | None) -> np.ndarray:
        classes, values = self._classes, np.zeros(len(pairs), np.float32)
        if stretch is None and len(classes) <= MOST_KERNELS:
            for own, rows in rows_by_value(label).items():
                values[rows] = self._through(classes[own].kernel, classes[own].tof_bin_mm).at(pairs[rows], tof_mm[rows])
            return values
        # Scatter is smooth, so only a kernel's middle and variance show in it.
        is_timed, from_middle_mm = are_timed(classes)[label], tof_mm - middles_and_sigmas_mm(classes)[0][label]
        of_bins = np.array([(item.tof_bin_mm or 0) ** 2 / 12 for item in classes])[label]
        place = np.interp(
            sigmas_mm(classes, label, stretch) ** 2 + of_bins, _GAUSSIANS_MM**2, range(len(_GAUSSIANS_MM))
        )
        for index, sigma_mm in enumerate(_GAUSSIANS_MM):
            weights = (1 - np.abs(place - index)) * is_timed
            if len(rows := np.flatnonzero(weights > 0)):
                table = self._through(GaussianKernel(sigma_mm * FWHM_PER_SIGMA / MM_PER_PS))
                values[rows] += weights[rows] * table.at(pairs[rows], from_middle_mm[rows])
        if len(rows := np.flatnonzero(~is_timed)):
            values[rows] = self._through(NoTiming()).at(pairs[rows], tof_mm[rows])
        return values
