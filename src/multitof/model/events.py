"""Labelled list-mode events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError
from multitof.geometry.lines import Lines
from multitof.support.arrays import check_shape, finite_array, index_array, take_rows
from multitof.support.limits import MAX_CLASSES, MAX_COORDINATE_MM, MAX_EVENTS, check_limit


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
    """

    def __init__(
        self,
        start: ArrayLike,
        end: ArrayLike,
        tof_mm: ArrayLike,
        label: ArrayLike | None = None,
        *,
        counts: ArrayLike | None = None,
        background: ArrayLike | None = None,
        class_background: ArrayLike | None = None,
    ) -> None:
        lines = Lines(_points("start", start), _points("end", end))
        check_shape("end", lines.ends, lines.starts.shape)
        self._set(lines, tof_mm, label, counts, background, class_background)

    @classmethod
    def from_crystals(
        cls,
        positions_mm: ArrayLike,
        crystals: ArrayLike,
        tof_mm: ArrayLike,
        label: ArrayLike | None = None,
        *,
        counts: ArrayLike | None = None,
        background: ArrayLike | None = None,
        class_background: ArrayLike | None = None,
    ) -> "Events":
        """Events whose (events, 2) `crystals` index their start and end in `positions_mm`.

        `tof_mm`, `label`, `counts`, `background` and `class_background` are as for `Events`.
        """
        points = _points("positions_mm", positions_mm)
        pairs = index_array("crystals", crystals, len(points), np.int32)
        check_shape("crystals", pairs, (len(pairs), 2))
        return cls._from_lines(Lines(points, points, pairs), tof_mm, label, counts, background, class_background)

    @classmethod
    def _from_lines(cls, lines: Lines, *columns: ArrayLike | None) -> "Events":
        events = cls.__new__(cls)
        events._set(lines, *columns)
        return events

    def _set(self, lines: Lines, *columns: ArrayLike | None) -> None:
        tof_mm, label, counts, background, class_background = columns
        check_limit("events", lines.size, MAX_EVENTS)
        if tof_mm is None:
            raise InputError("tof_mm is missing: multitof needs time-of-flight data")
        self.lines = lines
        self.tof_mm = finite_array("tof_mm", tof_mm)
        label = np.zeros(lines.size, np.uint8) if label is None else label
        self.label = index_array("label", label, MAX_CLASSES, np.uint8)
        self.counts = _amounts("counts", counts)
        self.background = _amounts("background", background)
        self.class_background = _amounts("class_background", class_background)
        if background is None and class_background is not None:
            raise InputError("class_background is a part of background, so it needs that too")
        for name in _COLUMNS:
            if (column := getattr(self, name)) is not None:
                check_shape(name, column, (lines.size,))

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

    def __len__(self) -> int:
        return self.lines.size

    def __getitem__(self, rows: np.ndarray | slice) -> "Events":
        """The events at a slice, a mask or an array of indices."""
        if not isinstance(rows, slice) and (rows := np.atleast_1d(rows)).dtype == bool:
            check_shape("the mask", rows, (len(self),))
            rows = np.flatnonzero(rows)
        columns = (getattr(self, name) for name in _COLUMNS)
        selected = (None if column is None else take_rows(column, rows) for column in columns)
        return self._from_lines(self.lines.select(rows), *selected)

    def replace(self, **columns: ArrayLike | None) -> "Events":
        """The same lines with other `columns`: `tof_mm`, `label`, `counts`, `background` or `class_background`.

        A new `background` drops the old `class_background`.
        """
        if "background" in columns:
            columns.setdefault("class_background", None)
        if unknown := columns.keys() - set(_COLUMNS):
            raise InputError(f"{unknown.pop()} is not one of {', '.join(_COLUMNS)}")
        return self._from_lines(self.lines, *(columns.get(name, getattr(self, name)) for name in _COLUMNS))

    def counts_per_label(self, labels: int) -> np.ndarray:
        """The counts of each label, where `labels` is the number of classes."""
        totals = np.zeros(labels)
        for begin in range(0, len(self), _CHUNK):
            rows = slice(begin, begin + _CHUNK)
            totals += np.bincount(self.label[rows], None if self.counts is None else self.counts[rows], labels)
        return totals

    def content(self) -> dict[str, object]:
        """For `digest`. An absent `class_background` is left out, as in version 1 of the formats."""
        return {name: value for name, value in vars(self).items() if name != "class_background" or value is not None}

    def __repr__(self) -> str:
        return f"<{len(self):,} events>"


class Coincidences(NamedTuple):
    """A part of an acquisition, as a reader streams it."""

    prompts: Events
    delayeds: Events | None = None


_COLUMNS = ("tof_mm", "label", "counts", "background", "class_background")
_CHUNK = 2**20


def _amounts(name: str, values: ArrayLike | None) -> np.ndarray | None:
    return None if values is None else finite_array(name, values, non_negative=True)


def _points(name: str, values: ArrayLike) -> np.ndarray:
    points = finite_array(name, values)
    check_shape(name, points, (len(points), 3))
    farthest_mm = max(float(points.max(initial=0)), -float(points.min(initial=0)))
    check_limit(f"{name} in mm", farthest_mm, MAX_COORDINATE_MM)
    return points
