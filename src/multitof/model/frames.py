"""Stretches of a scan's time, and the units of their images."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from multitof.errors import InputError, non_negative, positive
from multitof.model.events import has_column
from multitof.model.scan import Scan
from multitof.model.timeline import Timeline, describe_intervals, timeline_of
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
    for item in parse_stretches("frames", given) if isinstance(given, str) else given:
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
    timeline = timeline_of(scan)
    for number, frame in enumerate(frames, 1):
        if not timeline.within(*frame).counted_decays(None):
            raise InputError(
                f"frame {number}, from {frame}, was not scanned: the scan has only "
                f"{describe_intervals(timeline.intervals)}. Leave the frame out, as 0-60,300-600 leaves a gap, or if "
                "the scanner was recording then, give --intervals to convert"
            )
    return tuple(frames)


def parse_stretches(name: str, text: str) -> list[float | tuple[float, float]]:
    items: list[float | tuple[float, float]] = []
    for word in text.lower().split(","):
        if found := re.fullmatch(f"{_NUMBER}-{_NUMBER}", word):
            items.append((float(found[1]), float(found[2])))
        elif (found := re.fullmatch(rf"(?:\s*([1-9]\d{{0,17}})\s*[x×*])?{_NUMBER}", word)) is not None:
            check_limit(name, len(items) + (count := int(found[1] or 1)), MAX_FRAMES)
            items += [float(found[2])] * count
        else:
            raise InputError(f"{name}: cannot read {word!r}; write seconds as in 6x10,4x60 or 0-60,300-600")
    return items


def check_units(units: str | None) -> str | None:
    if units is not None and str(units).casefold() != BQ_PER_ML.casefold():
        raise InputError(f"units must be {BQ_PER_ML} or left out, not {units!r}")
    return None if units is None else BQ_PER_ML


def timeline_in(scan: Scan, frame: Frame | None) -> Timeline:
    """Without a frame, all of the scan's."""
    timeline = timeline_of(scan) if frame is None else timeline_of(scan).within(*frame)
    if (timeline.alive < 0).any():
        raise InputError(
            f"it has up to {timeline.rates_per_s.max():,.0f} prompts a second, which a scanner with a dead time of "
            f"{scan.scanner.dead_time_s:g} s cannot record; check dead_time_s in the scanner's file"
        )
    return timeline


def positrons_per_mm3(scan: Scan, frame: Frame | None = None) -> float:
    """Those that the scanner was ready for, from 1 Bq/ml at time 0, in a frame or in the whole scan."""
    if scan.isotope is None or scan.duration_s is None:
        lacking = "--isotope or --half-life" if scan.isotope is None else "--duration"
        raise InputError(f"{BQ_PER_ML} needs the scan's isotope and duration; give {lacking} to convert")
    timeline = timeline_in(scan, frame)
    if (decays := timeline.counted_decays(scan.isotope)) <= 1e-9 * timeline.counted_decays(None):
        raise InputError(
            f"nothing is left of {scan.isotope} at {timeline.starts_s[0]:g} s; is that its half-life in seconds?"
        )
    return _ML_PER_MM3 * scan.isotope.positron_fraction * decays


def calibration_in(scan: Scan, units: str | None, frame: Frame | None = None) -> float:
    """Without units, a frame has those of the whole scan's image, and is not corrected for decay."""
    if units is None:
        if frame is None:
            return scan.calibration
        own_s, all_s = (timeline_in(scan, each).counted_decays(None) for each in (frame, None))
        return scan.calibration * own_s / all_s
    if scan.scanner.absolute_scale is None:
        raise InputError(
            f"{BQ_PER_ML} needs an absolute scale, and the scanner has none; run multitof normalise on a phantom scan "
            "that has an isotope, a duration and this scan's energy window, and give the result as --scanner"
        )
    calibration = scan.scanner.absolute_scale * positrons_per_mm3(scan, frame)
    if scan.scanner.scale_rates_per_s is not None and scan.alive_fractions is None:
        (least, most), rate = scan.scanner.scale_rates_per_s, timeline_in(scan, frame).usual_rate_per_s()
        if not least <= rate <= most:
            raise InputError(
                f"{'the scan' if frame is None else f'the frame from {frame}'} has {rate:,.0f} prompts a second, and "
                f"the scanner's dead time is known only from {least:,.0f} to {most:,.0f}; for {BQ_PER_ML}, normalise "
                "on a phantom that decays through that rate"
            )
    return calibration
