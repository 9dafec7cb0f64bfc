"""`calibrate`: each class's kernel and fraction, and the crystals' offsets, from an ordinary scan.

An image that is made without TOF says where on its line each event can have come from. The kernel is what turns that
into the measured TOF positions. With features, each event gets a kernel of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from multitof.calibration.findings import Comparison
from multitof.calibration.grades import best_grades, graded_classes
from multitof.calibration.kernel_fit import KernelFits
from multitof.calibration.timing_fit import BYTES_PER_HIT_EVENT, WORKING_BYTES, TimingFit
from multitof.calibration.worth import KernelRows, worth_table
from multitof.errors import InputError, whole_number
from multitof.forward.baselines import with_one_kernel
from multitof.forward.build import forward_model
from multitof.geometry.grid import Image, as_it_lay
from multitof.model.classes import TimingClass, crystal_offsets_ps, timed_labels
from multitof.model.events import Events, has_column
from multitof.model.hit_timing import Grades, HitTiming
from multitof.model.kernels import GaussianKernel, is_timed
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan, ScanT
from multitof.model.timing_rule import own_timing
from multitof.support.arrays import finite_array
from multitof.support.limits import MAX_CLASSES, check_limit
from multitof.support.memory import Memory
from multitof.support.progress import progress_bar
from multitof.support.sampling import FEW_ROWS, MANY_ROWS, spread_rows

UNKNOWN_KERNEL = GaussianKernel(700)
_OFFSET_ROUNDS, _HIT_EVENTS = 5, 1_200_000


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
    has_features = model.listed is not None and has_column(model.listed.events, "features")
    needed_bytes = WORKING_BYTES + has_features * BYTES_PER_HIT_EVENT * 2 * MANY_ROWS
    with model.within(memory, needed_bytes, "calibrate"), progress_bar("calibration", steps, progress, "step") as bar:
        fit = TimingFit(model, activity, offsets)
        bar.update()
        fit.add_scatter()
        bar.update()
        for rounds_left in reversed(range(offsets * _OFFSET_ROUNDS)):
            if rounds_left == 1:  # The last rounds are sharper under each event's own kernel.
                fit.improve_hits(MANY_ROWS)
            fit.improve_offsets()
            bar.update()
        if not offsets:
            fit.improve_hits(MANY_ROWS)
        fit.improve_hits(_HIT_EVENTS)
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
        errors = errors if grades is None else errors * len(classes)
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
