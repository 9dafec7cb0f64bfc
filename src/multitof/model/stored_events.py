"""Events that stay in their file, and work that goes through any events a part at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from multitof.geometry.lines import Lines
from multitof.model.events import COLUMNS, Events, Summary, chunks_of, columns_of, picked_rows
from multitof.support import limits
from multitof.support.digest import ArrayInParts
from multitof.support.memory import require_memory

NewColumns = Callable[[Events], Mapping[str, np.ndarray | None]]
"""What `Events.replace` takes. Each row must follow from that event alone."""


class Source(Protocol):
    """`rows` are a slice without a step, or rising indices."""

    def events(self, rows: np.ndarray | slice) -> Events: ...

    def column(self, name: str, rows: slice) -> np.ndarray:
        """One of `COLUMNS`, or `crystals`, `start` or `end`."""


class StoredEvents(Events):
    """Selecting some of them reads only those. Asking for a whole column brings all into memory, for good."""

    _hashed_as = "Events"

    def __init__(self, source: Source, size: int, summary: Summary | None = None) -> None:
        self._source, self._size, self._known_summary = source, size, summary
        self._none = source.events(slice(0, 1))[:0]

    @classmethod
    def _on(cls, lines: Lines, /, **columns: ArrayLike | None) -> Events:
        return Events._on(lines, **columns)

    @property
    def _is_stored(self) -> bool:
        return "lines" not in vars(self)

    def __getattr__(self, name: str) -> Any:
        if name != "lines" and name not in COLUMNS:
            raise AttributeError(name)
        if getattr(self._none, name) is None:
            return None
        vars(self).update(vars(self[:]) | vars(self))
        return vars(self)[name]

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, rows: np.ndarray | slice) -> Events:
        if not self._is_stored:
            return super().__getitem__(rows)
        if isinstance(rows, slice):
            span = range(len(self))[rows]
            if not span:
                return self._none
            if span.step == 1:
                require_memory(len(span) * self._row_bytes, f"holding {len(span):,} events")
                return self._source.events(slice(span.start, span.stop))
            rows = np.arange(span.start, span.stop, span.step)
        rows = picked_rows(rows, len(self))
        if len(rows) and not -len(self) <= rows.min() <= rows.max() < len(self):
            raise IndexError(f"an index is out of bounds for {len(self):,} events")
        require_memory(len(rows) * self._row_bytes, f"holding {len(rows):,} events")
        if len(rows) and rows[0] >= 0 and (rows[1:] > rows[:-1]).all():
            return self._source.events(rows)
        rising, places = np.unique(rows.astype(np.int64) % len(self), return_inverse=True)
        return self._source.events(rising)[places] if len(rows) else self._none

    @cached_property
    def _row_bytes(self) -> int:
        return bytes_of(self._source.events(slice(0, 1)))

    def replace(self, **columns: Any) -> Events:
        if self._is_stored and all(
            column is None and name.endswith(("background", "_ps")) for name, column in columns.items()
        ):
            return with_columns(self, lambda _: dict.fromkeys(columns))
        return super().replace(**columns)

    def counts_per_label(self, labels: int) -> np.ndarray:
        return self._summary().counts[:labels].copy() if self._is_stored else super().counts_per_label(labels)

    def _summary(self) -> Summary:
        if not self._is_stored:
            return super()._summary()
        if self._known_summary is None:
            counts, highest_label, last_s = np.zeros(limits.MAX_CLASSES), 0, 0.0
            for _, part in chunks_of(self):
                counts += part.counts_per_label(limits.MAX_CLASSES)
                own = part._summary()
                highest_label, last_s = max(highest_label, own.highest_label), max(last_s, own.last_s)
            self._known_summary = Summary(highest_label, last_s, counts)
        return self._known_summary

    def content(self) -> dict[str, object]:
        if not self._is_stored:
            return super().content()

        def in_parts(name: str) -> Any:
            like, spans = getattr(self._none, name), blocks_of(len(self))
            return ArrayInParts(
                like.dtype, (len(self), *like.shape[1:]), map(partial(self._source.column, name), spans)
            )

        lines = self._none.lines
        if lines.pairs is None:
            lines = Lines(in_parts("start"), in_parts("end"))
        else:
            lines = lines._replace(pairs=in_parts("crystals"))
        return self._none.content() | {"lines": lines} | {name: in_parts(name) for name in columns_of(self._none)}


def is_stored(events: Events) -> TypeGuard[StoredEvents]:
    return getattr(events, "_is_stored", False)


def column_parts(events: Events, name: str) -> Iterator[tuple[slice, np.ndarray]]:
    """The rows of each block, and one column of them. Only events that were changed read the others too."""
    for rows in blocks_of(len(events)):
        yield rows, events._source.column(name, rows) if is_stored(events) else getattr(events, name)[rows]


def bytes_of(events: Events) -> int:
    """In memory."""
    if is_stored(events):
        return 0
    ends = events.lines.end_points() if events.crystals is None else [events.crystals]
    return sum(array.nbytes for array in (*ends, *columns_of(events).values()))


def blocks_of(events: int) -> list[slice]:
    """The rows that are prepared together. They depend on nothing else, so neither does the image."""
    size = limits.EVENTS_PER_BLOCK
    return [slice(begin, min(begin + size, events)) for begin in range(0, max(events, 1), size)]


def block_readers(events: Events) -> list[Callable[[], Events]]:
    """Each holds no other block's events, so that it can be sent to another machine."""
    if is_stored(events):
        return [partial(events.__getitem__, rows) for rows in blocks_of(len(events))]
    return [partial(events[rows].__getitem__, slice(None)) for rows in blocks_of(len(events))]


def with_columns(events: Events, new_columns: NewColumns, *, keeps_labels: bool = True) -> Events:
    """For stored events they are computed whenever they are read. They must leave the counts and times as they are."""
    if is_stored(events):
        return StoredEvents(_Changed(events, new_columns), len(events), events._summary() if keeps_labels else None)
    columns: dict[str, Any] = {}
    for rows, part in chunks_of(events) if len(events) else [(slice(0), events)]:
        for name, values in new_columns(part).items():
            if name not in columns:
                columns[name] = None if values is None else np.empty(len(events), values.dtype)
            if values is not None:
                columns[name][rows] = values
    return events.replace(**columns)


def without_new_columns(events: Events) -> Events:
    """Stored events as they were before `with_columns`, for work that needs none of what that computes."""
    while is_stored(events) and isinstance(events._source, _Changed):
        events = events._source.original
    return events


@dataclass(frozen=True, eq=False)
class _Changed:
    original: Events
    new_columns: NewColumns

    def events(self, rows: np.ndarray | slice) -> Events:
        return with_columns(self.original[rows], self.new_columns)

    def column(self, name: str, rows: slice) -> np.ndarray:
        return getattr(self.events(rows), name)
