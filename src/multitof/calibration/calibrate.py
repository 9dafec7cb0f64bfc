"""`calibrate`: each class's kernel and fraction, and the crystals' offsets, from an ordinary scan.

An image that is made without TOF says where on its line each event can have come from. The kernel is what turns that
into the measured TOF positions. With features, each event gets a kernel of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from multitof.calibration.crossed import Crossed
from multitof.calibration.findings import Comparison
from multitof.calibration.grades import best_grades, graded_classes
from multitof.calibration.hits import HitFit
from multitof.calibration.kernel_fit import KernelFits, fit_kernels
from multitof.calibration.offsets import OffsetFit, centred
from multitof.calibration.orientation import is_time_ordered
from multitof.calibration.plane_source import plane_source
from multitof.calibration.residuals import ProjectedEvents
from multitof.calibration.source import Source
from multitof.calibration.time_scale import residual_comparisons, time_scale
from multitof.calibration.timing_causes import scale_finding
from multitof.calibration.widths import true_width, widened
from multitof.calibration.worth import KernelRows, worth_table
from multitof.corrections.correct import response_of
from multitof.corrections.pilot import Pilot
from multitof.corrections.randoms import randoms_of, sample_with_randoms
from multitof.corrections.scatter.estimate import estimate_scatter
from multitof.corrections.scatter.model import FIT_HISTORIES
from multitof.errors import InputError, warn, whole_number
from multitof.forward.baselines import with_one_kernel
from multitof.forward.build import forward_model
from multitof.forward.model import ForwardModel
from multitof.forward.sample import Sample
from multitof.forward.scatter import Scatter
from multitof.geometry.grid import Image, as_it_lay
from multitof.model.classes import TimingClass, crystal_offsets_ps, timed_labels
from multitof.model.events import Events, has_column
from multitof.model.hit_timing import Grades, HitTiming
from multitof.model.kernels import GaussianKernel, Kernel, is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan, ScanT
from multitof.model.timing_rule import own_timing
from multitof.support.arrays import finite_array
from multitof.support.limits import MAX_CLASSES, check_limit
from multitof.support.memory import Memory, free_bytes
from multitof.support.progress import progress_bar
from multitof.support.sampling import AMPLE_ROWS, FEW_ROWS, MANY_ROWS, MOST_ROWS, SOME_ROWS, spread_rows

UNKNOWN_KERNEL = GaussianKernel(700)
_WORKING_BYTES, _BYTES_PER_EVENT = 700e6, 150
_OFFSET_EVENTS, _OFFSET_ROUNDS, _HIT_EVENTS = 15_000_000, 5, 1_200_000
_LEAST_TRUES_PER_CLASS, _LEAST_DETECTIONS_PER_CRYSTAL = 1000, 20
# A width is refused if it is more uncertain than the first. The second is what the scatter estimate leaves in any.
_MOST_ERROR, _MODEL_ERROR = 0.15, 0.015


@dataclass(frozen=True, eq=False)
class Calibration:
    """`errors` are the relative standard errors of the kernels' widths. `residuals` hold the data against the fit.

    With offsets, `offset_error_ps` is their RMS error, and `unfitted` has the live crystals that had too few counts.
    `worth` is the `worth_table`. `hits` are the curves that were fitted, if the features said anything.
    """

    classes: tuple[TimingClass, ...]
    errors: list[float]
    residuals: list[Comparison]
    assumes_water: bool
    offset_error_ps: float
    unfitted: np.ndarray
    worth: dict[str, float]
    hits: HitTiming | None


def calibrate(
    scan: ScanT, offsets: bool = False, *, grades: int | None = None, activity: Image | None = None,
    memory: Memory = None, progress: bool = False,
) -> ScanT:  # fmt: skip
    """Fit each class's kernel and fraction, and return the scan with these as its `classes`.

    If the events have `features`, they also get a `shift_ps` and a `fwhm_ps` from those. The kernels that the scan
    names play no part. Randoms and scatter are allowed for. If the data cannot decide the fit, it raises `InputError`.

    Args:
        scan: List mode or sinograms, of a point source or an extended object.
        offsets: Also fit a time offset for each crystal, in list mode. Without it, any that the scan has are kept.
        grades: Sort each hit into so many grades, by the best thresholds on a feature. Each pair of them is a class.
        activity: The source's shape and place, if you know them. Between two panels, `offsets` otherwise takes an
            extended source to be a thin plane midway.
        memory: The most that the process may take, such as `"1.5GB"`. With less, `offsets` takes fewer events.
        progress: Show a progress bar.
    """
    classes = fit_calibration(scan, offsets, progress, activity, memory, grades).classes
    return cast(ScanT, replace(_without_old_timing(scan, grades), classes=classes, confusion=None))


def fit_calibration(
    scan: AnyScan, offsets: bool, progress: bool, activity: Image | None = None, memory: Memory = None,
    grades: int | None = None,
) -> Calibration:  # fmt: skip
    scan = _without_old_timing(scan, grades)
    if not timed_labels(scan.classes):
        raise InputError("no class has timing, so there is no kernel to fit")
    unknown = [_unknown(item, keeps_offsets=not offsets) for item in scan.classes]
    model = forward_model(replace(scan, classes=unknown, confusion=None))
    if offsets:
        model.list_mode("sinograms do not tell the crystals apart, so only their kernels can be fitted")
    if activity is not None:
        activity = as_it_lay(activity, scan.grid.patient_position)
        activity = Image(finite_array("the activity", activity.values, non_negative=True), activity.grid).cropped()
    steps = 4 + offsets * _OFFSET_ROUNDS
    with model.within(memory, _WORKING_BYTES, "calibrate"), progress_bar("calibration", steps, progress, "step") as bar:
        fit = _TimingFit(model, activity, offsets)
        bar.update()
        fit.add_scatter()
        bar.update()
        for rounds_left in reversed(range(offsets * _OFFSET_ROUNDS)):
            if rounds_left == 1:  # The last rounds are sharper under each event's own kernel.
                fit.improve_hits(MANY_ROWS)
            fit.improve_offsets()
            bar.update()
        for events in (MANY_ROWS, _HIT_EVENTS)[offsets:]:
            fit.improve_hits(events)
        bar.update()
        kernels, errors, residuals = fit.final_kernels()
        bar.update()
    offset_error_ps, unfitted = (0.0, np.empty(0, int)) if fit.offsets is None else fit.offsets.judged()
    offsets_ps = crystal_offsets_ps(unknown) if fit.offsets is None else fit.offsets.in_ps()
    classes = _fitted_classes(unknown, kernels, trues := fit.trues_by_class(), offsets_ps)
    if (rule := fit.rule) is None:
        if grades is not None:
            raise InputError("the features say nothing about the timing, so there are no grades")
        worth = worth_table(KernelRows.of_classes(classes, trues), {})
    else:
        classes = tuple(replace(item, from_features=rule) for item in classes)
        classes, worth = _with_grades(classes, rule, cast(Scan, scan).events, grades)
    return Calibration(classes, errors, residuals, fit.assumes_water, offset_error_ps, unfitted, worth, rule)


def _without_old_timing(scan: AnyScan, grades: int | None) -> AnyScan:
    """Features take the place of any shifts and widths, and of labels that are or will be grades."""
    if grades is not None:
        check_limit("the square of grades", whole_number("grades", grades, minimum=2) ** 2, MAX_CLASSES)
    listed = forward_model(scan).listed
    if listed is None or not has_column(listed.events, "features"):
        if grades is not None:
            raise InputError("grades are made from features, and the scan has none; convert it with --features")
        if listed is not None and has_column(listed.events, "fwhm_ps"):
            raise InputError("its events have widths of their own, but no features from which to fit them")
        return scan
    classes = [replace(item, from_features=None) for item in listed.classes]
    bare = replace(listed, events=listed.events.replace(shift_ps=None, fwhm_ps=None), classes=classes, timed_by=None)
    if not timed_labels(classes) or grades is not None or isinstance(listed.classes[0].from_features, Grades):
        if listed.corrections is not None and not listed.corrections.keeps_given_background:
            bare = replace(bare, events=bare.events.replace(background=None), corrections=None)
        classes = [replace(item, kernel=UNKNOWN_KERNEL) for item in classes]
        # A background that came with a table of times is per mm, although no kernel was named.
        bare = replace(bare, classes=classes, background_timing=None)
        return with_one_kernel(bare) if len(classes) > 1 else bare
    return bare


def _with_grades(
    classes: tuple[TimingClass, ...], rule: HitTiming, events: Events, count: int | None
) -> tuple[tuple[TimingClass, ...], dict[str, float]]:
    """The classes of so many grades, if any are asked for, and the worth."""
    some = events[spread_rows(len(events), FEW_ROWS)]
    rows = KernelRows.of_events(classes, some.replace(**own_timing(classes, some)))
    assert rows.features is not None
    if (grades := best_grades(rule, rows, count or 2)) is None:
        if count is not None:
            raise InputError(f"{' and '.join(rule.features)} have too few different values for {count} grades")
        return classes, worth_table(rows, {})
    worth = worth_table(rows, {f"{grades.count} grades": grades.labels(rows.features)})
    return classes if count is None else graded_classes(classes[0], grades, rows.features), worth


def _unknown(timing: TimingClass, keeps_offsets: bool) -> TimingClass:
    kernel = UNKNOWN_KERNEL if is_timed(timing.kernel) else timing.kernel
    offsets_ps = timing.crystal_offsets_ps if keeps_offsets else None
    return replace(timing, kernel=kernel, fraction=None, background_share=None, crystal_offsets_ps=offsets_ps)


class _TimingFit:
    """A large sample under the best timing so far, and the source as a part of it shows that."""

    def __init__(self, model: ForwardModel, activity: Image | None, fits_offsets: bool) -> None:
        more_events = fits_offsets * min((free_bytes() - _WORKING_BYTES) / _BYTES_PER_EVENT, _OFFSET_EVENTS)
        sample = model.sample(MOST_ROWS + int(max(more_events, 0)), AMPLE_ROWS)
        sample = sample_with_randoms(sample, randoms_of(model.scan, quickly=True))
        dry = _first_look(sample, activity, fits_offsets)
        self._model, self._source, self._randoms = model, dry.in_water_if_better(), sample.background
        self._scatter: Scatter | None = None
        self._scatter_trues: np.ndarray | None = None
        self.offsets: OffsetFit | None = None
        self.assumes_water = self._source is not dry
        if self.assumes_water and self._source.sample.attenuation_per_mm is not None:
            sample = sample.attenuated(self._source.sample.attenuation_per_mm)
        projected = self._source.projected()
        self._is_ordered = is_time_ordered(projected)
        if not fits_offsets:  # Large offsets pass for another unit, until they are taken off.
            self._require_scale(projected)
        self._sample = sample.under(fit_kernels(projected, self._is_ordered, roughly=True).kernels)
        self._hits = None if sample.features is None else HitFit(self._sample, self._is_ordered)

    @property
    def rule(self) -> HitTiming | None:
        return None if self._hits is None else self._hits.rule

    def _require_scale(self, projected: ProjectedEvents) -> None:
        if self._is_ordered:
            projected = projected.in_index_order(np.arange(len(projected.sample.classes)))
        if (scale := time_scale(projected)) != 1:
            raise InputError(f"no kernel can be fitted: {scale_finding(scale)}")

    def add_scatter(self) -> None:
        attenuation, scan = self._sample.attenuation_per_mm, self._model.scan
        has_it = scan.corrections is not None and scan.delayeds is None
        if attenuation is not None and attenuation.values.any() and not has_it:
            pilot = self._source.with_sample(self._sample.thinned(AMPLE_ROWS)).pilot
            found = estimate_scatter(pilot, response_of(self._model, quietly=True), histories=FIT_HISTORIES)
            self._scatter, self._scatter_trues = found.scatter, found.counts[0]
            # The kernels so far hold the scatter. Seen through them it is too wide, and would take the trues' tails.
            self._source = replace(self._source, pilot=pilot.under(pilot.sample.background + found.per_mm))
            self._refit_kernels(self._source.projected())
        self._source = self._source.with_sample(self._sample.thinned(MOST_ROWS))

    def _refit_kernels(self, projected: ProjectedEvents) -> None:
        self._put_under(fit_kernels(projected, self._is_ordered, roughly=True).kernels)

    def _put_under(self, kernels: Sequence[Kernel]) -> None:
        self._sample = self._sample.under(kernels)
        if self._scatter is not None:
            self._sample = replace(self._sample, background=self._randoms + self._sample.scatter_per_mm(self._scatter))

    def improve_offsets(self) -> None:
        sample = self._sample if self._source.sees_all_directions else centred(self._sample)
        self.offsets = OffsetFit(sample, self._source.close_up, self.offsets)
        self._sample = replace(sample, tof_mm=sample.tof_mm - self.offsets.change_mm(sample.seen.pairs))
        if self.rule is None:
            some = self._source.with_sample(self._sample.thinned(AMPLE_ROWS))
            self._refit_kernels(ProjectedEvents.of(some.sample, some.trues, [self._source.close_up], FEW_ROWS))

    def improve_hits(self, events: int) -> None:
        if (hits := self._hits) is None or not hits.curves:
            return
        source, before_mm = self._source.with_sample(self._sample.thinned(events)), hits.own_timing(self._sample)[0]
        hits.improve(Crossed.of(source, events))
        shift_mm, stretch = hits.own_timing(self._sample)
        self._sample = replace(self._sample, tof_mm=self._sample.tof_mm + before_mm - shift_mm, stretch=stretch)
        self._put_under(hits.kernels)

    def final_kernels(self) -> tuple[KernelFits, list[float], list[Comparison]]:
        """With the relative errors of their widths, and the data against them."""
        if self.offsets is not None or self.rule is not None:
            self._source = self._source.with_sample(self._sample.thinned(MOST_ROWS))
        if self.offsets is not None:
            self._require_scale(self._source.projected())
        projected, timed = self._source.projected(SOME_ROWS), timed_labels(self._sample.classes)
        for label in filter(projected.is_cut_off, timed):
            raise InputError(
                f"the TOF window cuts off events of class {self._name_of(label)}, whose kernel would seem too narrow; "
                "use a wider window, or a smaller source near the scanner's axis"
            )
        if self._hits is not None and self.rule is not None:
            fits, errors = KernelFits(self._hits.kernels, np.arange(len(self._hits.kernels))), self._hits.errors
        else:
            fits = fit_kernels(projected, self._is_ordered)
            projected = projected.in_index_order(fits.mirror) if self._is_ordered else projected
            errors = self._correct_widths(fits)
        for label in (label for label in timed if errors[label] > _MOST_ERROR):
            raise InputError(
                f"this scan cannot decide the kernel of class {self._name_of(label)}: its events are too few "
                "for an object with so little sharp detail; use a longer scan, or a point or line source"
            )
        errors = [math.hypot(error, _MODEL_ERROR) if label in timed else 0.0 for label, error in enumerate(errors)]
        return fits, errors, residual_comparisons(projected, projected.sample.under(fits.kernels).averaged_classes())

    def _correct_widths(self, fits: KernelFits) -> list[float]:
        """In `fits`. It returns their relative errors."""
        crossed, errors = Crossed.of(self._source, MANY_ROWS), [0.0] * len(fits.kernels)
        for twins in {frozenset((label, int(fits.mirror[label]))) for label in timed_labels(self._sample.classes)}:
            factor, error = true_width(crossed, fits.kernels, sorted(twins))
            factor = 1.0 if self._source.known else factor  # A known source has no blur or noise to allow for.
            for label in twins:
                fits.kernels[label], errors[label] = widened(fits.kernels[label], factor), error
        return errors

    def trues_by_class(self) -> np.ndarray:
        if self._scatter_trues is not None:
            return self._scatter_trues
        return np.bincount(self._source.sample.label, self._source.trues, len(self._sample.classes))

    def _name_of(self, label: int) -> str:
        return self._sample.classes[label].name or str(label)


def _first_look(whole: Sample, activity: Image | None, offsets: bool) -> Source:
    source = Source(Pilot.of(whole.thinned(AMPLE_ROWS)), activity)
    _check_counts(source, whole, offsets)
    if source.can_judge_timing:
        return source
    if not offsets:
        raise InputError(
            "this scan cannot decide the kernels: its lines do not come from all directions, so only TOF can "
            "place an extended object; use a point or line source, or give the source's image as --activity"
        )
    warn(
        "the lines do not show the source's depth, so it is taken to be a thin plane midway between the detectors; "
        "for any other source, give its image as --activity"
    )
    return replace(source, known=plane_source(source.sample, source.trues))


def _check_counts(source: Source, whole: Sample, offsets: bool) -> None:
    scale = whole.share / source.sample.share
    for label in timed_labels(whole.classes):
        item, rows = whole.classes[label], source.sample.rows_of(label)
        # The prompts are counted first, since an image cannot be made of too few.
        if scale * (count := source.sample.counts[rows].sum()) >= _LEAST_TRUES_PER_CLASS:
            count = source.trues[rows].sum()
        if scale * count < _LEAST_TRUES_PER_CLASS:
            raise InputError(
                f"class {item.name or label} has only about {scale * count:,.0f} true events, too few to fit a kernel; "
                f"it needs {_LEAST_TRUES_PER_CLASS:,} from a point source, and many more from a large object"
            )
    each = 2 * scale * source.trues.sum() / len(whole.detectors.positions_mm)
    if offsets and each < _LEAST_DETECTIONS_PER_CRYSTAL:
        raise InputError(
            f"a crystal has only about {each:.0f} true detections, too few to fit its offset; "
            f"it needs {_LEAST_DETECTIONS_PER_CRYSTAL} from a point source, and some hundreds from a large object"
        )


def _fitted_classes(
    classes: Sequence[TimingClass], fits: KernelFits, trues: np.ndarray, offsets_ps: tuple[float, ...] | None
) -> tuple[TimingClass, ...]:
    fractions = ((trues + trues[fits.mirror]) / (2 * trues.sum())).round(5).tolist()
    return tuple(
        replace(
            item, kernel=kernel, name=item.name or f"class{label}", crystal_offsets_ps=offsets_ps,
            fraction=fraction if item.detector_kinds is None else None,
        )
        for label, (item, kernel, fraction) in enumerate(zip(classes, fits.kernels, fractions, strict=True))
    )  # fmt: skip
