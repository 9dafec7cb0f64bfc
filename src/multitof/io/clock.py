"""From the readings of an acquisition's clock to the times of its events."""

import numpy as np

from multitof.errors import finite, positive, warn
from multitof.model.events import Events

# A reading this large is a date.
_DATE_S = 1e8
# Events are sorted only roughly, so one file may reach this share of the time so far back into the one before it.
_OVERLAP = 0.01
_LATE, _CLEAR_GAP = 0.05, 20


class Clock:
    """Time 0 is the reading `start_s`. By default that is 0, or the first event's if the clock runs freely."""

    def __init__(self, start_s: float | None = None, duration_s: float | None = None) -> None:
        self._is_set, self._origin_s = start_s is not None, None if start_s is None else finite("the start", start_s)
        self._duration_s = None if duration_s is None else positive("the duration", duration_s)
        self._first_s, self._last_s, self._prompts, self._outside = np.inf, 0.0, 0, 0
        self._new_file: object = None

    def next_file(self, name: object) -> None:
        self._new_file = name

    def timed(
        self, events: Events, readings_s: np.ndarray, *, is_free: bool = False, are_prompts: bool = True
    ) -> Events:
        """Those that lie within the scan, with their times."""
        if len(events) and (are_prompts or self._origin_s is None):
            self._set_origin(float(readings_s.min()), is_free)
        time_s = readings_s - (self._origin_s or 0.0)
        inside = (time_s >= 0 if self._is_set else np.True_) & (time_s < (self._duration_s or np.inf))
        events = events.replace(time_s=time_s.clip(0))
        if are_prompts and len(events):
            self._first_s, self._last_s = min(self._first_s, time_s.min()), max(self._last_s, time_s.max())
            self._prompts, self._outside = self._prompts + len(events), self._outside + int((~inside).sum())
        return events if inside.all() else events[inside]

    def _set_origin(self, first_s: float, is_free: bool) -> None:
        if self._origin_s is None:
            self._origin_s = first_s if is_free or not 0 <= first_s < (self._duration_s or _DATE_S) else 0.0
        elif is_free and self._new_file and self._prompts and first_s - self._origin_s < (1 - _OVERLAP) * self._last_s:
            warn(
                f"{self._new_file}: its clock starts before that of the file before it ends, so it is taken to follow "
                "that without a pause; list the parts of one run in their order"
            )
            self._origin_s = first_s - self._last_s
        self._new_file = None

    def warn_of_gaps(self) -> None:
        """Time without events counts as time without activity."""
        if not self._prompts:
            return
        if self._outside:
            warn(
                f"the events run from {self._first_s:.6g} to {self._last_s:.6g} s, and {self._outside:,} of them lie "
                "outside the scan's start and duration and are left out"
            )
        gap_s = max(self._first_s, (self._duration_s or 0) - self._last_s)
        if self._duration_s and gap_s > self._duration_s * max(_LATE, _CLEAR_GAP / self._prompts):
            warn(
                f"the events run only from {self._first_s:.6g} to {self._last_s:.6g} s of {self._duration_s:g} s; if "
                "the scanner was not recording all that time, give the true --start and --duration"
            )
