"""The data terms of a list-mode scan."""

from collections.abc import Sequence

import numpy as np

from multitof.errors import InputError, warn
from multitof.geometry.detectors import bore_of
from multitof.geometry.grid import ImageGrid
from multitof.geometry.pairs import pair_efficiencies
from multitof.likelihood.events import EventTerm, event_term
from multitof.likelihood.operators import masking
from multitof.likelihood.term import Problem, check_class_counts
from multitof.model.classes import ResolvedClass, mixed_kernel, resolve_classes, shared_background
from multitof.model.events import Events
from multitof.model.kernels import is_timed
from multitof.model.scan import Scan
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.lines import transmission
from multitof.projectors.profile import profile_of
from multitof.projectors.sensitivity import sensitivity_image
from multitof.support.arrays import ratio


def listmode_problem(
    scan: Scan,
    grid: ImageGrid,
    *,
    mixed: bool = False,
    attenuation_weighting: bool = False,
    backend: Backend = DEFAULT_BACKEND,
    progress: bool = False,
) -> Problem:
    """One term per class or, if `mixed`, one for all events under the mixture of the kernels.

    `attenuation_weighting` is the paper's estimator: attenuation stays out of the sensitivity, and each
    event weighs the inverse of its transmission.
    """
    counts = scan.events.counts_per_label(len(scan.classes))
    if not counts.any():
        raise InputError("the scan holds no events")
    if scan.delayeds is not None and scan.events.background is None:
        warn(
            f"the scan has {len(scan.delayeds):,} delayeds but no corrections, so its randoms and scatter will show as "
            "activity; run multitof correct on it first"
        )
    classes = resolve_classes(scan.classes, counts.tolist(), scan.confusion)
    used = check_class_counts(classes, counts)
    builder = _Builder(scan, grid, attenuation_weighting, backend, progress)
    if mixed:
        terms = [builder.term(scan.events, _merged(classes), [classes[k] for k in used])]
    else:
        # A class is copied while its rays are made, so the largest goes while the other rays are not there yet.
        by_size = sorted(used, key=lambda k: -counts[k])
        by_label = {k: builder.term(_of_class(scan, k), classes[k], [classes[k]]) for k in by_size}
        terms = [by_label[k] for k in used]
    if builder.undetectable:
        warn(
            f"{builder.undetectable:,} events lie on dead crystals, on pairs that are not in coincidence or outside "
            "the TOF window, and are left out"
        )
    fractions = tuple(item.fraction for item in classes)
    return Problem(terms, grid, fractions, used, round(counts.sum() - builder.usable_counts))


def _of_class(scan: Scan, label: int) -> Events:
    return scan.events if len(scan.classes) == 1 else scan.events[scan.events.label == label]


def _merged(classes: Sequence[ResolvedClass]) -> ResolvedClass:
    kernel = mixed_kernel(classes)
    widths_mm = [item.tof_bin_mm for item in classes if item.tof_bin_mm is not None]
    kinds = tuple(pair for item in classes for pair in item.detector_kinds or ())
    return ResolvedClass(kernel, 1.0, "", 1.0, max(widths_mm, default=None), None, kinds or None)


class _Builder:
    def __init__(self, scan: Scan, grid: ImageGrid, weighting: bool, backend: Backend, progress: bool) -> None:
        self.scan, self.grid, self.backend, self.progress = scan, grid, backend, progress
        self.weighting = weighting and scan.attenuation_per_mm is not None
        self.bore = bore_of(scan.scanner, grid)
        self.usable_counts, self.undetectable = 0.0, 0

    def term(self, events: Events, timing: ResolvedClass, members: Sequence[ResolvedClass]) -> EventTerm:
        """The term of `events` under `timing`, with the sensitivity of all its `members`."""
        sensitivity = np.sum([self._sensitivity(member) for member in members], axis=0)
        events, efficiency = self._detectable(events, timing)
        attenuation = self.scan.attenuation_per_mm
        escape: np.ndarray | float = 1.0
        if attenuation is not None and (self.weighting or events.background is not None):
            escape = transmission(attenuation, events.lines)
        additive = None
        if events.background is not None:
            background = events.class_background if timing is members[0] else None
            if background is None:
                background = events.background * shared_background(self.scan.classes, timing)
            additive = ratio(background * (timing.recorded_mm / self._scale(timing)), efficiency * escape)
        del efficiency
        engine = self.backend.engine(
            self.grid, self.scan.synchronised(events), profile_of(timing.kernel, timing.tof_bin_mm)
        )
        order = engine.order
        self.usable_counts += len(order) if events.counts is None else events.counts[order].sum(dtype=float)
        weights = ratio(1.0, escape) if self.weighting else None
        term = event_term(engine, sensitivity, counts=events.counts, additive=additive, weights=weights)
        return term.through(masking(engine.asarray(self.bore)))

    def _scale(self, timing: ResolvedClass) -> float:
        return timing.efficiency_share * self.scan.calibration

    def _sensitivity(self, timing: ResolvedClass) -> np.ndarray:
        attenuation = None if self.weighting else self.scan.attenuation_per_mm
        image = sensitivity_image(self.scan.scanner, self.grid, attenuation, timing, progress=self.progress)
        return image * np.float32(self._scale(timing))

    def _detectable(self, events: Events, timing: ResolvedClass) -> tuple[Events, np.ndarray]:
        """Drop the events that the sensitivity image does not cover, which would bias the image."""
        if events.crystals is None and events.background is None:
            efficiency = np.ones(len(events), np.float32)
        else:
            pairs = self.scan.crystal_pairs(events)
            efficiency = pair_efficiencies(self.scan.scanner, pairs, timing.detector_kinds)
        covered = efficiency > 0
        if timing.tof_window_mm is not None and is_timed(timing.kernel):
            covered &= (events.tof_mm >= timing.tof_window_mm[0]) & (events.tof_mm <= timing.tof_window_mm[1])
        if covered.all():
            return events, efficiency
        self.undetectable += len(events) - int(np.count_nonzero(covered))
        return events[covered], efficiency[covered]
