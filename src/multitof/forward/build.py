"""The one place that tells the kinds of scan apart."""

from typing import Any

from multitof.errors import InputError
from multitof.forward.listmode import ListModeModel
from multitof.forward.model import ForwardModel, ScanT
from multitof.forward.sinograms import SinogramModel
from multitof.model.scan import Scan
from multitof.model.sinograms import SinogramScan

MODELS: dict[type, type[ForwardModel[Any]]] = {Scan: ListModeModel, SinogramScan: SinogramModel}


def forward_model(scan: ScanT, *, mixed: bool = False, progress: bool = False) -> ForwardModel[ScanT]:
    """It reads and computes nothing until it is asked."""
    for kind, model in MODELS.items():
        if isinstance(scan, kind):
            return model(scan, mixed, progress)
    raise InputError(f"scan must come from multitof.load or load_sinograms, not be a {type(scan).__name__}")
