"""The one place that tells the kinds of scan apart."""

from collections.abc import Sequence
from dataclasses import replace

from multitof.errors import InputError
from multitof.forward.listmode import ListModeModel
from multitof.forward.model import ForwardModel
from multitof.forward.sinograms import SinogramModel
from multitof.model.classes import with_fractions
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan, SinogramScan

MODELS: dict[type, type[ForwardModel]] = {Scan: ListModeModel, SinogramScan: SinogramModel}


def forward_model(
    scan: AnyScan, *, mixed: bool = False, fractions: Sequence[float] | None = None, progress: bool = False
) -> ForwardModel:
    """It reads and computes nothing until it is asked. `fractions` take the place of the scan's own."""
    for kind, model in MODELS.items():
        if isinstance(scan, kind):
            given = scan if fractions is None else replace(scan, classes=with_fractions(scan.classes, fractions))
            return model(given, mixed, progress)
    raise InputError(f"scan must come from multitof.load or load_sinograms, not be a {type(scan).__name__}")
