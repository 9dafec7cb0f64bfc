"""Labelled list-mode events."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError
from multitof.geometry.lines import Lines
from multitof.support.arrays import check_shape, finite_array, index_array, take_rows
from multitof.support.limits import MAX_CLASSES, MAX_COORDINATE_MM, MAX_EVENTS, MAX_FEATURES, check_limit

_amounts = partial(finite_array, non_negative=True)


def _widths(name: str, values: ArrayLike) -> np.ndarray:
    widths = finite_array(name, values)
    if widths.size and widths.min() <= 0:
        raise InputError(f"{name} must be positive, but {name}[{widths.argmin()}] is {widths.min():g}")
    return widths


def _feature_table(_: str, features: Any) -> np.ndarray:
    """A field of two numbers for each feature, from such a table or from a mapping."""
    is_table = isinstance(features, np.ndarray) and features.dtype.names
    if not is_table and not isinstance(features, Mapping):
        raise InputError("features must map each name to an array of (events, 2)")
    pairs = {name: finite_array(f"{name}", features[name]) for name in (features.dtype.names if is_table else features)}
    check_limit("features", len(pairs), MAX_FEATURES)
    size = len(next(iter(pairs.values())))
    table = np.empty(size, [(feature_name(name), np.float32, 2) for name in pairs])
    for name, values in pairs.items():
        check_shape(f"the feature {name}", values, (size, 2))
        table[name] = values
    return table


def features_in(table: np.ndarray) -> dict[str, np.ndarray]:
    return {name: table[name] for name in table.dtype.names or ()}


def feature_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"{name!r} cannot name a feature")
    return name


COLUMNS: dict[str, Callable[[str, ArrayLike], np.ndarray]] = {
    "tof_mm": finite_array,
    "label": partial(index_array, count=MAX_CLASSES, dtype=np.uint8),
    "counts": _amounts,
    "background": _amounts,
    "class_background": _amounts,
    "time_s": _amounts,
    "class_randoms": _amounts,
    "line_background": _amounts,
    "shift_ps": finite_array,
    "fwhm_ps": _widths,
    "feature_table": _feature_table,
}
"""What an event has besides its line, each with its check. Selecting, hashing and the scan file all follow this."""
_VERSION_1_COLUMNS = ("tof_mm", "label", "counts", "background")
_EVENTS_PER_CHUNK = 2**20


class Summary(NamedTuple):
    """What a scan checks of its events. Those that are stored also remember their `counts` for each label."""

    highest_label: int
    last_s: float
    counts: np.ndarray = np.empty(0)


class Events:
    """Coincidences, one per row.

    Args:
        start, end: (events, 3). The (x, y, z) ends of each line in mm.
        tof_mm: The measured position, from the line's midpoint towards `end`.
        label: The index of each event's timing class; all 0 unless given.
        counts: How often each event was seen; once unless given.
        background: The additive term: the randoms and scatter of all classes that are expected on the
            event's line, in counts per mm of TOF position.
        class_background: The part of `background` that belongs to the event's own class. Without it, each
            class takes a fixed share.
        time_s: When each event came, counted from the scan's start.
        shift_ps, fwhm_ps: Each event's kernel is its class's, moved by the first towards `end`, and scaled about its
            median to the second.
        features: What the detector measured of each hit, such as `{"rise_time": pairs}`, each as (events, 2).
    """

    tof_mm: np.ndarray
    label: np.ndarray
    counts: np.ndarray | None
    background: np.ndarray | None
    class_background: np.ndarray | None
    time_s: np.ndarray | None
    class_randoms: np.ndarray | None
    """The randoms in `class_background`. `correct` keeps them for events with times, since frames need them apart."""
    line_background: np.ndarray | None
    """`background`, summed over the TOF positions of the event's line."""
    shift_ps: np.ndarray | None
    fwhm_ps: np.ndarray | None
    feature_table: np.ndarray | None

    def __init__(
        self, start: ArrayLike, end: ArrayLike, tof_mm: ArrayLike, label: ArrayLike | None = None, *,
        counts: ArrayLike | None = None, background: ArrayLike | None = None, class_background: ArrayLike | None = None,
        time_s: ArrayLike | None = None, shift_ps: ArrayLike | None = None, fwhm_ps: ArrayLike | None = None,
        features: Mapping[str, ArrayLike] | None = None,
    ) -> None:  # fmt: skip
        lines = Lines(_points("start", start), _points("end", end))
        check_shape("end", lines.ends, lines.starts.shape)
        amounts = {"counts": counts, "background": background, "class_background": class_background}
        timing: dict[str, Any] = {"shift_ps": shift_ps, "fwhm_ps": fwhm_ps, "feature_table": features or None}
        self._set(lines, tof_mm=tof_mm, label=label, time_s=time_s, **amounts, **timing)

    @classmethod
    def from_crystals(
        cls,
        positions_mm: ArrayLike,
        crystals: ArrayLike,
        tof_mm: ArrayLike,
        label: ArrayLike | None = None,
        **columns: Any,
    ) -> "Events":
        """Events whose (events, 2) `crystals` index their start and end in `positions_mm`.

        `tof_mm`, `label` and the other `columns` are as for `Events`.
        """
        points = _points("positions_mm", positions_mm)
        pairs = index_array("crystals", crystals, len(points), np.int32)
        check_shape("crystals", pairs, (len(pairs), 2))
        return cls._on(Lines(points, points, pairs), tof_mm=tof_mm, label=label, **columns)

    @classmethod
    def _on(cls, lines: Lines, /, **columns: ArrayLike | None) -> "Events":
        events = cls.__new__(cls)
        events._set(lines, **columns)
        return events

    def _set(self, lines: Lines, /, **columns: ArrayLike | None) -> None:
        check_limit("events", lines.size, MAX_EVENTS)
        if "features" in columns:
            columns["feature_table"] = columns.pop("features") or None
        if unknown := columns.keys() - COLUMNS.keys():
            raise InputError(f"{unknown.pop()} is not one of {', '.join(COLUMNS)}")
        if columns.get("tof_mm") is None:
            raise InputError("tof_mm is missing: multitof needs time-of-flight data")
        if columns.get("label") is None:
            columns["label"] = np.zeros(lines.size, np.uint8)
        self.lines = lines
        for name, check in COLUMNS.items():
            if (column := columns.get(name)) is not None:
                check_shape(name, column := check(name, column), (lines.size,))
            setattr(self, name, column)
        if self.background is None and self.class_background is not None:
            raise InputError("class_background is a part of background, so it needs that too")

    @property
    def start(self) -> np.ndarray:
        return self.lines.end_points()[0]

    @property
    def end(self) -> np.ndarray:
        return self.lines.end_points()[1]

    @property
    def crystals(self) -> np.ndarray | None:
        """(events, 2) crystal indices, or None if the events were given as coordinates."""
        return self.lines.pairs

    @property
    def features(self) -> dict[str, np.ndarray] | None:
        """By name, each as (events, 2)."""
        return None if self.feature_table is None else features_in(self.feature_table)

    def __len__(self) -> int:
        return self.lines.size

    def __getitem__(self, rows: np.ndarray | slice) -> "Events":
        """The events at a slice, a mask or an array of indices."""
        rows = rows if isinstance(rows, slice) else picked_rows(rows, len(self))
        selected = {name: take_rows(column, rows) for name, column in columns_of(self).items()}
        return self._on(self.lines.select(rows), **selected)

    def replace(self, **columns: Any) -> "Events":
        """The same lines with other `columns`, which are the arguments of `Events` from `tof_mm` on.

        A new `background` drops what went with the old one.
        """
        if "background" in columns:
            columns = dict.fromkeys(("class_background", "class_randoms", "line_background")) | columns
        return self._on(self.lines, **(columns_of(self) | columns))

    def counts_per_label(self, labels: int) -> np.ndarray:
        """The counts of each label, where `labels` is the number of classes."""
        return sum((np.bincount(part.label, part.counts, labels) for _, part in chunks_of(self)), np.zeros(labels))

    def _summary(self) -> Summary:
        last_s = 0.0 if self.time_s is None else float(self.time_s.max(initial=0))
        return Summary(int(self.label.max(initial=0)), last_s)

    def content(self) -> dict[str, object]:
        """For `digest`. A later column counts only where it is present, so old checkpoints still fit their scans."""
        return {"lines": self.lines, **dict.fromkeys(_VERSION_1_COLUMNS), **columns_of(self)}

    def __repr__(self) -> str:
        return f"<{len(self):,} events>"


