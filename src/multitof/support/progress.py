"""Progress, as a bar on a terminal and as lines in a log."""

import sys
from typing import Any

from tqdm import auto, std

LOG_SECONDS = 30.0


class _Log:
    """Turns a bar's redrawing into whole lines."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def progress_bar(description: str, total: float | None, show: bool, unit: str = "it") -> Any:
    """On stderr. In a log or a pipe, work that lasts longer than `LOG_SECONDS` writes a line that often."""
    options = {"desc": description, "total": total, "unit": unit, "leave": False}
    options["unit_scale"] = unit == "event" or (total is not None and total > 9999)
    is_log = auto.tqdm.__mro__[1].__module__ != "tqdm.notebook" and not (sys.stderr and sys.stderr.isatty())
    if not (show and is_log):
        return auto.tqdm(**options, disable=not show)
    line = (
        "{desc}: {n_fmt} after {elapsed}"
        if total is None
        else "{desc}: {percentage:.0f}% after {elapsed}, {remaining} left"
    )
    return std.tqdm(
        **options, file=_Log(), bar_format=line, delay=LOG_SECONDS, mininterval=LOG_SECONDS, miniters=0, position=0
    )
