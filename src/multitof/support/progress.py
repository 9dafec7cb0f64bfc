"""Progress bars."""

from typing import Any

from tqdm.auto import tqdm


def progress_bar(description: str, total: float | None, show: bool, unit: str = "it") -> Any:
    """A bar on stderr. It stays off in logs and pipes."""
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        unit_scale=total is not None and total > 9999,
        leave=False,
        disable=None if show else True,
    )
