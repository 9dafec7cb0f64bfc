"""`check`: measure how far the model is from the data, and if it is too far, find the change that mends it."""

from collections.abc import Collection, Generator, Iterator
from functools import cached_property

import numpy as np

from multitof.calibration.causes import Cause, best_cause, would_show
from multitof.calibration.findings import Finding
from multitof.calibration.misfit import AIR, Misfit
from multitof.calibration.object_causes import BACKGROUND, NO_ATTENUATION, RANDOMS, object_causes
from multitof.calibration.orientation import is_time_ordered, may_be_time_ordered
from multitof.calibration.plain_findings import (
    GRID,
    crystal_findings,
    detection_findings,
    grid_findings,
    map_end_findings,
    scatter_findings,
    shares_outside,
    uneven_findings,
)
from multitof.calibration.residuals import ProjectedEvents
from multitof.calibration.scanner_causes import scanner_causes
from multitof.calibration.timing_causes import timing_causes
from multitof.corrections.randoms import randoms_of, sample_with_randoms
from multitof.errors import InputError, warn
from multitof.forward.build import forward_model
from multitof.forward.model import ForwardModel
from multitof.geometry.grid import ImageGrid
from multitof.model.classes import nearest_mirrors, timed_labels
from multitof.model.sinograms import AnyScan
from multitof.support.memory import Memory
from multitof.support.sampling import FEW_ROWS, MANY_ROWS, MATTERS, SOME_ROWS

LEAST_EVENTS = 2000
_WORKING_BYTES = 250e6
TOO_FEW, UNCORRECTED, UNEXPLAINED, NOT_CHECKED = "too-few-events", "uncorrected", "unexplained", "not-checked"
_UNTESTED = " could not be checked"
_LINES_PER_EVENT = 2
# The cause is searched on as few events as still show the misfit this clearly.
_SEARCHES = ((FEW_ROWS, 2.0), (SOME_ROWS, 1.4))
# A raw scan lacks these as a rule, so the search goes on behind them.
_STILL_TO_COME = (NO_ATTENUATION, BACKGROUND)


class ModelCheck:
    """The check of one scan. `misfit` is None if it ended before an image was made."""

    def __init__(self, model: ForwardModel, grid: ImageGrid | None = None, events: int = MANY_ROWS) -> None:
        self.model, self.grid, self._events = model, grid or model.scan.grid, events
        self._is_uncorrected = model.scan.delayeds is not None and not model.has_background
        self.misfit: Misfit | None = None
        self.findings: list[Finding] = []
        try:
            for finding in self._find():
                self.findings.append(finding)
        except InputError as error:
            self.findings.append(Finding(NOT_CHECKED, "the model could not be checked", str(error), "Mend that first"))

    def _find(self) -> Iterator[Finding]:
        yield from detection_findings(self.model)
        if self.findings:
            return
        sample = self.model.sample(self._events, _LINES_PER_EVENT * self._events)
        yield from crystal_findings(self.model, sample)
        is_explained = bool(self.findings)
        if (events := sample.counts.sum()) < LEAST_EVENTS:
            seen = f"the scan has only {events:,.0f} usable events"
            yield Finding(TOO_FEW, seen, f"the check needs {LEAST_EVENTS:,}", "Check a longer scan")
            return
        randoms = None if self.model.has_background else randoms_of(self.model.scan, quickly=True)
        share = 0.0
        if randoms is not None and not randoms.is_unclear:
            sample, share = sample_with_randoms(sample, randoms), randoms.counts.sum() / self.model.counts.sum()
        self._is_uncorrected = self._is_uncorrected or (share > MATTERS and self.model.scan.corrections is None)
        if self._is_uncorrected:
            has = f"{share:.0%} of randoms" if self.model.scan.delayeds is None else "delayeds"
            seen = f"the scan has {has} but no corrections"
            yield Finding(UNCORRECTED, seen, "its randoms and scatter are not in the model", "Run multitof correct")
        misfit = _in_one_order(Misfit.of(sample))
        self.misfit = misfit.settled()
        if (cut_short := next(map_end_findings(sample), None)) is not None and not _is_map_misplaced(self.misfit):
            is_explained = True
            yield cut_short
        is_settled = is_explained or self.misfit.size <= 1
        misfit = self.misfit if is_settled else (yield from self._explain(misfit))
        yield from uneven_findings(self.model, self.misfit)
        if not self.findings:
            yield from scatter_findings(self.model.scan.corrections)
        if misfit.size <= 1 or not set(_STILL_TO_COME).isdisjoint(finding.kind for finding in self.findings):
            is_sound = not self.findings
            yield from grid_findings(misfit, self.grid, self.model.field_of_view(self.grid), is_sound=is_sound)

    def _causes(self, misfit: Misfit) -> Iterator[Cause]:
        """The table of causes."""
        causes = (each for table in (timing_causes, object_causes, scanner_causes) for each in table(misfit))
        return (each for each in causes if each.subject != RANDOMS or self._are_randoms_given)

    @property
    def _are_randoms_given(self) -> bool:
        """By the user. Those that were estimated here have been held against the prompts already."""
        if (corrections := self.model.scan.corrections) is not None and not corrections.keeps_given_background:
            return False
        return self.model.scan.delayeds is None and not self._is_uncorrected

    def _explain(self, misfit: Misfit) -> Generator[Finding, None, Misfit]:
        """Returns the misfit that is left."""
        for events, least in _SEARCHES:
            if len(misfit.sample.possible.pairs) > _LINES_PER_EVENT * events:
                fewer = Misfit.of(misfit.sample.thinned(events).with_lines(_LINES_PER_EVENT * events))
                if fewer.size > least:
                    misfit = fewer
                    break
        named: list[str] = []
        while misfit.size > 1 and set(named) <= set(_STILL_TO_COME) and len(named) == len(set(named)):
            if (fitted := best_cause(misfit, self._causes(misfit))) is None:
                yield from [] if named else [_unexplained(misfit)]
                break
            finding, misfit = fitted
            if finding.kind not in named and not (self._is_uncorrected and finding.kind == BACKGROUND):
                yield finding
            named.append(finding.kind)
        return misfit

    @cached_property
    def untested(self) -> list[Finding]:
        """Where the model fits, the parts of it in which a usual mistake would fit too."""
        if self.misfit is None or self.misfit.size > 1:
            return []
        cause, remedy = "these data cannot show a mistake there", "Make sure of it another way"
        subjects = [each.subject for each in self._causes(self.misfit) if not would_show(self.misfit, each)]
        outside = shares_outside(self.misfit, self.grid, self.model.field_of_view(self.grid))
        if outside.sum() > MATTERS and all(finding.kind != GRID for finding in self.findings):
            subjects.append("dim activity outside the grid")
        return [Finding(NOT_CHECKED, subject + _UNTESTED, cause, remedy) for subject in dict.fromkeys(subjects)]


