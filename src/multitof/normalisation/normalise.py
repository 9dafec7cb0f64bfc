"""`normalise`: a scanner's efficiencies and absolute scale, from a raw scan of a known phantom."""

from dataclasses import dataclass, replace

import numpy as np

from multitof.corrections.absolute import require_map
from multitof.corrections.pair_rates import Randoms, modules_with_counts
from multitof.corrections.randoms import randoms_of
from multitof.errors import InputError, warn
from multitof.forward.build import forward_model
from multitof.forward.listmode import ListModeModel
from multitof.geometry.channels import Channels
from multitof.geometry.grid import Image, as_it_lay
from multitof.geometry.scanner import Scanner
from multitof.model.classes import all_detector_kinds, are_timed, timed_labels
from multitof.model.events import Events, has_column
from multitof.model.frames import positrons_per_mm3
from multitof.model.scan import Scan, crystal_hits
from multitof.model.timeline import Timeline, timeline_of
from multitof.normalisation.dead_time import fit_dead_time
from multitof.normalisation.fit import FanFit
from multitof.normalisation.match import misfit_of, require_match
from multitof.normalisation.phantom import Zones, phantom_lines
from multitof.normalisation.tally import tally
from multitof.physics.materials import WATER_PER_MM
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import finite_array, ratio
from multitof.support.progress import progress_bar
from multitof.support.quantiles import usual_level
from multitof.support.sampling import CLEAR_SIGMAS
from multitof.support.shrinkage import shrunk_by_group

_LINES = (1_500_000, 10_000_000)
_PASSES = 5
# A hot channel has this many times the counts of its neighbours.
_HOT, _NEIGHBOURS = 3.0, 24
# Room in the TOF for the crystals' offsets, before they are calibrated.
_LATEST_MM = 300.0
# A crystal that expects fewer counts has only its module's efficiency.
_UNSEEN_COUNTS = 5
_FITTED = ("radial_factors", "oblique_factors", "class_factors", "absolute_scale", "dead_time_s", "scale_rates_per_s")


@dataclass(frozen=True, eq=False)
class Normalisation:
    """
    Attributes:
        dead, hot, unseen: Crystals' indices. The unseen got too few counts from the phantom, and follow their modules.
        errors: Each efficiency's relative standard error.
        scale_error: That of the absolute scale, by the counts alone.
        class_spreads: How much each class's fraction differs between crystals, if it does.
    """

    scanner: Scanner
    dead: np.ndarray
    hot: np.ndarray
    unseen: np.ndarray
    errors: np.ndarray
    scale_error: float
    misfit: float
    randoms_share: float
    scatter_share: float
    class_spreads: np.ndarray | None


def normalise(scan: Scan, activity: Image, *, progress: bool = False) -> Scanner:
    """Fit the crystals' efficiencies, and return the scanner with them. Dead and hot channels get 0.

    Args:
        scan: List mode of a phantom, as it was recorded. With an isotope and a duration, the scanner gets its
            absolute scale and dead time too, which need an attenuation map. Otherwise it may be taken for water.
        activity: The phantom, in Bq/ml at time 0. If it does not match the scan, that raises `InputError`.
        progress: Show a progress bar.
    """
    return fit_normalisation(scan, activity, progress).scanner


