"""A list-mode scan: all that a reconstruction needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multitof.errors import InputError, finite, positive
from multitof.geometry.attenuation import check_attenuation
from multitof.geometry.axes import HEAD_FIRST_SUPINE
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.geometry.scanner import Scanner
from multitof.model.classes import (
    TimingClass,
    all_detector_kinds,
    are_timed,
    check_classes,
    check_confusion,
    check_offsets,
    crystal_offsets_ps,
    offsets_mm,
)
from multitof.model.events import Events, chunks_of, has_column
from multitof.model.hit_timing import Grades
from multitof.model.own_kernels import unshifted_tof_mm
from multitof.model.stored_events import without_new_columns
from multitof.model.timing_rule import labelled_by_features, lacks_its_timing, timed_by_features
from multitof.physics.isotopes import Isotope, isotope_of
from multitof.support.arrays import add_up
from multitof.support.digest import added_field


@dataclass(frozen=True)
class Corrections:
    """What `correct` found.

    Attributes:
        randoms_share: The randoms' share of the prompts.
        scatter_share: The scatter's share of the trues and scatter together.
        scatter_scale: The factor that brought the simulated scatter to the measured one.
        keeps_given_background: Whether the scan's own background was taken as its randoms.
    """

    randoms_share: float = 0.0
    scatter_share: float = 0.0
    scatter_scale: float = 1.0
    keeps_given_background: bool = False


def duration_up_to(last_s: float, events: int) -> float | None:
    """A scan ends about one mean gap after its last event."""
    return last_s * (1 + max(1 / events, 1e-6)) if last_s else None


def checked_intervals(given: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    if not len(given) or any(np.shape(interval) != (2,) for interval in given):
        raise InputError("each of the intervals is a start and an end, in seconds, as in 0-600,900-1200")
    intervals = tuple((finite("an interval's start", start), finite("an interval's end", end)) for start, end in given)
    steps_s = np.diff(np.ravel(intervals), prepend=0)
    if (steps_s < 0).any() or not steps_s[1::2].all():
        raise InputError("each of the intervals must start after time 0 and the one before it, and then end")
    return intervals


def _checked_alive_fractions(given: np.ndarray) -> np.ndarray:
    rows = np.array(given, float)
    is_table = rows.ndim == 2 and rows.shape[1] == 2 and len(rows) and np.isfinite(rows).all()
    if not is_table or (np.diff(rows[:, 0]) < 0).any() or (rows[:, 1] < 0).any() or (rows[:, 1] > 1).any():
        raise InputError("alive_fractions must have rows of a time and a share from 0 to 1, in the order of time")
    return rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Events, and the model that explains them. Change a field with `dataclasses.replace`.

    Attributes:
        events: Their labels index `classes`.
        classes: Fastest first.
        scanner: Gives the sensitivity image.
        grid: The grid to reconstruct on, unless another is asked for.
        attenuation_per_mm: At 511 keV, on a grid of its own.
        calibration: Decays during the scan per mm³ of a voxel of value 1. It sets the image's units.
        confusion: `confusion[k][l]` is the probability that an event of class k has label l.
        description: Free text.
        delayeds: The coincidences of the delayed window, from which `correct` estimates the randoms.
        corrections: Set by `correct`.
        isotope: An `Isotope`, or the name of a usual one, such as `"F-18"`.
        duration_s: From time 0 to the scan's end. If the events have times, it is by default just past the last.
        intervals_s: The (start, end) of each stretch in which the scanner was recording. By default these are all of
            the duration but the stretches that clearly lack events.
        alive_fractions: Rows of a time, and the share of the coincidences that dead time let through from then on. They
            take the place of the scanner's `dead_time_s`.
        is_scatter_free: Whether the events are known to hold no scatter, so that Bq/ml needs no estimate of it.
        background_timing: Which classes had timing when the events got their background. It sets itself.
        timed_by: The classes whose `from_features` the events have been given. It sets itself.
    """

    events: Events
    classes: Sequence[TimingClass]
    scanner: Scanner
    grid: ImageGrid
    attenuation_per_mm: Image | None = None
    calibration: float = 1.0
    confusion: np.ndarray | None = None
    description: str = ""
    delayeds: Events | None = added_field(None, hashed=False)
    corrections: Corrections | None = added_field(None, hashed=False)
    isotope: Isotope | None = added_field(None, hashed=False)
    duration_s: float | None = added_field(None, hashed=False)
    intervals_s: Sequence[tuple[float, float]] | None = added_field(None, hashed=False)
    alive_fractions: np.ndarray | None = added_field(None, hashed=False)
    is_scatter_free: bool = added_field(False, hashed=False)
    background_timing: tuple[bool, ...] | None = added_field(None, hashed=False, repr=False)
    timed_by: Sequence[TimingClass] | None = added_field(None, hashed=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", check_classes(self.classes))
        object.__setattr__(self, "calibration", positive("calibration", self.calibration))
        check_offsets(self.classes, self.scanner.crystals)
        self._apply_features()
        summaries = [events._summary() for events in (self.events, *filter(None, [self.delayeds]))]
        self._check_times(summaries[0].last_s)
        if not has_column(self.events, "background"):
            object.__setattr__(self, "background_timing", None)
        elif self.background_timing is None:
            object.__setattr__(self, "background_timing", tuple(are_timed(self.classes).tolist()))
        if (highest := max(each.highest_label for each in summaries)) >= len(self.classes):
            raise InputError(f"label {highest} is unknown: there are {len(self.classes)} classes, labelled from 0")
        for events in (self.events, *filter(None, [self.delayeds])):
            if (lines := events[:0].lines).pairs is not None and not np.array_equal(
                lines.starts, self.scanner.positions_mm
            ):
                raise InputError("the events index other crystal positions than the scanner's")
        if self.attenuation_per_mm is not None:
            placed = as_it_lay(self.attenuation_per_mm, self.grid.patient_position)
            object.__setattr__(self, "attenuation_per_mm", check_attenuation(placed))
            if self.grid.patient_position == HEAD_FIRST_SUPINE:  # Only the CT may know how the patient lay.
                object.__setattr__(
                    self, "grid", replace(self.grid, patient_position=self.attenuation_per_mm.grid.patient_position)
                )
        if self.confusion is not None:
            if all_detector_kinds(self.classes):
                raise InputError("a confusion matrix does not apply to classes that the detectors decide")
            object.__setattr__(self, "confusion", check_confusion(self.confusion, len(self.classes)))

    def _apply_features(self) -> None:
        rule, old = self.classes[0].from_features, self.timed_by
        is_new = old is None or [(c.kernel, c.from_features) for c in old] != [(c.kernel, rule) for c in self.classes]
        if rule is not None and (is_new or lacks_its_timing(self.classes, self.events)):
            vars(self)["events"] = timed_by_features(self.classes, self.events)
            if self.delayeds and (isinstance(rule, Grades) or len(self.classes) == 1):
                vars(self)["delayeds"] = labelled_by_features(self.classes, self.delayeds)
        elif rule is None and old is not None:  # Other kernels take the place of the widths that the rule gave.
            vars(self)["events"] = self.events.replace(fwhm_ps=None)
        vars(self)["timed_by"] = None if rule is None else self.classes

    def _check_times(self, last_s: float) -> None:
        if self.isotope is not None:
            object.__setattr__(self, "isotope", isotope_of(self.isotope))
        if self.alive_fractions is not None:
            object.__setattr__(self, "alive_fractions", _checked_alive_fractions(self.alive_fractions))
        end_s = duration_up_to(last_s, len(self.events))
        if self.intervals_s is not None:
            object.__setattr__(self, "intervals_s", checked_intervals(self.intervals_s))
            end_s = self.intervals_s[-1][1]
            if last_s > np.float32(end_s):
                raise InputError(f"the intervals end at {end_s:g} s, but the events go on until {last_s:g} s")
            last_s = np.float32(end_s).item()
        if self.duration_s is None:
            object.__setattr__(self, "duration_s", end_s)
            return
        object.__setattr__(self, "duration_s", positive("the duration", self.duration_s))
        if last_s > np.float32(self.duration_s):
            raise InputError(f"the duration is {self.duration_s:g} s, but the events go on until {last_s:g} s")

    def check_background(self) -> None:
        """It is per mm of TOF position with timing and per line without, and neither gives the other."""
        before, now = self.background_timing, tuple(are_timed(self.classes).tolist())
        if before is None or before == now:
            return
        if any(before) != any(now) or (len(now) > 1 and has_column(self.events, "class_background")):
            how = "with timing" if sum(before) > sum(now) else "without timing"
            raise InputError(
                f"its randoms and scatter are for classes {how if len(before) == len(now) else 'of another number'}, "
                "and do not hold for these; run multitof correct with the same --ctr or --classes"
                + ", or reconstruct it with --timing none"
                * (not any(now))
            )

    def synchronised(self, events: Events) -> Events:
        """Some of the scan's events, with the crystals' offsets and their own shifts taken off their TOF positions."""
        if events.shift_ps is not None:
            events = events.replace(tof_mm=unshifted_tof_mm(events), shift_ps=None)
        if crystal_offsets_ps(self.classes) is None:
            return events
        return events.replace(tof_mm=events.tof_mm - offsets_mm(self.classes, self.crystal_pairs(events)))

    def with_classes(self, classes: Sequence[TimingClass]) -> "Scan":
        """Other kernels take the place of the events' own widths. Only classes from features may differ in number."""
        events, confusion = self.events, self.confusion
        if len(classes) != len(self.classes):
            if classes[0].from_features is None:
                raise InputError(f"has {len(self.classes)} classes, not {len(classes)}")
            confusion = None
            if len(classes) == 1 and has_column(events, "class_background"):
                events = events.replace(class_background=None)
        if has_column(events, "fwhm_ps") and [c.kernel for c in classes] != [c.kernel for c in self.classes]:
            events = events.replace(fwhm_ps=None)
        return replace(self, events=events, classes=classes, confusion=confusion)

    def without_events(self) -> "Scan":
        """It keeps their columns."""
        classes = [replace(item, from_features=None) for item in self.classes]
        return replace(self, events=self.events[:0], delayeds=None, classes=classes, timed_by=None)

    def crystal_pairs(self, events: Events | None = None) -> np.ndarray:
        """(events, 2) crystal indices, by default of the prompts. Coordinates take the nearest crystals."""
        events = self.events if events is None else events
        if events.crystals is not None:
            return events.crystals
        return np.column_stack([self.scanner.nearest_crystals(points) for points in events.lines.end_points()])


def crystal_hits(scan: Scan) -> np.ndarray:
    """The prompts' detections in each crystal."""
    parts = chunks_of(without_new_columns(scan.events))
    ends = ((end, part.counts) for _, part in parts for end in scan.crystal_pairs(part).T)
    return add_up(np.bincount(end, counts, scan.scanner.crystals) for end, counts in ends)
