"""A disk cache for images that are slow to compute. It is safe to delete."""

import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from multitof.errors import InputError, warn
from multitof.support.atomic import atomic_path

# Part of every key. Raise it whenever the image for the same input changes.
CACHE_VERSION = 1
_MAX_BYTES = 2**30
# The last image that could not be written, since each class and each frame asks for it again.
_unsaved: dict[Path, np.ndarray] = {}


def cache_folder() -> Path:
    if folder := os.environ.get("MULTITOF_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path(os.path.expanduser("~"), ".cache")) / "multitof"  # noqa: PTH111 (it never raises)


def cached_image(key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    path = cache_folder() / f"image-{key}.npz"
    if path in _unsaved:
        return _unsaved[path].copy()
    try:
        # The archive's checksum exposes a damaged entry, which is then computed again.
        with path.open("rb") as file, np.load(file) as archive:
            return archive["image"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        image = compute()
    try:
        with atomic_path(path) as scratch:
            np.savez(scratch, image=image)
        _drop_oldest(path.parent)
    except (InputError, OSError) as error:
        _unsaved.clear()
        _unsaved[path] = image.copy()
        warn(f"the sensitivity image was not cached ({error}); set MULTITOF_CACHE to a writable folder")
    return image


def _drop_oldest(folder: Path) -> None:
    kept_bytes = 0
    for path in sorted(folder.glob("image-*.npz"), key=lambda path: -path.stat().st_mtime):
        if kept_bytes > _MAX_BYTES:
            path.unlink(missing_ok=True)
        else:
            kept_bytes += path.stat().st_size
