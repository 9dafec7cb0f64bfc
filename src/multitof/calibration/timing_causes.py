"""Mistakes in the times and the kernels, as changes to a sample."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from multitof.calibration.causes import USUAL_FACTOR, Cause
from multitof.calibration.findings import Finding
from multitof.calibration.misfit import Misfit
from multitof.forward.sample import Sample
from multitof.model.classes import are_timed, timed_labels
from multitof.model.kernels import MM_PER_PS, Kernel, equivalent_fwhm_ps, middle_and_sigma_mm, stretched

# The usual mistake in the offset.
_OFFSET_PS = 150.0
_MOST_CLASSES = 4
_CALIBRATE = "multitof calibrate fits the kernels from the scan"


def timing_causes(misfit: Misfit) -> Iterator[Cause]:
    sample = misfit.sample
    if not (timed := [label for label in timed_labels(sample.classes) if len(sample.rows_of(label))]):
        return
    yield Cause("the sign of time", lambda _: _retimed(sample, -1), lambda _: scale_finding(-1))
    yield _unit(misfit, timed)
    yield _offset(sample)
    yield from (_widths(sample, timed, count) for count in sorted({1, min(len(timed), _MOST_CLASSES)}))
    for one, other in itertools.combinations(timed[:_MOST_CLASSES], 2):
        yield _swap(sample, one, other)


def is_another_unit(scale: float) -> bool:
    """Times that are off by less than half a usual mistake are taken for a kernel's width."""
    return abs(math.log(abs(scale), USUAL_FACTOR)) > 0.5


def scale_finding(scale: float) -> Finding:
    if scale == -1:
        return Finding(
            "tof-sign",
            "the events fit clearly better with the TOF sign reversed",
            "the time difference has the wrong sign; a positive one must mean nearer to the second detector",
            "Convert with the other --time-sign, or reverse the order of a sinogram's TOF bins",
        )
    return Finding(
        "tof-unit",
        f"the events fit clearly better with their times multiplied by about {scale:.3g}",
        "the times are in another unit, such as TDC ticks taken for ps"
        + (", and their sign is reversed" if scale < 0 else ""),
        "For a table, give the tick's length as --time-unit, such as 13ps. For a sinogram, check its TOF bin size",
    )


def _retimed(sample: Sample, scale: float) -> Sample:
    """Bins, and the window that a sinogram's make up, are in the times' unit too."""
    classes, is_timed = list(sample.classes), are_timed(sample.classes)[sample.label]
    for label, item in enumerate(classes):
        if item.tof_bin_mm:
            window_mm: Any = item.tof_window_mm and tuple(sorted(scale * mm for mm in item.tof_window_mm))
            classes[label] = replace(item, tof_bin_mm=item.tof_bin_mm * abs(scale), tof_window_mm=window_mm)
    background = sample.background / np.where(is_timed, abs(scale), 1).astype(np.float32)
    return replace(sample, classes=classes, tof_mm=sample.tof_mm * np.float32(scale), background=background)


def _unit(misfit: Misfit, timed: Sequence[int]) -> Cause:
    """Decays lie about as far along their lines as the lines pass from the axis, which gives a start."""
    sample = misfit.sample
    rows = np.flatnonzero(np.isin(sample.label, timed))
    middles_mm = sum(sample.seen.lines.select(rows).end_points()) / 2 - sample.detectors.centre_mm
    sigma_mm = np.mean([middle_and_sigma_mm(sample.classes[label].kernel)[1] for label in timed])
    expected_mm = math.hypot(np.median(np.hypot(*middles_mm[:, :2].T)), 0.67 * sigma_mm)
    units = math.log(expected_mm / max(np.median(np.abs(sample.tof_mm[rows])), 1e-9), USUAL_FACTOR)

    def scale(numbers: np.ndarray) -> float:
        return float(USUAL_FACTOR ** numbers[0] * (-1 if numbers[1] else 1))

    def finding(numbers: np.ndarray) -> Finding:
        return scale_finding(-1 if numbers[1] and not is_another_unit(scale(numbers)) else scale(numbers))

    starts = [(0, 0), (units, 0), (units, 1)]
    return Cause("the unit of time", lambda n: _retimed(sample, scale(n)), finding, starts, 1)


def _offset(sample: Sample) -> Cause:
    def change(numbers: np.ndarray) -> Sample:
        shift_ps = _OFFSET_PS * numbers[0]
        return _with_kernels(sample, {k: stretched(sample.classes[k].kernel, 1, shift_ps) for k in timed})

    def finding(numbers: np.ndarray) -> Finding:
        return Finding(
            "tof-offset",
            f"the time differences are off by {_OFFSET_PS * numbers[0]:+.0f} ps",
            "a timing offset that the kernels lack",
            f"Take it off the times, or give the kernels that shift; {_CALIBRATE}",
        )

    timed = timed_labels(sample.classes)
    lean = np.median(sample.tof_mm[np.isin(sample.label, timed)]) / MM_PER_PS / _OFFSET_PS
    return Cause("the time offset", change, finding, [(0,), (lean,)], 1)


def _widths(sample: Sample, timed: Sequence[int], count: int) -> Cause:
    """With so many factors, which neighbouring classes share. One serves all if σ was taken for the FWHM."""

    def kernels(numbers: np.ndarray) -> dict[int, Kernel]:
        factors = USUAL_FACTOR ** numbers[np.arange(len(timed)) * count // len(timed)]
        return {k: stretched(sample.classes[k].kernel, factor) for k, factor in zip(timed, factors, strict=True)}

    def finding(numbers: np.ndarray) -> Finding:
        widths = (
            f"{_name(sample, label)} fits a FWHM of about {equivalent_fwhm_ps(kernel):.0f} ps, "
            f"and its kernel has {equivalent_fwhm_ps(sample.classes[label].kernel):.3g} ps"
            for label, kernel in kernels(numbers).items()
        )
        return Finding(
            "ctr",
            "; ".join(widths),
            "a wrong CTR (timing resolution), mislabelled events, or offsets between the crystals",
            f"Widths are FWHM in ps; {_CALIBRATE}, and with --offsets the crystals' offsets too",
        )

    starts = [(0,), (2,), (-2,)] if count == 1 else [(0,) * count, (2,) * count]
    return Cause("the kernels' widths", lambda n: _with_kernels(sample, kernels(n)), finding, starts, count)


def _swap(sample: Sample, one: int, other: int) -> Cause:
    names = _name(sample, one), _name(sample, other)
    finding = Finding(
        "classes-swapped",
        f"the events of {names[0]} fit the kernel of {names[1]}, and the other way round",
        "the classes are swapped: the kernels are not listed in the order of the labels",
        "List them in that order, fastest first, or check --fast-when",
    )
    swapped = {one: sample.classes[other].kernel, other: sample.classes[one].kernel}
    return Cause(f"the order of {' and '.join(names)}", lambda _: _with_kernels(sample, swapped), lambda _: finding)


def _with_kernels(sample: Sample, kernels: dict[int, Kernel]) -> Sample:
    return sample.under([kernels.get(label, item.kernel) for label, item in enumerate(sample.classes)])


def _name(sample: Sample, label: int) -> str:
    return f"class {sample.classes[label].name or label}"
