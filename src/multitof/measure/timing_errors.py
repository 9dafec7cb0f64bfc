"""Timing resolution, from how far each event's TOF position lies from a thin source."""

from functools import partial
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError, warn
from multitof.measure.figures import draw_timing
from multitof.measure.line_source import Source, find_source, true_weights
from multitof.measure.measurement import Measurement, columns_of
from multitof.measure.widths import full_width
from multitof.model.classes import are_timed
from multitof.model.events import chunks_of
from multitof.model.kernels import MM_PER_PS
from multitof.model.scan import Scan

# Errors are first counted in bins of half a ps, and those are joined to suit each peak.
_FINE_PS, _FINE_BINS = 0.5, 2**15
_LEAST_TRUES, _PHASES, _REDRAWS = 500, 8, 30
_LEAST_LEVER_MM = 10.0
_WIDTHS = ("fwhm_ps", "fwhm_error_ps", "fwtm_ps", "median_ps", "bin_ps")


class _Peak(NamedTuple):
    row: dict[str, float]
    errors_ps: np.ndarray = np.empty(0)
    counts: np.ndarray = np.empty(0)


def timing(scan: Scan) -> Measurement:
    """The FWHM and FWTM of the timing error, for each class and for all that have timing together.

    Args:
        scan: Of a point source, or of a line source along z. Its crystals' offsets count, but not its kernels.
    """
    is_timed = are_timed(scan.classes)
    if not is_timed.any():
        raise InputError("none of its classes has timing")
    source = find_source(scan)
    _check_scale(scan, source, is_timed)
    trues, variances = _histograms(scan, source) * is_timed[:, None]
    ticks_ps = [_tick_ps(source.sample.tof_mm[source.sample.label == label]) for label in range(len(is_timed))]
    peaks = list(map(_peak, trues, variances, ticks_ps))
    overall = _peak(trues.sum(axis=0), variances.sum(axis=0), max(ticks_ps * is_timed))
    fwhm_ps = overall.row["fwhm_ps"]
    if np.isnan(fwhm_ps):
        raise InputError(f"its timing errors have no peak of at least {_LEAST_TRUES} trues")
    if any(tick_ps > peak.row["fwhm_ps"] / 3 for tick_ps, peak in zip(ticks_ps, peaks, strict=True)):
        warn(f"the times come in steps of {max(ticks_ps):.0f} ps, which widen the peak")
    if source.fwhm_mm > max(7, fwhm_ps * MM_PER_PS / 4):
        warn(f"the source looks {source.fwhm_mm:.0f} mm wide, which may widen the peak")
    names = [item.name or f"class {label}" for label, item in enumerate(scan.classes)]
    table = {"class": names, **columns_of([peak.row for peak in peaks])}
    summary: dict[str, object] = {f"overall_{key}": value for key, value in overall.row.items()}
    summary |= {"source_mm": source.line.point_mm.round(2), "source_fwhm_mm": source.fwhm_mm}
    panels = list(zip([*names, "overall"], [*peaks, overall], strict=True))
    return Measurement("Timing resolution", table, summary, partial(draw_timing, panels))


def _check_scale(scan: Scan, source: Source, is_timed: np.ndarray) -> None:
    """Times with a wrong sign or unit would pass for poor timing. A source off the axis shows them."""
    events = scan.synchronised(source.sample[is_timed[source.sample.label]])
    miss_mm, true_mm = source.line.passed_by(events)
    is_near = np.abs(miss_mm) < source.fwhm_mm
    true_mm, tof_mm = true_mm[is_near], events.tof_mm[is_near]
    if len(true_mm) < _LEAST_TRUES or true_mm.std() < _LEAST_LEVER_MM:
        return
    # Medians of the two halves, since the randoms would flatten a fitted line.
    halves = np.array_split(np.argsort(true_mm), 2)
    true_gap_mm, gap_mm = (np.diff([np.median(values[half]) for half in halves])[0] for values in (true_mm, tof_mm))
    noise_mm = 2.5 * np.std(tof_mm - true_mm) / np.sqrt(len(true_mm))
    if abs(gap_mm - true_gap_mm) > 0.4 * true_gap_mm + 4 * noise_mm:
        raise InputError(
            f"its TOF positions move {gap_mm / true_gap_mm:.2g} mm for each mm of the source's; "
            "check the sign and the unit of the times"
        )


