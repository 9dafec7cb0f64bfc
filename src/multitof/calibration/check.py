"""`check`: make a quick image, and compare the measured counts with those that the model then expects."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from multitof.calibration.count_findings import (
    Counts,
    crystal_findings,
    module_findings,
    radial_findings,
    ring_findings,
)
from multitof.calibration.extent_findings import (
    attenuation_findings,
    background_findings,
    detection_findings,
    grid_findings,
)
from multitof.calibration.findings import Finding
from multitof.calibration.orientation import is_time_ordered
from multitof.calibration.quick_images import QuickImages
from multitof.calibration.residuals import ProjectedEvents
from multitof.calibration.timing_findings import fit_timing, kernel_findings, scale_finding, time_scale
from multitof.corrections.randoms import sample_with_randoms
from multitof.errors import InputError, warn
from multitof.forward.build import forward_model
from multitof.forward.model import ForwardModel
from multitof.forward.sample import Sample
from multitof.geometry.grid import ImageGrid
from multitof.model.classes import nearest_mirrors
from multitof.model.sinograms import AnyScan

QUICK_EVENTS, THOROUGH_EVENTS = 250_000, 1_000_000
LEAST_EVENTS = 2000
TOO_FEW, UNCORRECTED, NO_ATTENUATION = "too-few-events", "uncorrected", "attenuation-missing"
NOT_CHECKED = "not-checked"
_EVENTS_PER_TIMED_EVENT = 12
_BLUR_PER_COARSE_VOXEL = 0.75
_NO_MAP = Finding(
    NO_ATTENUATION,
    "the TOF positions fit clearly better if the object is taken to be water",
    "the model has no attenuation, so the image's middle will be too low",
    "Give the attenuation map with --attenuation, or for sinograms include it in --mult-factors",
)


class ModelCheck:
    """The comparisons for one scan. Each is made when it is first needed."""

    def __init__(self, model: ForwardModel, grid: ImageGrid | None = None, events: int = THOROUGH_EVENTS) -> None:
        self.model, self.grid, self._events = model, grid or model.scan.grid, events
        self._is_uncorrected = model.scan.delayeds is not None and not model.has_background

    @cached_property
    def sample(self) -> Sample:
        return self.model.sample(self._events, 3 * self._events // 2)

    @cached_property
    def quick(self) -> QuickImages:
        return QuickImages(sample_with_randoms(self.sample, self.model.scan) if self._is_uncorrected else self.sample)

    @cached_property
    def counts(self) -> Counts:
        return Counts(self.quick)

    @cached_property
    def projected(self) -> ProjectedEvents:
        return self._projected_of(self.quick)

    def _projected_of(self, quick: QuickImages) -> ProjectedEvents:
        image, events = quick.close_up, self._events // _EVENTS_PER_TIMED_EVENT
        projected = ProjectedEvents.of(quick.sample, quick.trues, image, events)
        if not is_time_ordered(projected):
            return projected
        turned = quick.sample.in_index_order(nearest_mirrors(quick.sample.classes, 0.03)[0])
        return ProjectedEvents.of(turned, quick.trues, image, events)

    @cached_property
    def in_water(self) -> ProjectedEvents | None:
        """The events under attenuation, if the model has none and they fit clearly better with it."""
        wet = self.quick.in_water_if_better()  # The counts that a TOF window loses would pass for attenuation.
        return None if wet is self.quick or self.projected.is_any_cut_off else self._projected_of(wet)

    @cached_property
    def findings(self) -> list[Finding]:
        found: list[Finding] = []
        for subject, find, hidden_by in CAUSES:
            if not hidden_by & {finding.kind for finding in found}:
                try:
                    found += find(self)
                except InputError as error:
                    found.append(Finding(NOT_CHECKED, f"{subject} could not be checked", str(error), "Mend that first"))
        return found

    @property
    def has_image(self) -> bool:
        return not _NO_IMAGE & {finding.kind for finding in self.findings}

    def too_few_events(self) -> Iterator[Finding]:
        if (events := min(len(self.sample.counts), self.sample.counts.sum())) < LEAST_EVENTS:
            seen = f"the scan has only {events:,.0f} usable events"
            yield Finding(TOO_FEW, seen, f"the check needs {LEAST_EVENTS:,}", "Check a longer scan")

    def unused_delayeds(self) -> Iterator[Finding]:
        if self._is_uncorrected:
            seen = "the scan has delayeds but no corrections"
            yield Finding(UNCORRECTED, seen, "its randoms and scatter are not in the model", "Run multitof correct")

    def wrong_time_scale(self) -> Iterator[Finding]:
        if self.quick.can_judge_timing and (scale := time_scale(self.projected)) != 1:
            yield scale_finding(scale)

    def wrong_kernels(self) -> list[Finding]:
        def found_in(projected: ProjectedEvents) -> list[Finding]:
            coarse_mm = _BLUR_PER_COARSE_VOXEL * self.quick.image.grid.voxel_size[2]
            blur_mm = max(*projected.image.grid.voxel_size, coarse_mm)
            return list(kernel_findings(fit_timing(projected), projected.sample.classes, blur_mm))

        found = found_in(self.projected) if self.quick.can_judge_timing else []
        if any(finding.kind == "ctr" for finding in found) and self.in_water is not None:
            return [_NO_MAP, *found_in(self.in_water)]
        return found


class Cause(NamedTuple):
    """A part of the model that can be wrong. A fault of a kind in `hidden_by` would upset its comparison too."""

    subject: str
    find: Callable[[ModelCheck], Iterable[Finding]]
    hidden_by: set[str]


_NO_SAMPLE = {"z-origin", "detections", NOT_CHECKED}
_NO_IMAGE = _NO_SAMPLE | {TOO_FEW}
_GROSS = _NO_IMAGE | {"pairs", "crystals", "module", "ring-difference", "attenuation-place", "tof-sign", "tof-unit"}
_FINE = _GROSS | {"background", "tof-offset", "ctr", "classes-swapped", NO_ATTENUATION}
CAUSES = (
    Cause("the detections", lambda c: detection_findings(c.model), set()),
    Cause("the crystals", lambda c: crystal_findings(c.model, c.sample), _NO_SAMPLE),
    Cause("the number of events", ModelCheck.too_few_events, _NO_SAMPLE),
    Cause("the corrections", ModelCheck.unused_delayeds, _NO_IMAGE),
    Cause("the modules", lambda c: module_findings(c.counts), _NO_IMAGE),
    Cause("the rings", lambda c: ring_findings(c.counts), _NO_IMAGE),
    Cause("the map's place", lambda c: attenuation_findings(c.quick), _NO_IMAGE),
    Cause("the grid", lambda c: grid_findings(c.quick, c.grid, c.model.field_of_view(c.grid)), _NO_IMAGE),
    Cause("the sign and unit of time", ModelCheck.wrong_time_scale, _NO_IMAGE),
    Cause("the background", lambda c: background_findings(c.quick, c.model.scan), _GROSS),
    Cause("the kernels", ModelCheck.wrong_kernels, _GROSS),
    Cause("the attenuation", lambda c: [] if c.in_water is None else [_NO_MAP], _FINE),
    Cause("the radial profile", lambda c: radial_findings(Counts(c.quick, is_timed=True)), _FINE | {UNCORRECTED}),
)


def check(scan: AnyScan, *, grid: ImageGrid | None = None) -> list[Finding]:
    """Tell where the model does not fit the data. An empty list says that it fits.

    Args:
        scan: List mode or sinograms.
        grid: The grid that the image will have, in place of the scan's own.
    """
    return ModelCheck(forward_model(scan), grid).findings


def check_quickly(
    model: ForwardModel, grid: ImageGrid | None = None, *, source: object = None, ignored: Collection[str] = (),
) -> tuple[Finding, ...]:  # fmt: skip
    """The check on fewer events, with a warning for each finding."""
    if model.event_count >= LEAST_EVENTS:
        findings = ModelCheck(model, grid, QUICK_EVENTS).findings
    else:
        findings = list(detection_findings(model)) if model.event_count >= LEAST_EVENTS / 10 else []
    findings = [finding for finding in findings if finding.kind not in (TOO_FEW, *ignored)]
    for finding in findings:
        if finding.kind != UNCORRECTED:  # Building the model warns of that, with or without the check.
            warn(f"{source}: {finding}" if source else str(finding))
    return tuple(findings)


def check_raw(scan: AnyScan, source: object) -> None:
    """For a scan whose attenuation map, corrections and grid may still be to come."""
    check_quickly(
        forward_model(scan), source=source, ignored=(UNCORRECTED, NO_ATTENUATION, "background", "radial", "grid")
    )
