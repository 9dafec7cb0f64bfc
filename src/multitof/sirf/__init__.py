"""Acquisition models for SIRF."""

from multitof.errors import import_optional

import_optional(
    "sirf.STIR",
    "multitof.sirf",
    "Install SIRF as https://github.com/SyneRBI/SIRF/wiki/How-to-obtain-SIRF describes; "
    "the PyPI package of that name is not it.",
)

from multitof.sirf.containers import filled_like, header_kernel  # noqa: E402
from multitof.sirf.models import KernelAcquisitionModel, MixedKernelAcquisitionModel  # noqa: E402
from multitof.sirf.scans import additive_terms, as_scan  # noqa: E402

__all__ = [
    "KernelAcquisitionModel",
    "MixedKernelAcquisitionModel",
    "additive_terms",
    "as_scan",
    "filled_like",
    "header_kernel",
]