def _histograms(scan: Scan, source: Source) -> np.ndarray:
    """The trues and their variance, by class and by fine bin."""
    sums = np.zeros((2, len(scan.classes) * _FINE_BINS))
    for _, events in chunks_of(scan.events):
        miss_mm, true_mm = source.line.passed_by(events)
        errors_ps = (scan.synchronised(events).tof_mm - true_mm) / MM_PER_PS
        bins = np.floor(errors_ps / _FINE_PS + _FINE_BINS / 2)
        weights = true_weights(miss_mm, source.strip_mm) * ((bins >= 0) & (bins < _FINE_BINS))
        bins = bins.clip(0, _FINE_BINS - 1).astype(int) + _FINE_BINS * events.label.astype(int)
        counts = 1 if events.counts is None else events.counts
        sums += [np.bincount(bins, counts * weights**power, sums.shape[1]) for power in (1, 2)]
    return sums.reshape(2, -1, _FINE_BINS)


def _tick_ps(tof_mm: np.ndarray) -> float:
    """The step of a clock or of TOF bins, or 0 if the times are continuous."""
    steps_mm = np.diff(np.unique(tof_mm))
    return float(np.median(steps_mm)) / MM_PER_PS if 0 < len(steps_mm) < len(tof_mm) / 2 else 0.0


def _peak(trues: np.ndarray, variances: np.ndarray, tick_ps: float) -> _Peak:
    row = {"trues": round(trues.sum())} | dict.fromkeys(_WIDTHS, np.nan)
    if trues.sum() < _LEAST_TRUES:
        return _Peak(row)
    edges_ps, below = (np.arange(_FINE_BINS + 1) - _FINE_BINS / 2) * _FINE_PS, np.append(0, np.cumsum(trues))
    low_ps, centre_ps, high_ps = (edges_ps[np.argmax(below > share * below[-1])] for share in (0.25, 0.5, 0.75))

    def binned(sums: np.ndarray, bin_ps: float) -> np.ndarray:
        """Several histograms, each shifted by a part of a bin, so that it does not matter where the bins begin."""
        steps = np.arange(-500, 501) + np.arange(_PHASES)[:, None] / _PHASES
        return np.diff(np.interp(centre_ps + steps * bin_ps, edges_ps, sums))

    def width_ps(sums: np.ndarray, bin_ps: float, share: float) -> float:
        return bin_ps * float(np.median([full_width(counts, share) for counts in binned(sums, bin_ps)]))

    # More counts allow finer bins, which a sharp peak needs. Bins of whole ticks all hold as many of them.
    fwhm_ps, tick_ps = 1.75 * (high_ps - low_ps), max(tick_ps, _FINE_PS)
    for _ in range(3):
        bin_ps = tick_ps * np.ceil(np.fmax(fwhm_ps / np.clip(np.cbrt(below[-1]) / 4, 4, 40) / tick_ps, 1))
        fwhm_ps = width_ps(below, bin_ps, 0.5)
    noise = np.random.default_rng(0).normal(0, np.sqrt(variances), (_REDRAWS, _FINE_BINS))
    redrawn_ps = [width_ps(below + np.append(0, np.cumsum(each)), bin_ps, 0.5) for each in noise]
    row |= {"fwhm_ps": fwhm_ps, "fwhm_error_ps": np.std(redrawn_ps, ddof=1), "fwtm_ps": width_ps(below, bin_ps, 0.1)}
    row |= {"median_ps": centre_ps, "bin_ps": bin_ps}
    return _Peak(row, centre_ps + (np.arange(-500, 500) + 0.5) * bin_ps, binned(below, bin_ps)[0])
