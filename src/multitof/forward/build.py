"""The one place that tells the kinds of scan apart."""

from collections.abc import Sequence
from dataclasses import replace

from multitof.errors import InputError
from multitof.forward.listmode import ListModeModel
from multitof.forward.model import ForwardModel
from multitof.forward.operator import Operator
from multitof.forward.sinograms import SinogramModel
from multitof.geometry.attenuation import check_air, check_in_view
from multitof.geometry.grid import ImageGrid
from multitof.model.classes import with_fractions
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan, SinogramScan
from multitof.projectors.backend import Backend

MODELS: dict[type, type[ForwardModel]] = {Scan: ListModeModel, SinogramScan: SinogramModel}


def forward_model(
    scan: AnyScan, *, mixed: bool = False, fractions: Sequence[float] | None = None, progress: bool = False
) -> ForwardModel:
    """It reads and computes nothing until it is asked. `fractions` take the place of the scan's own."""
    for kind, model in MODELS.items():
        if isinstance(scan, kind):
            given = scan if fractions is None else replace(scan, classes=with_fractions(scan.classes, fractions))
            built = model(given, mixed, progress)
            if scan.attenuation_per_mm is not None:  # Not in the scan itself, which must open to get another map.
                check_air(scan.attenuation_per_mm)
                check_in_view(scan.attenuation_per_mm, built.detectors.positions_mm)
            return built
    raise InputError(f"scan must come from multitof.load or load_sinograms, not be a {type(scan).__name__}")


def operator(
    scan: AnyScan, grid: ImageGrid | None = None, device: str = "cpu", *, psf_fwhm_mm: float = 0.0
) -> Operator:
    """The forward model that `reconstruct` uses, for your own algorithm or network.

    The mean of its `counts` is `forward(image) + additive`, and `adjoint(values)` is the transpose of `forward`.
    `sensitivity` is the adjoint of ones over all that the scanner could have recorded. There is a value for each event,
    in the scan's order, and it is per mm of TOF position if the event has timing. Sinograms have one for each bin,
    class after class, in the order of SIRF's `as_array`.

    Args:
        scan: List mode or sinograms.
        grid: In place of the scan's own.
        device: `"cpu"`, or `"cuda"` for a GPU. Then its arrays are CuPy's.
        psf_fwhm_mm: A Gaussian resolution model, in image space.
    """
    backend = Backend.choose(None, device)
    return forward_model(scan).operator(grid or scan.grid, backend, psf_fwhm_mm)
