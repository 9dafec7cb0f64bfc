"""`check`: make a quick image, and compare the measured counts with those that the model then expects."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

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
from multitof.geometry.grid import ImageGrid
from multitof.model.classes import nearest_mirrors
from multitof.model.sinograms import AnyScan

QUICK_EVENTS, THOROUGH_EVENTS = 250_000, 1_000_000
LEAST_EVENTS = 2000
TOO_FEW, UNCORRECTED, NO_ATTENUATION = "too-few-events", "uncorrected", "attenuation-missing"
_EVENTS_PER_TIMED_EVENT = 12
_BLUR_PER_COARSE_VOXEL = 0.75


class ModelCheck:
    """The comparisons for one scan. Each is made when it is first needed."""

    def __init__(self, model: ForwardModel[Any], grid: ImageGrid | None = None, events: int = THOROUGH_EVENTS) -> None:
        self.model, self.grid, self._events = model, grid or model.scan.grid, events
        self._sample = model.sample(events, 3 * events // 2)
        self._is_uncorrected = model.scan.delayeds is not None and not model.has_background

    @cached_property
    def quick(self) -> QuickImages:
        return QuickImages(sample_with_randoms(self._sample, self.model.scan) if self._is_uncorrected else self._sample)

    @cached_property
    def projected(self) -> ProjectedEvents:
        return self._projected_of(self.quick)

    def _projected_of(self, quick: QuickImages) -> ProjectedEvents:
        image = quick.close_up
        events = self._events // _EVENTS_PER_TIMED_EVENT
        projected = ProjectedEvents.of(quick.sample, quick.trues, image, events)
        if not is_time_ordered(projected):
            return projected
        return ProjectedEvents.of(
            quick.sample.in_index_order(nearest_mirrors(quick.sample.classes, 0.03)[0]), quick.trues, image, events
        )

    @cached_property
    def findings(self) -> list[Finding]:
        return list(self._find())

    @property
    def has_image(self) -> bool:
        return not any(finding.kind in (TOO_FEW, "z-origin", "detections") for finding in self.findings)

    def _find(self) -> Iterator[Finding]:
        """A gross fault upsets the finer comparisons too, so those are made only where there is none."""
        model, sample = self.model, self._sample
        if misplaced := list(detection_findings(model)):
            yield from misplaced
            return
        gross = list(crystal_findings(model, sample))
        if (events := min(len(sample.counts), sample.counts.sum())) < LEAST_EVENTS:
            seen = f"the scan has only {events:,.0f} usable events"
            yield from gross
            yield Finding(TOO_FEW, seen, f"the check needs {LEAST_EVENTS:,}", "Check a longer scan")
            return
        if self._is_uncorrected:
            seen = "the scan has delayeds but no corrections"
            yield Finding(UNCORRECTED, seen, "its randoms and scatter are not in the model", "Run multitof correct")
        counts = Counts(self.quick)
        gross += [*module_findings(counts), *ring_findings(counts), *attenuation_findings(self.quick)]
        yield from gross
        yield from grid_findings(self.quick, self.grid, model.field_of_view(self.grid))
        can_judge = self.quick.can_judge_timing
        if can_judge and (scale := time_scale(self.projected)) != 1:
            yield scale_finding(scale)
        elif all(finding.kind == "first-crystal" for finding in gross):
            fine = [*background_findings(self.quick, model.scan), *(self._timing_findings() if can_judge else ())]
            yield from fine or self._attenuation_findings()

    def _timing_findings(self) -> list[Finding]:
        def found_in(projected: ProjectedEvents) -> list[Finding]:
            blur_mm = max(
                *projected.image.grid.voxel_size, _BLUR_PER_COARSE_VOXEL * self.quick.image.grid.voxel_size[2]
            )
            return list(kernel_findings(fit_timing(projected), projected.sample.classes, blur_mm))

        found = found_in(self.projected)
        if any(finding.kind == "ctr" for finding in found) and self._water is not None:
            return [_missing_map(), *found_in(self._water)]
        return found

    def _attenuation_findings(self) -> Iterator[Finding]:
        if self._water is not None:
            yield _missing_map()
        elif not self._is_uncorrected:
            yield from radial_findings(Counts(self.quick, is_timed=True))

    @cached_property
    def _water(self) -> ProjectedEvents | None:
        """The events under attenuation, if the model has none and they fit clearly better with it."""
        if (wet := self.quick.in_water_if_better()) is self.quick:
            return None
        return self._projected_of(wet)


def _missing_map() -> Finding:
    return Finding(
        NO_ATTENUATION,
        "the TOF positions fit clearly better if the object is taken to be water",
        "the model has no attenuation, so the image's middle will be too low",
        "Give the attenuation map with --attenuation, or for sinograms include it in --mult-factors",
    )


def check(scan: AnyScan, *, grid: ImageGrid | None = None) -> list[Finding]:
    """Tell where the model does not fit the data. An empty list says that it fits.

    Args:
        scan: List mode or sinograms.
        grid: The grid that the image will have, in place of the scan's own.
    """
    return ModelCheck(forward_model(scan), grid).findings


def check_quickly(
    model: ForwardModel[Any], grid: ImageGrid | None = None, *, source: object = None, ignored: Collection[str] = (),
) -> tuple[Finding, ...]:  # fmt: skip
    """The check on fewer events, with a warning for each finding. What it cannot judge passes."""
    count = model.event_count
    try:
        if count < LEAST_EVENTS:
            findings = list(detection_findings(model)) if count >= LEAST_EVENTS / 10 else []
        else:
            findings = ModelCheck(model, grid, QUICK_EVENTS).findings
    except InputError:  # Whatever keeps an image from being made is the reconstruction's to report.
        return ()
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
