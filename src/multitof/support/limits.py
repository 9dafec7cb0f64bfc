"""Size limits. Readers check them before they allocate."""

from multitof.errors import InputError

MAX_VOXELS = 2**29
MAX_VOXELS_PER_AXIS = 4096
MAX_EVENTS = 2**32 - 1
MAX_STORED_EVENTS = 2**38
# A scan with more stays in its file, and is prepared this many at a time.
EVENTS_PER_BLOCK = 2**22
MAX_CRYSTALS = 2**22
MAX_MODULES = 2**14
MAX_PAIR_TABLE_VALUES = 2**31
MAX_CLASSES = 256
MAX_FEATURES = 8
MAX_SUBSETS = 1024
MAX_FRAMES = 1024
MAX_WORKERS = 256
MAX_SINOGRAM_BINS = 2**42
MAX_SEGMENT_BINS = 2**30
MAX_TOF_BINS = 2**14
MAX_VIEWS = 2**15
MAX_TEXT_BYTES = 2**24
MAX_EXPANSION, _FREE_BYTES = 100, 2**23
# A spreadsheet may save all its 2²⁰ rows.
MAX_EMPTY_LINES = 2**21
MAX_KEY_PARTS = 32
MAX_COORDINATE_MM = 1e6
MIN_LENGTH_MM = 1e-3


def check_limit(what: str, size: float, limit: float) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is more than the limit of {limit:,}")


def check_expansion(expanded_bytes: float, stored_bytes: float) -> None:
    """For a compressed list of events."""
    if expanded_bytes > _FREE_BYTES + MAX_EXPANSION * stored_bytes:
        raise InputError(
            f"expands to over {MAX_EXPANSION} times its size, unlike any list of events; if it is one, unpack it"
        )
