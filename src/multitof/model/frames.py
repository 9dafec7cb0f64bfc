"""Stretches of a scan's time, and the units of their images."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import InputError, non_negative, positive
from multitof.model.events import has_column
from multitof.model.scan import Scan
from multitof.physics.isotopes import decays_per_bq
from multitof.support.limits import MAX_FRAMES, check_limit

BQ_PER_ML = "Bq/ml"
_ML_PER_MM3 = 1e-3
# A duration that was taken from the last event falls a little short of the one that was set.
_OVERSHOOT = 1.005
_NUMBER = r"\s*(\d*\.?\d+(?:e\+?\d)?)\s*s?\s*"

Frames = str | Sequence[float | tuple[float, float]]


class Frame(NamedTuple):
    start_s: float
    end_s: float

    def __str__(self) -> str:
        return f"{self.start_s:g} to {self.end_s:g} s"

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    def rows_of(self, time_s: np.ndarray) -> np.ndarray:
        return np.flatnonzero((time_s >= self.start_s) & (time_s < self.end_s))


def frames_of(scan: Scan, given: Frames) -> tuple[Frame, ...]:
    """A duration goes on from the end of the frame before it."""
    if not has_column(scan.events, "time_s") or scan.duration_s is None:
        raise InputError("frames need each event's time, and this scan has none; a table gives it as the column time_s")
    frames: list[Frame] = []
    for item in _parsed(given) if isinstance(given, str) else given:
        last_s = frames[-1].end_s if frames else 0.0
        times: Any = item if np.ndim(item) else (last_s, last_s + positive("a frame's duration", item))
        if len(times) != 2:
            raise InputError(f"a frame is a duration, or a start and an end, not {item!r}")
        frames.append(frame := Frame(*(non_negative("a frame's time", time_s) for time_s in times)))
        check_limit("frames", len(frames), MAX_FRAMES)
        if frame.start_s < last_s * (1 - 1e-9) or frame.duration_s <= 0:
            raise InputError(f"frame {len(frames)}, from {frame}, must start after the one before it, and then end")
    if not frames:
        raise InputError("frames holds no frame")
    if frames[-1].end_s > _OVERSHOOT * scan.duration_s or frames[-1].start_s >= scan.duration_s:
        raise InputError(
            f"the frames end at {frames[-1].end_s:g} s, past the scan's end at {scan.duration_s:g} s; shorten them, "
            "or if the scan was longer, give its --duration to convert"
        )
    return tuple(frames)


def _parsed(text: str) -> list[float | tuple[float, float]]:
    items: list[float | tuple[float, float]] = []
    for word in text.lower().split(","):
        if found := re.fullmatch(f"{_NUMBER}-{_NUMBER}", word):
            items.append((float(found[1]), float(found[2])))
        elif (found := re.fullmatch(rf"(?:\s*([1-9]\d{{0,17}})\s*[x×*])?{_NUMBER}", word)) is not None:
            check_limit("frames", len(items) + (count := int(found[1] or 1)), MAX_FRAMES)
            items += [float(found[2])] * count
        else:
            raise InputError(f"frames: cannot read {word!r}; write seconds as in 6x10,4x60 or 0-60,300-600")
    return items


def check_units(units: str | None) -> str | None:
    if units is not None and str(units).casefold() != BQ_PER_ML.casefold():
        raise InputError(f"units must be {BQ_PER_ML} or left out, not {units!r}")
    return None if units is None else BQ_PER_ML


def positrons_per_mm3(scan: Scan, frame: Frame | None = None) -> float:
    """From 1 Bq/ml at time 0, in a frame or in the whole scan."""
    if scan.isotope is None or scan.duration_s is None:
        lacking = "--isotope or --half-life" if scan.isotope is None else "--duration"
        raise InputError(f"{BQ_PER_ML} needs the scan's isotope and duration; give {lacking} to convert")
    start_s, end_s = frame or (0.0, scan.duration_s)
    decays = decays_per_bq(scan.isotope, start_s, min(end_s, scan.duration_s))
    if decays < 1e-9 * (end_s - start_s):
        raise InputError(f"nothing is left of {scan.isotope} at {start_s:g} s; is that its half-life in seconds?")
    return _ML_PER_MM3 * scan.isotope.positron_fraction * decays


def calibration_in(scan: Scan, units: str | None, frame: Frame | None = None) -> float:
    """Without units, a frame has those of the whole scan's image, and is not corrected for decay."""
    if units is None:
        if frame is None or scan.duration_s is None:
            return scan.calibration
        return scan.calibration * (min(frame.end_s, scan.duration_s) - frame.start_s) / scan.duration_s
    if scan.scanner.absolute_scale is None:
        raise InputError(
            f"{BQ_PER_ML} needs an absolute scale, and the scanner has none; run multitof normalise on a phantom scan "
            "that has an isotope and a duration, and give the result as --scanner"
        )
    return scan.scanner.absolute_scale * positrons_per_mm3(scan, frame)