def fit_normalisation(scan: Scan, activity: Image, progress: bool) -> Normalisation:
    forward_model(scan).list_mode(
        "sinograms do not tell the crystals apart; normalise list mode, and then convert that"
    )
    activity = as_it_lay(activity, scan.grid.patient_position)
    if not (values := finite_array("the activity", activity.values, non_negative=True)).any():
        raise InputError("the activity image is zero everywhere")
    activity = Image(values, activity.grid)
    has_map, is_absolute = scan.attenuation_per_mm is not None, scan.isotope is not None and scan.duration_s is not None
    if is_absolute:
        require_map(scan, "the absolute scale")
    recorded = scan = _bare(scan, activity)
    if is_absolute:
        positrons_per_mm3(scan)  # It refuses a half-life that leaves nothing, before the long work.
    steps_s = timeline_of(scan).starts_s if is_absolute and has_column(scan.events, "time_s") else np.zeros(1)
    with progress_bar("normalisation", 2 + _PASSES, progress, "step") as bar:
        is_hot = _hot(scan)
        model = ListModeModel(scan := _without(scan, is_hot))
        zones, randoms, old = Zones(activity, scan.scanner), randoms_of(scan), scan.scanner
        counted = tally(model, zones, gate_mm := _gate_mm(scan, randoms), steps_s)
        bar.update()
        modules, wanted = modules_with_counts(old, counted.few_pairs), int(np.clip(model.counts.sum() / 2, *_LINES))
        lines = phantom_lines(model, activity, zones, modules, wanted)
        fit = FanFit(old, lines, counted)
        bar.update()
        for number in range(_PASSES):
            if number == 1 and randoms is not None:  # The singles follow the efficiencies, which steadies their fit.
                randoms = randoms_of(replace(scan, scanner=_with(old, fit.factors))) or randoms
            if number < 2 and randoms is not None:
                fit.randoms = _gated(randoms, scan, gate_mm).on_lines(lines.pairs) * np.float32(lines.weight)
            if number > 1 and has_map:  # Else they would take up whatever is not water.
                fit.fit_geometry()
            fit.improve()
            bar.update()
    require_match(misfit := misfit_of(old, activity, lines, counted, fit))

    was_live, factors = old.efficiencies.any(axis=1), fit.factors * ~fit.is_dead
    level = (old.efficiencies.sum(axis=1) * factors)[is_live := was_live & ~fit.is_dead].mean()
    radial, oblique = fit.geometric_tables()
    class_factors = class_spreads = None
    if not all_detector_kinds(scan.classes):
        class_factors, class_spreads = _class_factors(old, counted.fans)
    scanner = _with(old, factors / level)
    scanner = replace(scanner, radial_factors=radial, oblique_factors=oblique, class_factors=class_factors)
    if is_absolute:
        scanner = _made_absolute(scanner, recorded, fit, fit.scale * level**2)
    signal, scatter = (fit.on_lines(slice(None), of_scatter=part).sum(dtype=float) for part in (False, True))
    found = Normalisation(
        scanner, np.flatnonzero(was_live & fit.is_dead), np.flatnonzero(is_hot),
        np.flatnonzero(is_live & (fit.expected < _UNSEEN_COUNTS)), fit.errors * is_live,
        float(np.sqrt(2 * fit.variance.sum()) / fit.net.sum()), misfit,
        0.0 if randoms is None else randoms.counts.sum() / model.counts.sum(), fit.scatter_scale * scatter / signal,
        class_spreads,
    )  # fmt: skip
    _warn_of(found)
    return found


def _bare(scan: Scan, activity: Image) -> Scan:
    """Without what an earlier normalisation or correction fitted, but for the efficiencies, which it starts from."""
    attenuation = scan.attenuation_per_mm
    if attenuation is None:
        warn("there is no attenuation map, so the phantom is taken to be water wherever it has activity")
        filled = np.minimum(activity.values / usual_level(activity.values), 1)
        attenuation = Image(filled * WATER_PER_MM, activity.grid)
    scanner = replace(scan.scanner, **dict.fromkeys(_FITTED))  # type: ignore[arg-type]
    events = scan.events.replace(background=None)
    return replace(
        scan, events=events, scanner=scanner, attenuation_per_mm=attenuation, calibration=1, corrections=None
    )


def _made_absolute(scanner: Scanner, scan: Scan, fit: FanFit, scale: float) -> Scanner:
    """The fit's `scale` is that of an activity in decays per mm³."""
    assert scan.isotope is not None
    if scan.alive_fractions is None:
        timeline, (net, variance) = timeline_of(scan), fit.net_by_step()
        if not has_column(scan.events, "time_s"):  # All that it shows is its own mean rate.
            timeline = Timeline(*np.array([[0], [scan.duration_s], [timeline.usual_rate_per_s()], [1]]))
        dead_time = fit_dead_time(timeline, scan.isotope, net, variance)
        scanner = replace(scanner, dead_time_s=dead_time.seconds, scale_rates_per_s=dead_time.scale_rates_per_s)
    scale /= positrons_per_mm3(replace(scan, scanner=replace(scan.scanner, dead_time_s=scanner.dead_time_s)))
    # Only a scanner with its faces' areas has efficiencies of at most 1.
    if scale > 2 and scanner.faces_mm2 is not None:
        raise InputError(
            f"the scan has {scale:.3g} times the counts that a perfect detector would get; is the activity in Bq/ml?"
        )
    return replace(scanner, absolute_scale=float(f"{scale:.6g}"))


