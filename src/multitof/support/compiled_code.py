"""Set Numba up. Without a writable place for compiled code, even importing a compiled function fails."""

import atexit
import shutil
import tempfile

import numba
from numba.core import entrypoints


def _probe() -> None:
    """Numba looks for a place when it wraps a function, beside its source and then in the user's cache."""


def ensure_cache_folder() -> None:
    try:
        numba.njit(cache=True)(_probe)
    except RuntimeError:
        # A folder that outlived the process could be another user's, so this one goes with it.
        numba.config.CACHE_DIR = tempfile.mkdtemp(prefix="multitof-")
        atexit.register(shutil.rmtree, numba.config.CACHE_DIR, ignore_errors=True)


def load_numba_extensions() -> None:
    """Before threads start. A first compilation imports them outside Numba's lock, which can fail another thread's."""
    entrypoints.init_all()


def skip_numba_extensions() -> None:
    """Numba imports every package that extends it, at tens of megabytes each. Only a process's owner may call this."""
    entrypoints._already_initialized = True


ensure_cache_folder()
