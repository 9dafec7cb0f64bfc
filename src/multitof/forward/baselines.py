"""A scan with less of its timing: the baselines of a paper, and what formats without a kernel for each event get."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from multitof.errors import InputError
from multitof.forward.listmode import ListModeModel
from multitof.model.classes import (
    TimingClass,
    all_detector_kinds,
    are_recorded,
    are_timed,
    common_window_mm,
    line_background,
    pooled,
)
from multitof.model.events import Events, has_column
from multitof.model.kernels import NoTiming, gaussian_like
from multitof.model.own_kernels import classes_of_events, has_own_kernels, unshifted_tof_mm
from multitof.model.scan import Scan
from multitof.model.stored_events import with_columns
from multitof.projectors.profile import window_profile

Columns = dict[str, np.ndarray | None]


def with_one_kernel(scan: Scan) -> Scan:
    """The kernel is the one that all its events have together. The crystals' offsets are still taken off."""
    model = ListModeModel(scan)
    scan.check_background()
    if 0 < are_timed(scan.classes).sum() < len(scan.classes):
        raise InputError("events with timing and events without cannot share a kernel; give --timing none")
    own = pooled(model.recorded_classes)
    timing = TimingClass(own.kernel, tof_bin_mm=own.tof_bin_mm, tof_window_mm=own.tof_window_mm)
    timing = replace(timing, crystal_offsets_ps=scan.classes[0].crystal_offsets_ps)
    shares = np.array([item.background_share or 1 for item in model.classes], np.float32)
    return _as_one_class(scan, timing, partial(_pooled_columns, shares))


def with_one_gaussian(scan: Scan) -> Scan:
    """As a program with one Gaussian kernel sees it."""
    if not are_timed(scan.classes).any():
        raise InputError("the scan has no timing; give --ctr or --classes")
    one = with_one_kernel(scan)
    return replace(one, classes=[replace(one.classes[0], kernel=gaussian_like(one.classes[0].kernel))])


def _pooled_columns(shares: np.ndarray, events: Events) -> Columns:
    if events.class_randoms is None or events.background is None:
        return {"class_background": None}
    randoms = np.minimum(events.class_randoms / shares[events.label], events.background)
    return {"class_background": events.background, "class_randoms": randoms}


def without_timing(scan: Scan) -> Scan:
    """A TOF window that cuts into the grid stays, as the one TOF bin."""
    window_mm, timing = common_window_mm(scan.classes), TimingClass(NoTiming())
    if not are_timed(scan.classes).any():
        return with_one_kernel(scan)
    if has_column(scan.events, "background") and not has_column(scan.events, "line_background"):
        if scan.corrections is not None:
            raise InputError("it lacks its background on whole lines, which --timing none needs; correct it again")
        if window_mm is None:
            raise InputError("its background is per mm, so --timing none needs the classes' tof_window_mm")
    if window_mm is not None and are_timed(scan.classes).all():
        own = pooled(ListModeModel(scan).recorded_classes)
        corners_mm = np.array(list(product(*(axis[[0, -1]] for axis in scan.grid.axes_mm()))))
        if all(
            window_profile(own, points_mm)[0]
            for points_mm in (scan.scanner.positions_mm, np.vstack([corners_mm, -corners_mm]))
        ):
            timing = TimingClass(own.kernel, tof_bin_mm=window_mm[1] - window_mm[0], tof_window_mm=window_mm)
    return _as_one_class(scan, timing, partial(_untimed_columns, timing, scan.classes))


def _untimed_columns(timing: TimingClass, classes: Sequence[TimingClass], events: Events) -> Columns:
    columns: Columns = {"background": line_background(classes, events)}
    if timing.tof_window_mm is not None:
        is_inside = are_recorded([timing], np.zeros_like(events.label), events.tof_mm)
        columns["tof_mm"] = np.where(is_inside, np.float32(np.mean(timing.tof_window_mm)), events.tof_mm)
        if (background := columns["background"]) is not None:
            columns["background"] = background / np.float32(timing.tof_bin_mm)
    return columns


def _as_one_class(scan: Scan, timing: TimingClass, changes: Callable[[Events], Columns]) -> Scan:
    timing = replace(timing, detector_kinds=all_detector_kinds(scan.classes))
    events = with_columns(scan.events, partial(_unlabelled, changes), keeps_labels=False)
    delayeds = scan.delayeds and with_columns(scan.delayeds, partial(_unlabelled, changes), keeps_labels=False)
    return replace(scan, events=events, delayeds=delayeds, classes=[timing], confusion=None, background_timing=None)


def _unlabelled(changes: Callable[[Events], Columns], events: Events) -> Columns:
    dropped = dict.fromkeys(("shift_ps", "fwhm_ps", "feature_table"))
    return {"label": np.zeros_like(events.label), **dropped, **changes(events)}


def with_class_kernels(scan: Scan) -> Scan:
    """Any shifts are taken off the TOF positions, and each class gets the kernel that its events then have together."""
    if not has_own_kernels(scan.events):
        return scan
    if scan.confusion is not None:
        raise InputError("events with widths of their own cannot be written by class under a confusion matrix")
    averaged = classes_of_events(ListModeModel(scan).classes, scan.events, shifted=False)
    classes = [
        replace(old, kernel=new.kernel, from_features=None) for old, new in zip(scan.classes, averaged, strict=True)
    ]
    return replace(scan, events=with_columns(scan.events, _unshifted), classes=classes)


def _unshifted(events: Events) -> Columns:
    return {"tof_mm": unshifted_tof_mm(events), "shift_ps": None, "fwhm_ps": None}
