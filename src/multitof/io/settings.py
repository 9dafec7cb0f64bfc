"""The JSON record that is saved beside a result."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from multitof.support.atomic import PathLike, write_text
from multitof.support.version import __version__

VERSION = 2


def settings_path(result_path: PathLike) -> Path:
    """The name keeps the result's suffix, so results that differ only in that keep separate records.

    BIDS allows no further file beside its images, unless it is hidden.
    """
    path = Path(result_path)
    is_bids = re.fullmatch(r"sub-.*_pet\.nii(\.gz)?", path.name)
    return path.with_name(f"{'.' if is_bids else ''}{path.name}.json")


def write_settings(result_path: PathLike, record: Mapping[str, Any]) -> None:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    content = {"format": "multitof settings", "version": VERSION, "multitof": __version__, **record}
    write_text(settings_path(result_path), json.dumps(content, indent=2, default=plain) + "\n")
