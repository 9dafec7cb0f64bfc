"""A cut by energy, in keV or around each crystal's own photopeak."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from multitof.errors import InputError, warn
from multitof.geometry.channels import Channels
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.geometry.scanner import Scanner
from multitof.physics.compton import ANNIHILATION_KEV
from multitof.support.memory import require_memory

# Spectra have bins of equal ratio, so a channel's gain only shifts them. They span this factor around a first median.
_BINS, _SPAN = 256, 400.0
_STEP, _BYTES_PER_BIN = np.log(_SPAN) / _BINS, 24
# A photopeak's width as a share of its energy, roughly, and the counts that place it.
_PEAK_SIGMA, _LEAST_COUNTS = 0.06, 20
_LEAST_KEPT, _ENOUGH_TO_JUDGE = 0.005, 200


@dataclass(frozen=True, eq=False)
class EnergyCut:
    """Without `photopeaks`, which are each crystal's in the table's unit, the energies are in keV."""

    window_kev: tuple[float, float]
    photopeaks: np.ndarray | None = None

    def passes(self, energies: np.ndarray, crystals: np.ndarray) -> np.ndarray:
        """Both are (events, 2)."""
        kev = energies if self.photopeaks is None else energies * (ANNIHILATION_KEV / self.photopeaks[crystals])
        inside = (kev >= self.window_kev[0]) & (kev <= self.window_kev[1])
        if self.photopeaks is None and len(kev) >= _ENOUGH_TO_JUDGE and inside.mean() < _LEAST_KEPT:
            raise InputError(
                f"next to no energy lies between {self.window_kev[0]:g} and {self.window_kev[1]:g} keV, and their "
                f"median is {np.median(kev):.3g}; if they are not in keV, give --photopeak"
            )
        return inside[:, 0] & inside[:, 1]


def find_photopeaks(
    detections: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray | None]], scanner: Scanner
) -> tuple[np.ndarray, float]:
    """From chunks of crystals, energies and any counts: each crystal's photopeak, and their energy resolution."""
    require_memory(_BYTES_PER_BIN * _BINS * scanner.crystals, "finding the photopeaks")
    spectra, lowest = np.zeros(scanner.crystals * _BINS, np.float32), 0.0
    for crystals, energies, counts in detections:
        if (is_positive := energies > 0).any():
            lowest = lowest or float(np.median(energies[is_positive])) / np.sqrt(_SPAN)
            bins = np.floor(np.log(np.where(is_positive, energies, lowest / 2) / lowest) / _STEP).astype(np.int64)
            weights = ((bins >= 0) & (bins < _BINS)) * (1 if counts is None else counts[:, None])
            np.add.at(
                spectra, (crystals * np.int64(_BINS) + bins.clip(0, _BINS - 1)).ravel(), weights.ravel().astype("f4")
            )
    by_crystal = spectra.reshape(-1, _BINS)
    places, counts = _peaks(by_crystal)
    if not (is_clear := counts >= _LEAST_COUNTS).any():
        raise InputError(f"no channel has {_LEAST_COUNTS} detections in a photopeak, so --photopeak cannot find one")
    for module in np.unique(scanner.module[~is_clear]):
        own = scanner.module == module
        places[own & ~is_clear] = np.median(places[own & is_clear if (own & is_clear).any() else is_clear])
    if len(unclear := np.flatnonzero(~is_clear & by_crystal.any(axis=1))):
        warn(f"too few counts show the photopeak of {Channels(scanner).named(unclear)}, so their modules' is taken")
    return lowest * np.exp((places + 0.5) * _STEP), _resolution(by_crystal[is_clear], places[is_clear])


def _peaks(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted by energy, the photopeak outweighs noise and scatter. Its place is the mean of the counts around it."""
    bins, sigma = np.arange(_BINS, dtype=np.float32), np.float32(_PEAK_SIGMA / _STEP)
    smooth = ndimage.gaussian_filter1d(spectra, sigma, axis=1, mode="constant")
    # A few counts far above the peak, as from pile-up, must not win by their energy.
    smooth *= smooth > 0.1 * smooth.max(axis=1, keepdims=True)
    places = (smooth * np.exp(bins * np.float32(_STEP))).argmax(axis=1).astype(np.float32)
    for _ in range(4):
        near = spectra * np.exp(-0.5 * np.square((bins - places[:, None]) / sigma))
        places = near @ bins / np.maximum(near.sum(axis=1), 1e-9)
    return places, np.sqrt(2) * near.sum(axis=1)


def _resolution(spectra: np.ndarray, places: np.ndarray) -> float:
    """From the half of the peaks above their middle, which is free of scatter."""
    edges = np.linspace(0, 5 * _PEAK_SIGMA / _STEP, 41)
    above = np.histogram(np.arange(_BINS) - places[:, None], edges, weights=spectra)[0]
    median = np.interp(above.sum() / 2, np.append(0, np.cumsum(above)), edges)
    return round(float(np.expm1(median * _STEP) / 0.6745 * FWHM_PER_SIGMA), 3)
