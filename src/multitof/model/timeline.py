"""When a scan was recording, and how much it lost to dead time. Frames, Bq/ml and the sidecar all follow from this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from multitof.model.events import count_of, has_column
from multitof.model.scan import Scan
from multitof.model.stored_events import column_parts, without_new_columns
from multitof.physics.isotopes import Isotope, decays_per_bq

SAMPLED_TIMES = 2**20
NEIGHBOURS, _NEAREST = 100, 10
# A gap of so many mean gaps of its neighbours comes by chance once in 10⁹ gaps.
_DEAD_GAPS = 25
# Shorter gaps show only at high count rates, so a phantom and a subject would be treated differently.
_LEAST_DEAD_SHARE = 1e-3
_MOST_STEPS, _COUNTS_PER_STEP = 256, 1000

Interval = tuple[float, float]


def live_intervals(times_s: np.ndarray, start_s: float, end_s: float) -> list[Interval]:
    """What is left between two times, without the stretches that lack events where their neighbours have many."""
    marks_s = np.unique(times_s).astype(float)  # A coarse clock gives many events the same time.
    if len(marks_s) < _NEAREST:
        return [(start_s, end_s)]
    gap_starts_s, gap_ends_s = np.append(start_s, marks_s), np.append(marks_s, end_s)
    is_long = gap_ends_s - gap_starts_s > _LEAST_DEAD_SHARE * (marks_s[-1] - marks_s[0])
    edges_s = [start_s]
    for gap in np.flatnonzero(is_long):
        before_s, after_s = _usual_gap_s(marks_s[:gap][::-1]), _usual_gap_s(marks_s[gap:])
        if gap_ends_s[gap] - gap_starts_s[gap] > _DEAD_GAPS * max(before_s, after_s):
            edges_s += [gap_starts_s[gap] + before_s, gap_ends_s[gap]]
    edges_s.append(end_s)
    return [(float(start), float(end)) for start, end in zip(edges_s[::2], edges_s[1::2], strict=True) if start < end]


def _usual_gap_s(nearest_first_s: np.ndarray) -> float:
    """The very nearest events count too, since the rate of a fading source changes within the others."""
    gaps_s = np.abs(np.diff(nearest_first_s[:NEIGHBOURS]))
    return max(gaps_s.mean(), gaps_s[:_NEAREST].mean()) if len(gaps_s) else 0.0


def describe_intervals(intervals: Sequence[Interval]) -> str:
    first = ", ".join(f"{start_s:.6g} to {end_s:.6g} s" for start_s, end_s in intervals[:4])
    return first + (f" and {len(intervals) - 4} more" if intervals[4:] else "")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The time in which a scan was recording, in steps that each have one count rate.

    Attributes:
        rates_per_s: Of the prompts that were recorded.
        alive: The share of the coincidences that dead time let through.
    """

    starts_s: np.ndarray
    ends_s: np.ndarray
    rates_per_s: np.ndarray
    alive: np.ndarray

    @property
    def intervals(self) -> list[Interval]:
        pauses = np.flatnonzero(self.starts_s[1:] > self.ends_s[:-1])
        firsts, lasts = np.append(0, pauses + 1), np.append(pauses, -1)
        return list(zip(self.starts_s[firsts].tolist(), self.ends_s[lasts].tolist(), strict=True))

    def within(self, start_s: float, end_s: float) -> "Timeline":
        starts_s, ends_s = self.starts_s.clip(start_s, end_s), self.ends_s.clip(start_s, end_s)
        kept = starts_s < ends_s
        return Timeline(starts_s[kept], ends_s[kept], self.rates_per_s[kept], self.alive[kept])

    def decays(self, isotope: Isotope | None) -> np.ndarray:
        """In each step, from 1 Bq at time 0. Without an isotope nothing decays, so these are the steps' lengths."""
        return self.ends_s - self.starts_s if isotope is None else decays_per_bq(isotope, self.starts_s, self.ends_s)

    def counted_decays(self, isotope: Isotope | None) -> float:
        """Of all steps, less those that dead time hid."""
        return float(self.decays(isotope) @ self.alive)

    def usual_rate_per_s(self) -> float:
        """The mean, over the prompts, of the rate at which each came."""
        counts = self.rates_per_s * self.decays(None)
        return float(counts @ self.rates_per_s / (counts.sum() or 1))


_TIMELINES: WeakKeyDictionary[Scan, Timeline] = WeakKeyDictionary()


def timeline_of(scan: Scan) -> Timeline:
    """For a scan that has a duration."""
    if scan not in _TIMELINES:
        _TIMELINES[scan] = _with_dead_time(scan, _recorded(scan))
    return _TIMELINES[scan]


def _recorded(scan: Scan) -> Timeline:
    assert scan.duration_s is not None
    prompts, has_times = count_of(scan.events), has_column(scan.events, "time_s")
    steps = int(np.clip(prompts / _COUNTS_PER_STEP, 1, _MOST_STEPS))
    if has_times:
        times_s, weights = _sampled_times(scan)
        intervals = scan.intervals_s or live_intervals(times_s, 0.0, scan.duration_s)
        rate_edges_s = np.unique(times_s[len(times_s) * np.arange(1, steps) // steps])
    else:
        intervals = scan.intervals_s or [(0.0, scan.duration_s)]
        rate_edges_s = np.linspace(0, scan.duration_s, steps + 1)
    switches_s = np.ravel(intervals)
    edges_s = np.union1d(switches_s, rate_edges_s)
    if scan.alive_fractions is not None:
        edges_s = np.union1d(edges_s, scan.alive_fractions[:, 0])
    is_live = np.searchsorted(switches_s, edges_s[:-1], "right") % 2 == 1
    starts_s, ends_s = edges_s[:-1][is_live], edges_s[1:][is_live]
    timeline = Timeline(starts_s, ends_s, np.zeros(len(starts_s)), np.ones(len(starts_s)))

    stretch = np.searchsorted(rate_edges_s, starts_s, "right")
    if has_times:
        counts = np.bincount(np.searchsorted(rate_edges_s, times_s, "right"), weights, len(rate_edges_s) + 1)
    else:
        counts = np.bincount(stretch, timeline.decays(scan.isotope))
    lengths_s = np.bincount(stretch, ends_s - starts_s)
    return replace(timeline, rates_per_s=prompts * counts[stretch] / (counts.sum() or 1) / lengths_s[stretch])


def _sampled_times(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """In their order, and with their counts."""
    events = without_new_columns(scan.events)
    stride = 1 + len(events) // SAMPLED_TIMES

    def sampled(name: str) -> np.ndarray:
        return np.concatenate([column[::stride].copy() for _, column in column_parts(events, name)])

    times_s = sampled("time_s")
    weights = sampled("counts") if has_column(events, "counts") else np.ones(len(times_s))
    order = np.argsort(times_s, kind="stable")
    return times_s[order], weights[order]


def _with_dead_time(scan: Scan, timeline: Timeline) -> Timeline:
    """What the scanner itself reported comes before a model of it."""
    if scan.alive_fractions is not None:
        from_s, fractions = scan.alive_fractions.T
        rows = np.maximum(np.searchsorted(from_s, timeline.starts_s, "right") - 1, 0)
        return replace(timeline, alive=fractions[rows])
    return replace(timeline, alive=1 - (scan.scanner.dead_time_s or 0) * timeline.rates_per_s)
