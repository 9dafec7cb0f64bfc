"""The JSON record that is saved beside a result."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from multitof.support.atomic import PathLike, write_text
from multitof.support.version import __version__

VERSION = 2


def write_settings(result_path: PathLike, record: Mapping[str, Any]) -> None:
    """The name keeps the result's suffix, so results that differ only in that keep separate records."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    content = {"format": "multitof settings", "version": VERSION, "multitof": __version__, **record}
    write_text(Path(f"{result_path}.json"), json.dumps(content, indent=2, default=plain) + "\n")