class Coincidences(NamedTuple):
    """A part of an acquisition, as a reader streams it."""

    prompts: Events
    delayeds: Events | None = None


def count_of(events: Events) -> float:
    """A row with a count stands for that many."""
    return float(events.counts_per_label(MAX_CLASSES).sum() if has_column(events, "counts") else len(events))


def has_column(events: Events, name: str) -> bool:
    """Or `crystals`. It reads no stored events."""
    return getattr(events[:0], name) is not None


def picked_rows(rows: ArrayLike, size: int) -> np.ndarray:
    """Indices, from those or from a mask."""
    if (rows := np.atleast_1d(rows)).dtype != bool:
        return rows
    check_shape("the mask", rows, (size,))
    return np.flatnonzero(rows)


def columns_of(events: Events) -> dict[str, np.ndarray]:
    """Those that are present."""
    return {name: column for name in COLUMNS if (column := getattr(events, name)) is not None}


def chunks_of(events: Events) -> Iterator[tuple[slice, Events]]:
    """The rows of each chunk, and its events. Work that goes this way takes little memory of its own."""
    for begin in range(0, len(events), _EVENTS_PER_CHUNK):
        rows = slice(begin, begin + _EVENTS_PER_CHUNK)
        yield rows, events[rows]


def _points(name: str, values: ArrayLike) -> np.ndarray:
    points = finite_array(name, values)
    check_shape(name, points, (len(points), 3))
    farthest_mm = max(float(points.max(initial=0)), -float(points.min(initial=0)))
    check_limit(f"{name} in mm", farthest_mm, MAX_COORDINATE_MM)
    return points
