"""From the readings of an acquisition's clock to the times of its events.

What a reading means depends on all the others, so the events wait in a scratch file until the last has been read.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError, finite, positive, warn
from multitof.model.events import Coincidences, Events, count_of
from multitof.model.timeline import NEIGHBOURS, SAMPLED_TIMES, describe_intervals, live_intervals
from multitof.support.shelf import Shelf, Shelved

# A reading this large is a date.
_DATE_S = 1e8
# Events are sorted only roughly, so the clock may seem to go back by this share of all its readings.
_OVERLAP = 0.01
# A duration that was set, and the one that the events show, may differ by this share.
_SAME_LENGTH = 0.05
# Rows that go back in time more often than this share are not in order at all.
_UNORDERED = 0.1
# A stray lies this share of the scan away from all others, and is this rare.
_STRAY_GAP, _STRAY_SHARE = 0.1, 1e-3


class Zero(Enum):
    """What a clock's 0 means."""

    SIMULATION_START = auto()
    USERS_CHOICE = auto()
    NOTHING = auto()


class Stamped(NamedTuple):
    """Rows of a `source` as a reader streams them. Without a clock there are no readings."""

    source: str
    events: Events
    is_delayed: np.ndarray
    readings_s: np.ndarray | None
    zero: Zero


@dataclass(eq=False)
class _Run:
    """Rows of one source, in which the clock does not go back."""

    source: str
    first_s: float
    last_s: float
    shift_s: float = 0.0


class Clock:
    """Time 0 is the reading `start_s`. By default that is 0, or the first event's if the clock's 0 means nothing.

    If the user `has_intervals` for the scan, the readings are taken as they are.

    Attributes:
        left_out: How many prompts were left out, by reason.
    """

    def __init__(self, start_s: float | None, duration_s: float | None, has_intervals: bool = False) -> None:
        self._start_s = None if start_s is None else finite("the start", start_s)
        self._duration_s = None if duration_s is None else positive("the duration", duration_s)
        self._has_intervals = has_intervals
        self.left_out: Counter[str] = Counter()

    def timed(self, rows: Iterable[Stamped]) -> Iterator[Coincidences]:
        """The events within the scan, with their times, and with the sources in the order of their readings."""
        stream, shelf = iter(rows), Shelf()
        waiting: list[Shelved[Stamped]] = []
        sample, zero = _Sample(), Zero.NOTHING
        for part in stream:
            if part.readings_s is None:
                yield from _without_times(chain((each.get() for each in waiting), [part], stream))
                return
            waiting.append(shelf.put(part))
            sample.add(part.readings_s[~part.is_delayed])
            zero = part.zero
        if len(sample.readings_s):
            yield from self._with_times(waiting, _bulk_s(sample.readings_s), zero)

    def _with_times(
        self, waiting: list[Shelved[Stamped]], bulk_s: tuple[float, float], zero: Zero
    ) -> Iterator[Coincidences]:
        runs, starts = _runs_in(waiting, bulk_s)
        first_s, last_s = min(run.first_s for run in runs), max(run.last_s for run in runs)
        origin_s = self._origin_s(runs[0].source, first_s, last_s, zero)
        order = list(range(len(waiting)))
        if (overlap := _first_overlap(runs)) is None:
            order.sort(key=lambda index: _place_of(waiting[index].get(), runs))
        elif zero is not Zero.SIMULATION_START and not self._has_intervals:
            self._settle(overlap, runs, origin_s)
        shifts_s, sample = np.array([run.shift_s for run in runs]), _Sample()
        prompts = strays = outside = 0.0
        for index in order:
            part = waiting[index].get()
            assert part.readings_s is not None
            first_run, first_rows = starts[index]
            run = first_run + np.searchsorted(first_rows, np.arange(len(part.events)), "right")
            time_s = part.readings_s - origin_s + shifts_s[run.clip(0)]
            is_sound = (bulk_s[0] <= part.readings_s) & (part.readings_s <= bulk_s[1]) | part.is_delayed
            is_kept = is_sound & (time_s >= 0) & (time_s < (self._duration_s or np.inf))
            prompts += count_of(part.events[~part.is_delayed])
            strays += count_of(part.events[~is_sound])
            outside += count_of(part.events[is_sound & ~is_kept & ~part.is_delayed])
            sample.add(time_s[is_kept & ~part.is_delayed])
            yield _split(part.events[is_kept].replace(time_s=time_s[is_kept]), part.is_delayed[is_kept])
        if strays > _STRAY_SHARE * prompts:
            raise InputError(
                f"{runs[0].source}: {strays:,.0f} of {prompts:,.0f} time stamps lie far from the others, which run "
                f"from {first_s:.10g} to {last_s:.10g} s; mend or remove those rows"
            )
        self.left_out["have a stray time stamp"] += round(strays)
        if outside:
            warn(
                f"the events run from {first_s - origin_s:.6g} to {last_s - origin_s:.6g} s, and {outside:,.0f} of "
                "them lie outside the scan's start and duration and are left out"
            )
        if len(sample.readings_s) and not self._has_intervals:
            _tell_of_pauses(sample.readings_s, self._duration_s or float(sample.readings_s.max()))

    def _origin_s(self, source: str, first_s: float, last_s: float, zero: Zero) -> float:
        if self._start_s is not None:
            return self._start_s
        if zero is Zero.NOTHING or not 0 <= first_s < (self._duration_s or _DATE_S):
            return first_s
        if self._duration_s is None:
            is_unclear = zero is Zero.USERS_CHOICE and first_s > 2 * (last_s - first_s) > 0
        else:  # The duration could count from the first event, and then would cut nothing.
            is_unclear = min(first_s, last_s - self._duration_s) > _SAME_LENGTH * self._duration_s
        if is_unclear:
            raise InputError(
                f"{source}: its clock runs from {first_s:.10g} to {last_s:.10g} s, so time 0 is unclear; give "
                f"--start {first_s:.10g} to count from the first event, or --start 0 to keep the clock's times"
            )
        return 0.0

    def _settle(self, overlap: _Run, runs: list[_Run], origin_s: float) -> None:
        """Only the duration can tell runs that followed each other from lists of the same time."""
        together_s = max(run.last_s for run in runs) - origin_s
        ends_s = runs[0].first_s + np.cumsum([run.last_s - run.first_s for run in runs])
        in_turn_s = ends_s[-1] - origin_s
        as_together, as_in_turn = abs(np.array([together_s, in_turn_s]) / (self._duration_s or np.inf) - 1)
        if min(as_together, as_in_turn) > _SAME_LENGTH:
            raise InputError(
                f"{overlap.source}: its clock goes back to {overlap.first_s:.6g} s, a time that has events already. "
                f"If they were recorded together, give --duration {1.001 * together_s:.5g}. If the clock restarted "
                f"without a pause, give the parts in their order and --duration {1.001 * in_turn_s:.5g}. After a "
                "pause, convert each run alone"
            )
        if as_in_turn < as_together:
            for run, end_s in zip(runs, ends_s, strict=True):
                run.shift_s = end_s - run.last_s


