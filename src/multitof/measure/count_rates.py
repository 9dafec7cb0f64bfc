"""Count rates and the scatter fraction, from scans of a line source in a scatter phantom."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from multitof.corrections.randoms import randoms_of
from multitof.errors import InputError, naming, one_of, positive, warn, whole_number
from multitof.measure.figures import draw_rates
from multitof.measure.line_source import STRIP_MM, Line, Source, find_source, true_weights
from multitof.measure.measurement import Measurement, columns_of
from multitof.model.events import Events, chunks_of, count_of, has_column
from multitof.model.scan import Scan
from multitof.model.timeline import timeline_of
from multitof.simulation.nema import SCATTER_PHANTOMS
from multitof.support.limits import MAX_FRAMES, check_limit

_LEAST_TRUES, _FEW_RANDOMS, _SAME_WINDOW = 1000, 0.01, 0.05
_NU2_FIELD_MM, _NU4_MARGIN_MM, _NU4_STRIP_MM = 120.0, 8.0, 7.0


def rates(
    scans: Scan | Sequence[Scan],
    activity_mbq: float | Sequence[float] | None = None,
    phantom: str = "nu2-scatter",
    frames: int | None = None,
    strip_mm: float | None = None,
) -> Measurement:
    """The rates of trues, randoms and scatter, the scatter fraction and the NECR, frame by frame.

    Args:
        scans: One or several, each with its duration.
        activity_mbq: At each scan's time 0.
        phantom: `"nu2-scatter"`, `"nu4-mouse"`, `"nu4-rat"` or `"nu4-monkey"`. It sets which lines count.
        frames: How many of equal length to cut each scan into. By default each is at most a quarter of a half-life.
        strip_mm: How far from the source a true may lie. By default it is NEMA's, but less for NU 2 in a small ring.
    """
    diameter_mm, length_mm, _ = SCATTER_PHANTOMS[one_of("phantom", phantom, list(SCATTER_PHANTOMS))]
    is_nu2 = phantom == "nu2-scatter"
    field_mm, standard_mm = (_NU2_FIELD_MM, STRIP_MM) if is_nu2 else (diameter_mm / 2 + _NU4_MARGIN_MM, _NU4_STRIP_MM)
    scans = list(scans) if isinstance(scans, Sequence) else [scans]
    given = [np.nan] * len(scans)
    if activity_mbq is not None:
        given = [positive("activity_mbq", each) for each in np.ravel(activity_mbq).tolist()]
    if len(given) != len(scans) or not scans:
        raise InputError(f"activity_mbq has {len(given)} values for {len(scans)} scans")
    rows = []
    for number, (scan, start_mbq) in enumerate(zip(scans, given, strict=True), 1):
        with naming(f"scan {number}") if scans[1:] else nullcontext():
            source = find_source(scan)
            if strip_mm is None:
                strip_mm = source.strip_mm if is_nu2 else standard_mm
            _check_source(source, phantom, field_mm, positive("strip_mm", strip_mm))
            count = partial(_count, line=source.line, field_mm=field_mm, strip_mm=strip_mm)
            rows += [{"scan": number, **row} for row in _frames(scan, start_mbq, frames, count)]

    found = {key: np.array(column) for key, column in columns_of(rows).items()}
    trues, prompts, randoms, seconds = (found[key] for key in ("trues", "prompts", "delayeds", "seconds"))
    has_delayeds = np.isfinite(randoms).all()
    if not has_delayeds:
        strengths = trues / seconds if activity_mbq is None else found["activity_mbq"]
        weakest = scans[found["scan"][strengths.argmin()] - 1]
        randoms = _randoms_in(prompts, trues, strengths, weakest)
    scatter = prompts - trues - randoms
    counts = {"prompts": prompts, "trues": trues, "randoms": randoms, "scatter": scatter}
    counts |= {"necr": trues**2 / prompts, "necr_2r": trues**2 / (prompts + randoms)}
    table = {key: found[key] for key in ("scan", "start_s", "activity_mbq")}
    table["kbq_per_ml"] = found["activity_mbq"] * 1e6 / (np.pi * diameter_mm**2 / 4 * length_mm)
    table |= {f"{key}_per_s": column / seconds for key, column in counts.items()}
    table["scatter_percent"] = 100 * scatter / (scatter + trues)
    summary = {
        "scatter_fraction_percent": 100 * scatter.sum() / (scatter + trues).sum(),
        "highest_necr_per_s": table["necr_per_s"].max(),
        "highest_necr_at_mbq": table["activity_mbq"][table["necr_per_s"].argmax()],
        "randoms_from": "delayeds" if has_delayeds else "prompts",
        "strip_mm": strip_mm,
    }
    title = f"Count rates in the {phantom} phantom"
    if strip_mm != standard_mm:
        title += f", with trues within {strip_mm:.1f} mm of the source: not NEMA's, which takes {standard_mm:g} mm"
    return Measurement(
        title, table, summary, partial(draw_rates, table, source.line.passed_by(source.sample)[0], strip_mm)
    )


def _check_source(source: Source, phantom: str, field_mm: float, strip_mm: float) -> None:
    away_mm, offset_mm = np.hypot(*source.line.point_mm[:2]), SCATTER_PHANTOMS[phantom].offset_mm
    if not source.is_alone:
        raise InputError("has more than one source, and the trues of the others would count as scatter")
    if away_mm + strip_mm > field_mm:
        raise InputError(f"its source is {away_mm:.0f} mm from the axis, too far for the {phantom} phantom's field")
    if abs(away_mm - offset_mm) > offset_mm / 3:
        warn(f"the source is {away_mm:.0f} mm from the axis, but {offset_mm:g} mm in the {phantom} phantom")


def _count(events: Events, edges_s: np.ndarray, line: Line, field_mm: float, strip_mm: float) -> np.ndarray:
    """For each frame, all events whose lines cross the field, and the trues among them."""
    sums = np.zeros((2, len(edges_s) - 1))
    for _, part in chunks_of(events):
        is_in_field = np.abs(Line(np.zeros(3)).passed_by(part)[0]) <= field_mm
        counts = is_in_field * (1.0 if part.counts is None else part.counts)
        trues = counts * true_weights(line.passed_by(part)[0], strip_mm)
        frame = np.digitize(np.zeros(len(part)) if part.time_s is None else part.time_s, edges_s[1:-1])
        sums += [np.bincount(frame, each, sums.shape[1]) for each in (counts, trues)]
    return sums


def _frames(scan: Scan, start_mbq: float, frames: int | None, count: partial[np.ndarray]) -> list[dict[str, float]]:
    if scan.duration_s is None:
        raise InputError("has no duration, so it has no rates; give --duration to convert or simulate")
    if scan.isotope is None and np.isfinite(start_mbq):
        warn("a scan names no isotope, so its activity is taken to be steady")
    has_times = all(has_column(events, "time_s") for events in (scan.events, scan.delayeds) if events is not None)
    if frames is None:
        quarters = 4 * scan.duration_s / scan.isotope.half_life_s if scan.isotope and has_times else 1
        frames = min(int(np.ceil(quarters)), MAX_FRAMES)
    check_limit("frames", whole_number("frames", frames), MAX_FRAMES)
    if frames > 1 and not has_times:
        raise InputError("its prompts or delayeds have no times, so it cannot be cut into frames")
    edges_s = np.linspace(0, scan.duration_s, frames + 1)
    prompts, trues = count(scan.events, edges_s)
    delayeds = np.full(frames, np.nan)
    if scan.delayeds is not None:
        delayeds = count(scan.delayeds, edges_s)[0] * _randoms_per_delayed(scan, count_of(scan.delayeds))
    rows = []
    for frame in np.flatnonzero(trues >= _LEAST_TRUES):
        recorded = timeline_of(scan).within(edges_s[frame], edges_s[frame + 1])
        seconds = recorded.decays(None).sum()
        mean_mbq = start_mbq * recorded.decays(scan.isotope).sum() / seconds
        row = {"start_s": edges_s[frame], "seconds": seconds, "activity_mbq": mean_mbq}
        rows.append(row | {"prompts": prompts[frame], "trues": trues[frame], "delayeds": delayeds[frame]})
    if not rows:
        raise InputError(f"no frame has {_LEAST_TRUES:,} trues")
    if sparse := np.count_nonzero(prompts) - len(rows):
        warn(f"frames with under {_LEAST_TRUES:,} trues were left out, {sparse} in all")
    return rows


def _randoms_per_delayed(scan: Scan, delayeds: float) -> float:
    """The delayed window may have another width than the prompts'."""
    randoms = randoms_of(scan) if delayeds > _LEAST_TRUES and has_column(scan.events, "crystals") else None
    if randoms is None or abs((factor := randoms.counts.sum() / delayeds) - 1) < _SAME_WINDOW:
        return 1.0
    warn(f"the prompts hold {factor:.2f} randoms for each delayed, so the delayeds are scaled to them")
    return factor


def _randoms_in(prompts: np.ndarray, trues: np.ndarray, strengths: np.ndarray, weakest: Scan) -> np.ndarray:
    """Without delayeds. The randoms for each true grow with the source's strength, and the scatter does not."""
    if strengths.max() > 2 * strengths.min():
        without_randoms = np.polyfit(strengths, prompts / trues, 1, w=np.sqrt(trues) / strengths)[1]
        return prompts - trues * without_randoms
    lack = "without delayeds or a twofold range of activity"
    if has_column(weakest.events, "background"):
        weakest = replace(weakest, events=weakest.events.replace(background=None))
    randoms = randoms_of(weakest, quickly=True)
    if randoms is not None and randoms.counts.sum() > _FEW_RANDOMS * count_of(weakest.events):
        raise InputError(f"its prompts show randoms, which cannot be told from scatter {lack}")
    warn(f"{lack}, any randoms count as scatter")
    return np.zeros(len(prompts))
