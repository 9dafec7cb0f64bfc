"""What every measurement gives, and how it is printed and saved."""

import json
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from multitof.io.describe import printable
from multitof.support.atomic import PathLike, atomic_path, check_suffix, write_text
from multitof.support.version import __version__


@dataclass(frozen=True, eq=False)
class Measurement:
    """`measurement[key]` is the entry of its JSON file, and `print(measurement)` shows its table.

    Attributes:
        title: What was measured.
        table: Columns, with a row for each sphere, rod, source, class or frame. What cannot be measured is None.
        summary: The other figures.
        draw: Draws the regions or profiles into a matplotlib figure.
    """

    title: str
    table: dict[str, Any]
    summary: dict[str, Any]
    draw: Callable[[Any], None] = field(repr=False)

    def __getitem__(self, key: str) -> Any:
        return _plain((self.table | self.summary)[key])

    def __str__(self) -> str:
        columns = [[key, *map(_shown, self[key])] for key in self.table]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        rows = map("  ".join, zip(*aligned, strict=True))
        others = (textwrap.shorten(f"{key}: {_shown(self[key])}", 120) for key in self.summary)
        return "\n".join([printable(self.title), *rows, *others])

    def save(self, path: PathLike) -> None:
        """Write JSON to `path`, and the figure beside it as .png."""
        import matplotlib.figure

        with matplotlib.rc_context({"text.parse_math": False}), atomic_path(figure_path(path)) as scratch:
            figure = matplotlib.figure.Figure(figsize=(11, 5), layout="constrained")
            self.draw(figure)
            figure.suptitle(textwrap.fill(printable(self.title), 110))
            figure.savefig(scratch, format="png", dpi=110)
        content = {"format": "multitof measurement", "version": 1, "multitof": __version__, "title": self.title}
        content |= {key: self[key] for key in self.table | self.summary}
        write_text(path, json.dumps(content, indent=2) + "\n")


def figure_path(path: PathLike) -> Path:
    check_suffix(path, "a measurement", ".json")
    return Path(path).with_suffix(".png")


def columns_of(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {key: [row[key] for row in rows] for key in rows[0]}


def _plain(value: Any) -> Any:
    """As JSON holds it, which has no NaN."""
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if np.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "-" if value is None else printable(str(value))