def _is_map_misplaced(misfit: Misfit) -> bool:
    """Then its body ends too soon as well, but moving or mirroring it mends all."""
    moves = (each for each in object_causes(misfit) if "attenuation map" in each.subject)
    fitted = best_cause(misfit, moves) if misfit.size > 1 else None
    return fitted is not None and fitted[1].size <= 1


def _in_one_order(misfit: Misfit) -> Misfit:
    """Events that are listed by their times are turned, which takes away the lean of their TOF positions."""
    sample = misfit.sample
    if not timed_labels(sample.classes) or not may_be_time_ordered(sample, misfit.trues):
        return misfit
    turned = misfit.under(sample.in_index_order(nearest_mirrors(sample.classes, 0.03)[0]))
    return turned if is_time_ordered(ProjectedEvents.of(sample, turned.trues, [turned.image], FEW_ROWS)) else misfit


def _unexplained(misfit: Misfit) -> Finding:
    worst = misfit.worst
    # The air's counts may be among those that the image took for background.
    among = misfit.sample.counts.sum() if worst.axis == AIR else 2 * worst.measured.sum()
    share = np.abs(worst.measured - worst.expected).sum() / among
    where = "come from the attenuation map's air" if worst.axis == AIR else f"are misplaced by {worst.axis}"
    return Finding(
        UNEXPLAINED,
        f"{share:.0%} of the counts {where}, which is {misfit.size:.1f} times what a right model leaves",
        "none that the check knows explains it alone, so there may be several",
        "Draw the comparisons with multitof check --report, and check the scanner file and the attenuation map",
    )


def describe_untested(findings: list[Finding]) -> str:
    subjects = "; ".join(finding.seen.removesuffix(_UNTESTED) for finding in findings)
    return subjects and f"Not checked, since these data could not show a usual mistake in them: {subjects}."


def check(
    scan: AnyScan, *, grid: ImageGrid | None = None, untested: bool = False, memory: Memory = None
) -> list[Finding]:
    """Tell where the model does not fit the data. An empty list says that they show no mistake.

    Args:
        scan: List mode or sinograms.
        grid: The grid that the image will have, in place of the scan's own.
        untested: Add a `"not-checked"` finding for each part of the model in which they could not show one.
        memory: The most that the process may take, such as `"1.5GB"`. Too little is refused at once.
    """
    model_check = thorough_check(scan, grid, memory)
    return model_check.findings + (model_check.untested if untested else [])


def thorough_check(scan: AnyScan, grid: ImageGrid | None, memory: Memory) -> ModelCheck:
    with (model := forward_model(scan)).within(memory, _WORKING_BYTES, "check"):
        return ModelCheck(model, grid)


def check_quickly(
    model: ForwardModel, grid: ImageGrid | None = None, *, source: object = None, ignored: Collection[str] = (),
) -> tuple[Finding, ...]:  # fmt: skip
    """The check on fewer events, with a warning for each finding."""
    if (counts := model.event_count and model.counts.sum()) >= LEAST_EVENTS:
        findings = ModelCheck(model, grid, SOME_ROWS).findings
    else:
        findings = list(detection_findings(model)) if counts >= LEAST_EVENTS / 10 else []
    findings = [finding for finding in findings if finding.kind not in (TOO_FEW, *ignored)]
    for finding in findings:
        if finding.kind != UNCORRECTED or model.scan.delayeds is None:  # Building the model warns of delayeds.
            warn(f"{source}: {finding}" if source else str(finding))
    return tuple(findings)


def check_raw(scan: AnyScan, source: object) -> None:
    """For a scan whose attenuation map, corrections and grid may still be to come."""
    check_quickly(forward_model(scan), source=source, ignored=(UNCORRECTED, UNEXPLAINED, *_STILL_TO_COME, GRID))