class _Sample:
    """Every so many of a stream of readings."""

    def __init__(self) -> None:
        self.readings_s, self._stride = np.empty(0), 1

    def add(self, readings_s: np.ndarray) -> None:
        self.readings_s = np.append(self.readings_s, readings_s[:: self._stride])
        while len(self.readings_s) > SAMPLED_TIMES // 8:
            self.readings_s, self._stride = self.readings_s[::2], 2 * self._stride


def _bulk_s(readings_s: np.ndarray) -> tuple[float, float]:
    """The readings between which none is a stray."""
    marks_s = np.unique(readings_s)
    few = min(NEIGHBOURS, len(marks_s) // NEIGHBOURS)
    gap_s = _STRAY_GAP * (marks_s[-1 - few] - marks_s[few])
    is_far = np.diff(marks_s) > gap_s
    first = max(np.flatnonzero(is_far[:few]), default=-1) + 1
    last = min(np.flatnonzero(is_far[len(is_far) - few :]) - few, default=0) - 1
    return marks_s[first] - gap_s, marks_s[last] + gap_s


def _runs_in(
    waiting: list[Shelved[Stamped]], bulk_s: tuple[float, float]
) -> tuple[list[_Run], list[tuple[int, np.ndarray]]]:
    """Those of the prompts. For each part also the run before it, and the rows at which new ones begin."""
    runs: list[_Run] = []
    starts, previous_s = [], np.inf
    step_back_s = _OVERLAP * (bulk_s[1] - bulk_s[0])
    for part in (each.get() for each in waiting):
        assert part.readings_s is not None
        rows = np.flatnonzero(~part.is_delayed & (bulk_s[0] <= part.readings_s) & (part.readings_s <= bulk_s[1]))
        readings_s = part.readings_s[rows]
        begins = np.diff(readings_s, prepend=previous_s) < -step_back_s
        if begins.sum() > max(_UNORDERED * len(rows), 1):
            begins[:] = False
        begins[:1] |= not runs or runs[-1].source != part.source
        starts.append((len(runs) - 1, rows[begins]))
        going_on, *new = np.split(readings_s, np.flatnonzero(begins))
        if len(going_on):
            runs[-1].first_s = min(runs[-1].first_s, going_on.min())
            runs[-1].last_s = max(runs[-1].last_s, going_on.max())
        runs += [_Run(part.source, own.min(), own.max()) for own in new]
        previous_s = readings_s[-1] if len(rows) else previous_s
    return runs, starts


def _first_overlap(runs: list[_Run]) -> _Run | None:
    slack_s = _OVERLAP * (max(run.last_s for run in runs) - min(run.first_s for run in runs))
    latest = None
    for run in sorted(runs, key=lambda run: run.first_s):
        if latest is not None and min(run.last_s, latest.last_s) - run.first_s > slack_s:
            return max(run, latest, key=runs.index)
        latest = run if latest is None or run.last_s > latest.last_s else latest
    return None


def _place_of(part: Stamped, runs: list[_Run]) -> float:
    """The first reading of its source. Delayeds that have a source of their own come last."""
    return min((run.first_s for run in runs if run.source == part.source), default=np.inf)


def _split(events: Events, is_delayed: np.ndarray) -> Coincidences:
    if not is_delayed.any():
        return Coincidences(events)
    return Coincidences(events[~is_delayed], events[is_delayed].replace(background=None))


def _without_times(parts: Iterable[Stamped]) -> Iterator[Coincidences]:
    has_lost_times = False
    for part in parts:
        has_lost_times |= part.readings_s is not None
        yield _split(part.events, part.is_delayed)
    if has_lost_times:
        warn("only some of the inputs give their events' times, so none are kept")


def _tell_of_pauses(times_s: np.ndarray, duration_s: float) -> None:
    if (intervals := live_intervals(times_s, 0.0, duration_s)) != [(0, duration_s)]:
        warn(
            f"the events come only from {describe_intervals(intervals)}, so only that counts as scanned. If a part is "
            "missing, add it; if the scanner was recording at other times too, give --intervals"
        )
