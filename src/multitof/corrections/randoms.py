"""The randoms of a scan, and their estimate from its delayeds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multitof.corrections.pair_rates import Randoms, Sums, class_fits
from multitof.corrections.prompt_randoms import from_prompts, from_singles
from multitof.corrections.randoms_level import level_of
from multitof.errors import InputError
from multitof.forward.build import forward_model
from multitof.forward.sample import Sample
from multitof.geometry.pairs import efficiencies_of
from multitof.model.classes import TimingClass, all_detector_kinds, timed_labels
from multitof.model.events import Events, chunks_of, count_of
from multitof.model.kernels import is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan
from multitof.model.stored_events import with_columns
from multitof.support import limits
from multitof.support.sampling import MOST_ROWS, spread_rows

_ALL_RANDOMS = 0.8
_EDGE_ACCURACY = 0.002


def randoms_of(scan: AnyScan, singles_per_s: np.ndarray | None = None, *, quickly: bool = False) -> Randoms | None:
    """From the first that there is of these: singles, delayeds and the prompts. Sinograms come with theirs."""
    model = forward_model(scan)
    if singles_per_s is not None:
        listed = model.list_mode("singles are for list mode; for sinograms, give the randoms as --additive")
        return from_singles(listed, singles_per_s)
    if model.listed is None:
        return None
    if scan.delayeds is not None:
        return from_delayeds(model.listed, scan.delayeds)
    return None if model.has_background else from_prompts(model.listed, quickly=quickly)


def from_delayeds(scan: Scan, delayeds: Events) -> Randoms:
    scanner, classes, efficiencies = scan.scanner, scan.classes, efficiencies_of(scan.scanner)

    def live(events: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        is_live = efficiencies(pairs := scan.crystal_pairs(events)) > 0
        return pairs, is_live * (1.0 if events.counts is None else events.counts), events.label

    by_class = (sums := Sums.of(scan, (live(part) for _, part in chunks_of(delayeds)))).by_class
    prompts, delayeds = _thinned_alike(scan.events, delayeds)
    delayed_mm, prompt_mm = (_timed_positions_mm(events, classes) for events in (delayeds, prompts))
    widths_mm = np.array([_window_mm(item, delayed_mm, prompt_mm) for item in classes])
    factor, in_prompts, reach_mm = 1.0, 1.0, np.full(len(classes), np.inf, np.float32)
    if timed := timed_labels(classes):
        delayed_window_mm = np.average(widths_mm[timed], weights=by_class[timed] + 1)
        factor, window_mm = level_of(prompts, delayeds[live(delayeds)[1] > 0], classes, delayed_window_mm)
        reach_mm[timed] = _reach_mm(delayed_mm, prompt_mm)
        if factor != 1 or delayed_window_mm > 2 * np.abs(prompt_mm).max():
            in_prompts = factor * (window_mm / delayed_window_mm if np.isfinite(window_mm) else 1)
        widths_mm[timed] *= in_prompts / (factor or 1) or 1
    _refuse_too_many(by_class.sum(), by_class.sum() * in_prompts, count_of(scan.events))
    if not all_detector_kinds(classes):  # No class is without randoms by chance.
        by_class = np.maximum(by_class, 0.5)
    return Randoms(scanner, class_fits(scan, sums), by_class * in_prompts, widths_mm, reach_mm, factor)


def _thinned_alike(*each: Events) -> list[Events]:
    """The same share of each, so that they fit in memory and can still be compared."""
    share, rng = limits.EVENTS_PER_BLOCK / max(map(len, each)), np.random.default_rng(0)
    return [e if share >= 1 else e[spread_rows(len(e), math.ceil(share * len(e)), rng)] for e in each]


def _refuse_too_many(delayeds: float, randoms: float, prompts: float) -> None:
    if delayeds > prompts + 5 * np.sqrt(delayeds + prompts) and randoms > _ALL_RANDOMS * prompts:
        raise InputError(
            f"it has {delayeds:,.0f} delayeds for {prompts:,.0f} prompts, which leaves no true coincidences; the "
            "prompts and the delayeds may be swapped, as when a table's flag is 1 for prompts"
        )


def with_randoms(scan: Scan, randoms: Randoms) -> Scan:
    """The scan with these alone as its background."""

    def backgrounds(events: Events) -> dict[str, np.ndarray]:
        own, everyone = randoms.per_mm(pairs := scan.crystal_pairs(events), events.label, events.tof_mm)
        on_lines = randoms.on_lines(pairs)
        return {"background": np.maximum(everyone, own), "class_background": own, "line_background": on_lines}

    return replace(scan, events=with_columns(scan.events, backgrounds))


def sample_with_randoms(sample: Sample, randoms: Randoms | None) -> Sample:
    """The same for a sample."""
    if randoms is None:
        return sample
    own, _ = randoms.per_mm(sample.seen.pairs, sample.label, sample.tof_mm)
    return replace(sample, background=own)


def _timed_positions_mm(events: Events, classes: Sequence[TimingClass]) -> np.ndarray:
    timed = timed_labels(classes)
    positions_mm = events.tof_mm if len(timed) == len(classes) else events.tof_mm[np.isin(events.label, timed)]
    return positions_mm if len(positions_mm) else np.zeros(1)


def _reach_mm(delayed_mm: np.ndarray, prompt_mm: np.ndarray) -> float:
    """Where the delayeds end, if the prompts past that are too few to hold any randoms.

    So it is where timing errors were added to a simulation's trues after its coincidence window.
    """
    low, high = delayed_mm.min(), delayed_mm.max()
    edge_mm, last_mm = max(high, -low), max(prompt_mm.max(), -prompt_mm.min())
    past = np.count_nonzero(np.abs(prompt_mm) > edge_mm)
    # Delayeds without times of their own end long before the prompts do.
    if not low < 0 < high or len(delayed_mm) < 1 / _EDGE_ACCURACY or past > len(prompt_mm) / 2:
        return np.inf
    return (1 + _EDGE_ACCURACY) * edge_mm if past < len(delayed_mm) * (last_mm / edge_mm - 1) * _ALL_RANDOMS else np.inf


def _window_mm(timing: TimingClass, delayed_mm: np.ndarray, prompt_mm: np.ndarray) -> float:
    """The width of the coincidence window. Quartiles find it even if timing errors have blurred its edges."""
    if not is_timed(timing.kernel):
        return 1.0  # Its background is that of the whole line.
    if timing.tof_window_mm is not None:
        return timing.tof_window_mm[1] - timing.tof_window_mm[0]
    reach_mm = float(max(prompt_mm.max(), -prompt_mm.min()))
    low, middle, high = np.quantile(np.abs(delayed_mm[spread_rows(len(delayed_mm), MOST_ROWS)]), [0.25, 0.5, 0.75])
    if high - low < 1e-3 * reach_mm:  # The delayeds carry no times.
        return 2 * reach_mm or 1.0
    if middle <= reach_mm:
        return float(4 * middle)
    # The times hold the delay. They span the whole window, or half of it if detection 1 is always the earlier.
    return float(min(2 * (high - low), 4 * (high - low), key=lambda width: abs(np.log(width / (1.8 * reach_mm)))))
