"""Algorithms, a function and a callback for CIL."""

from multitof.errors import import_optional

import_optional(
    "cil.optimisation.algorithms",
    "multitof.cil",
    "Install CIL as https://github.com/TomographicImaging/CIL#installation-of-cil describes.",
)

from multitof.cil.algorithms import AutoStop, SelfTunedMLEM, TOFDecompADMM, TOFDecompMLEM, TOFDecompSVRG, TOFMixMLEM  # noqa: E402
from multitof.cil.function import NegativeLogLikelihood  # noqa: E402

__all__ = [
    "AutoStop",
    "NegativeLogLikelihood",
    "SelfTunedMLEM",
    "TOFDecompADMM",
    "TOFDecompMLEM",
    "TOFDecompSVRG",
    "TOFMixMLEM",
]
