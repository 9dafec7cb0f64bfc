"""Size limits. Readers check them before they allocate."""

from multitof.errors import InputError

MAX_VOXELS = 2**29
MAX_VOXELS_PER_AXIS = 4096
MAX_EVENTS = 2**32 - 1
MAX_CRYSTALS = 2**22
MAX_MODULES = 2**14
MAX_PAIR_TABLE_VALUES = 2**31
MAX_CLASSES = 256
MAX_SUBSETS = 1024
MAX_FRAMES = 1024
MAX_SINOGRAM_BINS = 2**42
MAX_SEGMENT_BINS = 2**30
MAX_TOF_BINS = 2**14
MAX_VIEWS = 2**15
MAX_TEXT_BYTES = 2**24
MAX_COORDINATE_MM = 1e6
MIN_LENGTH_MM = 1e-3


def check_limit(what: str, size: float, limit: float) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is more than the limit of {limit:,}")