def _with(scanner: Scanner, factors: np.ndarray) -> Scanner:
    return replace(scanner, efficiencies=(scanner.efficiencies * factors[:, None]).round(5))


def _hot(scan: Scan) -> np.ndarray:
    scanner, hits = scan.scanner, crystal_hits(scan)
    # The upper quartile of the neighbours still stands beside a dead module.
    usual = np.quantile(hits[scanner.neighbours(np.arange(scanner.crystals), _NEIGHBOURS)], 0.75, axis=1)
    usual = np.maximum(usual, np.median(hits))
    return (hits > _HOT * usual + CLEAR_SIGMAS * np.sqrt(usual + 1)) & scanner.efficiencies.any(axis=1)


def _without(scan: Scan, is_hot: np.ndarray) -> Scan:
    scanner = _with(scan.scanner, 1.0 * ~is_hot)
    is_live = scanner.efficiencies.sum(axis=1) > 0

    def live(events: Events) -> Events:
        return events if is_live.all() else events[is_live[scan.crystal_pairs(events)].min(axis=1)]

    return replace(scan, scanner=scanner, events=live(scan.events), delayeds=scan.delayeds and live(scan.delayeds))


def _gate_mm(scan: Scan, randoms: Randoms | None) -> float:
    """A coincidence window that is far wider than the scanner only adds randoms, so it is cut."""
    if randoms is None or not (timed := timed_labels(scan.classes)):
        return np.inf
    reach_mm = max(np.abs(TofProfile(scan.classes[label].kernel).reach_mm()).max() for label in timed)
    points_mm = scan.scanner.positions_mm
    gate_mm = float(np.linalg.norm(points_mm - points_mm.mean(axis=0), axis=1).max()) + reach_mm + _LATEST_MM
    recorded_mm = min(randoms.widths_mm[timed].min() / 2, np.abs(scan.events.tof_mm).max())
    return gate_mm if 1.2 * gate_mm < recorded_mm else np.inf


def _gated(randoms: Randoms, scan: Scan, gate_mm: float) -> Randoms:
    if gate_mm == np.inf:
        return randoms
    is_timed = are_timed(scan.classes)
    return replace(randoms, counts=randoms.counts * np.where(is_timed, 2 * gate_mm / randoms.widths_mm, 1))


def _class_factors(scanner: Scanner, fans: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each crystal's share of each class over the scanner's, and their spreads. None unless they clearly differ."""
    shares, counts = fans.sum(axis=(0, 1)) / fans.sum(), fans.sum(axis=2, keepdims=True)
    expected = counts * shares
    # The classes share a crystal's counts, so their noise is binomial.
    excess = (np.square(fans - expected) - expected * (1 - shares)).sum(axis=(0, 1))
    squares = np.square(expected).sum(axis=(0, 1))
    is_clear = excess > CLEAR_SIGMAS * np.sqrt(2 * squares) * (1 - shares)
    spreads = np.sqrt(ratio(np.maximum(excess, 0), squares))
    if not is_clear.any():
        return None, None
    factors, module = np.ones(fans.shape), scanner.module
    for end, label in np.ndindex(fans.shape[1:]):
        if 0 < shares[label] < 1 and fans[:, end, label].any():
            own, usual = (each[:, end, label] / (1 - shares[label]) for each in (fans, expected))
            factors[:, end, label] = shrunk_by_group(own, usual, module)
    return factors.clip(1e-3).round(3), spreads


def _warn_of(found: Normalisation) -> None:
    if len(found.unseen):
        named = Channels(found.scanner).named(found.unseen)
        warn(f"the phantom gives too few counts to {named}, so each takes its module's efficiency")
