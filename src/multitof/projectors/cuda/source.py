"""The kernels' source, behind the constants that it shares with the CPU's code."""

from importlib.resources import files

from multitof.geometry import boxes
from multitof.geometry.scanner import NO_COINCIDENCE
from multitof.projectors import ray_engine, rays
from multitof.projectors.profile import TABLE_SIZE
from multitof.projectors.records import WORDS
from multitof.projectors.simd import TABLE_BITS
from multitof.support.arrays import NEGLIGIBLE

THREADS_PER_BLOCK = 256
# A fused multiplication would round otherwise than the CPU, and so sort some rays into other subsets.
NVRTC_OPTIONS = ("-std=c++17", "-fmad=false")
_FILES = ("threads.cuh", "records.cuh", "rays.cu", "quads.cu", "joseph.cu", "efficiencies.cu", "sheets.cu")
_CONSTANTS = {
    "THREADS_PER_BLOCK": THREADS_PER_BLOCK,
    "TABLE_BITS": TABLE_BITS,
    "TABLE_SIZE": TABLE_SIZE,
    "WORDS": WORDS,
    "NEGLIGIBLE": float(NEGLIGIBLE),
    "FORWARD": ray_engine.FORWARD,
    "BACKWARD": ray_engine.BACKWARD,
    "BUCKETS_PER_AXIS": rays.BUCKETS_PER_AXIS,
    "BORDER_VOXELS": rays.BORDER_VOXELS,
    "BORDER_ENTRIES": rays.BORDER_ENTRIES,
    "NO_COINCIDENCE": NO_COINCIDENCE,
    "AREA_STEPS": boxes.AREA_STEPS,
    "LEAST_COSINE": boxes.LEAST_COSINE,
}


def kernel_source() -> str:
    """One text without includes, since CuPy's cache of compiled code would not notice a change in those."""
    parts = [f"#define {name} ({value})" for name, value in _CONSTANTS.items()]
    for name in _FILES:
        parts += [f'#line 1 "{name}"', (files(__package__) / name).read_text(encoding="utf-8")]
    return "\n".join(parts)
