"""`correct`: from a scan to one whose model holds its randoms and scatter."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from multitof.corrections.pair_rates import Randoms
from multitof.corrections.pilot import UPDATES, Pilot
from multitof.corrections.randoms import randoms_of, with_randoms
from multitof.corrections.scatter.estimate import estimate_scatter
from multitof.corrections.scatter.response import Response, detector_response
from multitof.errors import InputError, warn
from multitof.forward.build import forward_model
from multitof.forward.model import ForwardModel
from multitof.geometry.grid import Image, as_it_lay
from multitof.model.classes import all_detector_kinds, estimate_fractions, given_fractions, timed_labels, with_fractions
from multitof.model.scan import Corrections
from multitof.model.sinograms import AnyScan, ScanT
from multitof.physics.materials import USUAL_RESOLUTION, USUAL_WINDOW_KEV
from multitof.support.arrays import finite_array
from multitof.support.memory import Memory
from multitof.support.progress import progress_bar
from multitof.support.sampling import AMPLE_ROWS

_WORKING_BYTES = 500e6
PLAUSIBLE_SCALES = (0.6, 1.7)
_WHY_OFF = {
    "delayeds": "the delayed window may have another width than the prompts', or the delayeds may cover another "
    "stretch of time",
    "singles": "the singles may have another energy window than the prompts, or not be mean rates a second",
}


def correct(
    scan: ScanT,
    *,
    scatter: bool = True,
    randoms: bool = True,
    singles: ArrayLike | None = None,
    beyond: Image | None = None,
    memory: Memory = None,
    progress: bool = False,
) -> ScanT:
    """Estimate each class's randoms and scatter, and return the scan with them as its background.

    The counts stay as they are. `scan.corrections` of the result says what was found.

    Args:
        scan: List mode, whose randoms come from its `delayeds`, or are the `background` that it has, or else come from
            its prompts far from the activity. Or sinograms, whose randoms are their additive terms. Scatter needs its
            `attenuation_per_mm`.
        singles: Each crystal's mean singles a second, within the energy window. The randoms then come from these.
        beyond: An image of the activity, in any unit, that overlaps the scan and goes on past the scanner's ends.
        scatter: Turn it off to estimate the randoms alone.
        randoms: Turn it off to say that the scan has none, where its prompts cannot show that.
        memory: The most that the process may take, such as `"1.5GB"`. Too little is refused at once.
        progress: Show a progress bar.
    """
    _check_correctable(model := forward_model(scan), scatter)
    if not randoms and (singles is not None or scan.delayeds is not None):
        raise InputError("--no-randoms says that the scan has no randoms, but it comes with delayeds or singles")
    if beyond is not None:
        if not scatter:
            raise InputError("--beyond is for the scatter estimate, which --no-scatter turns off")
        beyond = as_it_lay(beyond, scan.grid.patient_position)
        beyond = Image(finite_array("the image of --beyond", beyond.values, non_negative=True), beyond.grid)
    with model.within(memory, _WORKING_BYTES, "correct"):
        if scan.corrections is not None:
            model = forward_model(model.without_background())
        found = _sure_randoms(model, singles) if randoms else None
        if found is None and not scatter:
            raise InputError(
                "without the scatter there is nothing to correct, since the scan has no delayeds, and its prompts "
                "show no randoms"
            )
        report: dict[str, Any] = {"keeps_given_background": model.has_background and found is None}
        trues = model.counts
        if found is not None:
            report["randoms_share"], trues = float(found.counts.sum() / trues.sum()), trues - found.counts
            model = _with_randoms(model, found, "delayeds" if singles is None else "singles")
        corrected, trues, shares = _with_scatter(model, beyond, progress) if scatter else (model.scan, trues, {})
    classes = scan.classes
    # Missing fractions are those of the trues. Later on, only the prompts could give them.
    if not given_fractions(classes) and not all_detector_kinds(classes) and (trues > 0).all():
        classes = with_fractions(classes, estimate_fractions(trues, scan.confusion).tolist())
    return cast(ScanT, replace(corrected, classes=classes, corrections=Corrections(**(shares | report))))


def _sure_randoms(model: ForwardModel, singles: ArrayLike | None) -> Randoms | None:
    """None if the scan has none, or brings its own."""
    scan = model.scan
    found = randoms_of(scan, None if singles is None else finite_array("singles", singles, non_negative=True))
    if found is not None and found.is_unclear:
        raise InputError(
            "the randoms cannot be estimated: the scan has no delayeds, and trues and scatter reach the far TOF "
            "positions of its coincidence window; convert it with its delayeds, or give --singles for a scan with "
            "a --duration, or --no-randoms if it has none"
        )
    if found is None and model.listed and not model.has_background and not timed_labels(scan.classes):
        raise InputError(
            "the randoms cannot be estimated: the scan has no delayeds, and no class has timing; convert it with its "
            "delayeds, or correct it with its timing and drop that afterwards, or give --no-randoms if it has none"
        )
    return found


def _with_randoms(model: ForwardModel, randoms: Randoms, source: str) -> ForwardModel:
    if model.has_background:
        warn(f"the events' own background is replaced by the estimate from the {source}")
    if randoms.factor != 1:
        warn(
            f"far from the activity, the prompts hold {randoms.factor:.2f} times the randoms that the {source} "
            f"give, and these are scaled to them; {_WHY_OFF[source]}"
        )
    return forward_model(with_randoms(model.list_mode("sinograms come with their randoms"), randoms))


def _check_correctable(model: ForwardModel, scatter: bool) -> None:
    scan = model.scan
    if scatter and (scan.attenuation_per_mm is None or not scan.attenuation_per_mm.values.any()):
        raise InputError(
            "the scatter estimate needs an attenuation map, and the scan has none; give --attenuation, or "
            "--no-scatter to correct only the randoms"
        )
    if scan.corrections is not None and scan.corrections.keeps_given_background:
        raise InputError("is corrected already, and its own randoms are now part of that; correct the original scan")
    if scatter and not model.may_be_attenuated:
        raise InputError(
            "the scatter estimate needs the sinograms' normalisation × attenuation; give --mult-factors, or in SIRF "
            "a sensitivity model"
        )


def response_of(model: ForwardModel, *, quietly: bool = False) -> Response:
    window_kev, resolution = model.energies
    if window_kev is None and not quietly:
        warn(
            f"the energy window is not known, so {USUAL_WINDOW_KEV[0]:g} to {USUAL_WINDOW_KEV[1]:g} keV is assumed; "
            "give --energy-window"
        )
    if resolution is None and not quietly:
        warn(f"the energy resolution is not known, so {USUAL_RESOLUTION:g} is assumed; give --energy-resolution")
    return detector_response(
        window_kev or USUAL_WINDOW_KEV, USUAL_RESOLUTION if resolution is None else resolution, model.detectors.scanner
    )


def is_plausible(scatter_scale: float) -> bool:
    return PLAUSIBLE_SCALES[0] <= scatter_scale <= PLAUSIBLE_SCALES[1]


def _with_scatter(
    model: ForwardModel, beyond: Image | None, progress: bool
) -> tuple[AnyScan, np.ndarray, dict[str, Any]]:
    """The scan with its scatter added, each class's trues in the sample, and what `Corrections` says of them."""
    pilot = replace(Pilot.of(model.sample(AMPLE_ROWS, AMPLE_ROWS)), updates=UPDATES)
    with progress_bar("scatter", None, progress, "round") as bar:
        found, _, counts, scale = estimate_scatter(pilot, response_of(model), beyond=beyond, after_round=bar.update)
    trues, scatter, randoms = counts.sum(axis=1).tolist()
    if not is_plausible(scale):
        warn(
            f"the tails around the object hold {scale:.2f} times the simulated scatter, and it is scaled to them; "
            "check the energy window, the attenuation map and the randoms"
        )
    shares = {"randoms_share": randoms / (trues + scatter + randoms), "scatter_share": scatter / (trues + scatter or 1)}
    return model.with_scatter(found), counts[0], shares | {"scatter_scale": scale}
