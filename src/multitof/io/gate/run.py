"""What must hold across all the files of a run."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from multitof.errors import warn
from multitof.io.gate.collection import MOTIONS, Collection

# The delayeds' time may differ from the prompts' by this share, and by this many of the gaps between them.
_SAME_TIME, _GAPS = 0.05, 10


def motion_of(collections: Iterable[Collection]) -> tuple[Collection, str] | None:
    """Where and how the gantry moves, if it does."""
    first: dict[str, float] = {}
    for collection in collections:
        roles = [role for role in MOTIONS if collection.has(role)]
        for cells in collection.read(roles) if roles else ():
            for role in roles:
                values = cells.numbers(role)
                if (moved := np.abs(values - first.setdefault(role, values[0])) > 1e-3).any():
                    change = f"{cells.names[role]} goes from {first[role]:g} to {values[moved][-1]:g}"
                    return collection, f"{MOTIONS[role]} ({change})"
    return None


def warn_of_continuations(paths: Sequence[Path]) -> None:
    """At their size limits, GATE and ROOT go on in NAME_1, NAME_2 and so on."""
    given = {path.resolve() for path in paths}
    for path in paths:
        if name := re.fullmatch(r"(.*?)(?:_(\d+))?(\.(?:root|dat)(?:\.gz)?)", path.name, re.IGNORECASE):
            following = [f"{path.name.removesuffix(name[3])}_1{name[3]}"]
            if name[2] and path.with_name(name[1] + name[3]).resolve() in given:
                following.append(f"{name[1]}_{int(name[2]) + 1}{name[3]}")
            for other in map(path.with_name, following):
                if other.is_file() and other.resolve() not in given:
                    warn(f"{path}: GATE goes on in {other.name} when a file is full; if that is so here, give it too")


class Span:
    """The stretch of time that a collection covers."""

    def __init__(self) -> None:
        self.first_s, self.last_s, self.events = np.inf, -np.inf, 0

    def add(self, clock_s: np.ndarray) -> None:
        self.first_s, self.last_s = min(self.first_s, clock_s.min()), max(self.last_s, clock_s.max())
        self.events += len(clock_s)


def warn_of_unequal_times(spans: Mapping[Collection, Span]) -> None:
    """Jobs may each cover the same stretch, so the stretches are added up."""
    prompts, delayeds = ([s for c, s in spans.items() if c.is_delayed == kind and s.events] for kind in (False, True))
    if not (prompts and delayeds):
        return
    prompt_s, delayed_s = (sum(span.last_s - span.first_s for span in kind) for kind in (prompts, delayeds))
    doubt = _SAME_TIME + _GAPS * max(len(kind) / sum(span.events for span in kind) for kind in (prompts, delayeds))
    ends_s = np.array([[min(s.first_s for s in kind), max(s.last_s for s in kind)] for kind in (prompts, delayeds)])
    is_moved = np.abs(ends_s[0] - ends_s[1]).max() > doubt * np.ptp(ends_s)
    if is_moved or abs(prompt_s - delayed_s) > doubt * max(prompt_s, delayed_s):
        of_prompts, of_delayeds = (
            f"{s:.4g} s from {a:.4g} to {b:.4g} s" for s, (a, b) in zip((prompt_s, delayed_s), ends_s, strict=True)
        )
        warn(f"the prompts cover {of_prompts}, and the delayeds {of_delayeds}; is a file missing?")
