"""`correct`: from a scan to one whose model holds its randoms and scatter."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from multitof.corrections.randoms import Randoms
from multitof.corrections.scatter.estimate import ROUNDS, ScatterEstimate, estimate_scatter
from multitof.corrections.scatter.response import Response, detector_response
from multitof.corrections.scatter.sinograms import additive_with_scatter
from multitof.errors import InputError, warn
from multitof.likelihood.sample import Sample, class_efficiencies, draw_sample, own_background
from multitof.model.classes import (
    ResolvedClass,
    TimingClass,
    are_decided_by_detectors,
    estimate_fractions,
    given_fractions,
    timed_labels,
    with_fractions,
)
from multitof.model.kernels import NoTiming, mix
from multitof.model.scan import Corrections, Scan
from multitof.model.sinograms import SinogramScan, check_is_scan
from multitof.support.progress import progress_bar

AnyScan = TypeVar("AnyScan", bound=Scan | SinogramScan)

USUAL_WINDOW_KEV, USUAL_RESOLUTION = (425.0, 650.0), 0.12
_SAMPLE_EVENTS, _SAMPLE_LINES = 1_500_000, 1_000_000
_EVENTS_PER_CHUNK = 2**20
_PLAUSIBLE_SCALES = (0.6, 1.7)


def correct(scan: AnyScan, *, scatter: bool = True, progress: bool = False) -> AnyScan:
    """Estimate each class's randoms and scatter, and return the scan with them as its background.

    The counts stay as they are. `scan.corrections` of the result says what was found.

    Args:
        scan: List mode, whose randoms come from its `delayeds`, or else are the `background` that it has. Or
            sinograms, whose randoms are their additive terms. Scatter needs its `attenuation_per_mm`.
        scatter: Turn it off to estimate the randoms alone.
        progress: Show a progress bar.
    """
    check_is_scan(scan)
    if scatter and (scan.attenuation_per_mm is None or not scan.attenuation_per_mm.values.any()):
        raise InputError(
            "the scatter estimate needs an attenuation map, and the scan has none; give --attenuation, or "
            "--no-scatter to correct only the randoms"
        )
    if not scatter and (isinstance(scan, SinogramScan) or scan.delayeds is None):
        raise InputError("without the scatter there is nothing to correct, since the scan has no delayeds")
    if scan.corrections is not None and scan.corrections.keeps_given_background:
        raise InputError("is corrected already, and its own randoms are now part of that; correct the original scan")
    corrected = (
        _correct_list_mode(scan, scatter, progress) if isinstance(scan, Scan) else _correct_sinograms(scan, progress)
    )
    return cast(AnyScan, corrected)


def response_of(scan: Scan | SinogramScan, *, quietly: bool = False) -> Response:
    scanner = scan.scanner if isinstance(scan, Scan) else None
    source = scan.scanner if isinstance(scan, Scan) else scan
    window_kev, resolution = source.energy_window_kev, source.energy_resolution
    if window_kev is None and not quietly:
        warn(
            f"the energy window is not known, so {USUAL_WINDOW_KEV[0]:g} to {USUAL_WINDOW_KEV[1]:g} keV is assumed; "
            "give --energy-window"
        )
    if resolution is None and not quietly:
        warn(f"the energy resolution is not known, so {USUAL_RESOLUTION:g} is assumed; give --energy-resolution")
    return detector_response(
        window_kev or USUAL_WINDOW_KEV, USUAL_RESOLUTION if resolution is None else resolution, scanner
    )


def with_randoms(sample: Sample, scan: Scan | SinogramScan) -> tuple[Sample, Randoms | None]:
    """The sample with the randoms alone as its background, if the scan has delayeds to estimate them from."""
    if isinstance(scan, SinogramScan) or scan.delayeds is None:
        return sample, None
    randoms = Randoms(scan, scan.delayeds)
    return replace(sample, background=randoms.per_mm(sample.seen.pairs, sample.label)[0]), randoms


def _estimate(scan: Scan | SinogramScan, sample: Sample, progress: bool) -> tuple[ScatterEstimate, Corrections]:
    assert scan.attenuation_per_mm is not None
    with progress_bar("scatter", len(ROUNDS), progress, "round") as bar:
        found = estimate_scatter(sample, scan.attenuation_per_mm, response_of(scan), after_round=bar.update)
    trues, scatter, randoms = found.counts.sum(axis=1).tolist()
    scale = float(np.average(found.scales, weights=[item.fraction for item in sample.classes]))
    if not _PLAUSIBLE_SCALES[0] <= scale <= _PLAUSIBLE_SCALES[1]:
        warn(
            f"the lines that miss the object hold {scale:.2f} times the simulated scatter, and it is scaled to them; "
            "check the energy window, the attenuation map and the randoms"
        )
    return found, Corrections(randoms / (trues + scatter + randoms), scatter / (trues + scatter or 1), scale)


def _with_fractions(scan: Scan | SinogramScan, trues: np.ndarray) -> Sequence[TimingClass]:
    """Missing fractions are those of the trues. Later on, only the prompts could give them."""
    if given_fractions(scan.classes) or are_decided_by_detectors(scan.classes) or not (trues > 0).all():
        return scan.classes
    return with_fractions(scan.classes, estimate_fractions(trues, scan.confusion).tolist())


def _correct_list_mode(scan: Scan, scatter: bool, progress: bool) -> Scan:
    if scan.corrections is not None or scan.delayeds is not None:
        if scan.corrections is None and scan.events.background is not None:
            warn("the events' own background is replaced by the estimate from the delayeds")
        scan = replace(scan, events=scan.events.replace(background=None))
    events, prompts = scan.events, scan.events.counts_per_label(len(scan.classes))
    sample, randoms = with_randoms(
        draw_sample(scan, *((_SAMPLE_EVENTS, _SAMPLE_LINES) if scatter else (1000, 1000))), scan
    )
    own, everyone = np.zeros((2, len(events)), np.float32)
    if events.background is not None:
        everyone += events.background
        own += own_background(events, sample.classes)
    pairs = scan.crystal_pairs()
    chunks = [slice(begin, begin + _EVENTS_PER_CHUNK) for begin in range(0, len(events), _EVENTS_PER_CHUNK)]
    trues, report = prompts, Corrections(keeps_given_background=events.background is not None)
    if scatter:
        found, report = _estimate(scan, sample, progress)
        trues, report = found.counts[0], replace(report, keeps_given_background=events.background is not None)
        _add_scatter(scan, sample.classes, found, pairs, chunks, own, everyone)
    if randoms is not None:
        for rows in chunks:
            of_class, of_all = randoms.per_mm(pairs[rows], events.label[rows])
            own[rows] += of_class
            everyone[rows] += of_all
        trues = trues if scatter else prompts - randoms.counts
        report = replace(report, randoms_share=float(randoms.counts.sum() / prompts.sum()))
    corrected = events.replace(background=np.maximum(everyone, own), class_background=own)
    return replace(scan, events=corrected, classes=_with_fractions(scan, trues), corrections=report)


def _add_scatter(
    scan: Scan, classes: Sequence[ResolvedClass], found: ScatterEstimate, pairs: np.ndarray, chunks: list[slice],
    own: np.ndarray, everyone: np.ndarray,
) -> None:  # fmt: skip
    """Add to each event the scatter of its own class, and that of all classes, which mix MLEM needs."""
    events, weights = scan.synchronised(scan.events), found.scales * [item.fraction for item in classes]
    if not weights.any():
        return
    flat = replace(scan, scanner=scan.scanner.flattened())
    efficiency = np.concatenate([class_efficiencies(flat, classes, pairs[rows], events.label[rows]) for rows in chunks])
    # Mix MLEM cannot take classes with and without timing together, and needs no sum of them.
    can_mix = len(timed_labels(classes)) in (0, len(classes))
    mixed = found.table.through(mix([item.kernel for item in classes], weights.tolist()) if can_mix else NoTiming())
    for label, item in enumerate(classes):
        table = found.table.through(item.kernel, item.tof_bin_mm)
        for chunk in chunks:
            rows = chunk.start + np.flatnonzero(events.label[chunk] == label)
            own[rows] += table.at(pairs[rows], events.tof_mm[rows]) * efficiency[rows] * found.scales[label]
            everyone[rows] += (
                mixed.at(pairs[rows], events.tof_mm[rows]) * efficiency[rows] * (weights.sum() / (item.fraction or 1))
            )


def _correct_sinograms(scan: SinogramScan, progress: bool) -> SinogramScan:
    if scan.mult_factors is None:
        raise InputError(
            "the scatter estimate needs the sinograms' normalisation × attenuation; give --mult-factors, or in SIRF "
            "a sensitivity model"
        )
    sample = draw_sample(scan, _SAMPLE_EVENTS, _SAMPLE_LINES)
    found, report = _estimate(scan, sample, progress)
    assert scan.attenuation_per_mm is not None
    additive = additive_with_scatter(scan, scan.attenuation_per_mm, found.table, sample.classes, found.scales)
    return replace(
        scan, additive=additive, classes=_with_fractions(scan, found.counts[0]),
        corrections=replace(report, keeps_given_background=True),
    )  # fmt: skip
