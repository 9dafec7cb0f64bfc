"""Events with kernels of their own: each has its class's, moved by `shift_ps` and scaled to `fwhm_ps`.

Scaling is about the kernel's median. An event's stretch is its FWHM over that of its class.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from multitof.model.classes import ResolvedClass, TimingClass, are_timed
from multitof.model.events import Events, has_column
from multitof.model.kernels import MM_PER_PS, HistogramKernel, Kernel, full_width_ps, is_timed, middle_and_sigma_mm
from multitof.support.sampling import FEW_ROWS, rows_by_value, spread_rows

# So many events give their mean kernel.
AVERAGED_EVENTS, _BINS = 4000, 255


def has_own_kernels(events: Events) -> bool:
    return has_column(events, "shift_ps") or has_column(events, "fwhm_ps")


def middles_and_sigmas_mm(classes: Sequence[TimingClass]) -> np.ndarray:
    """(2, classes). A class without timing has 0 and infinity."""
    rows = [middle_and_sigma_mm(item.kernel) if is_timed(item.kernel) else (0, np.inf) for item in classes]
    return np.array(rows, np.float32).T


def fwhms_ps(kernels: Iterable[Kernel]) -> np.ndarray:
    """A kernel without timing has 1, so that dividing by it does no harm."""
    return np.array([full_width_ps(kernel) if is_timed(kernel) else 1 for kernel in kernels], np.float32)


def unshifted_tof_mm(events: Events) -> np.ndarray:
    return events.tof_mm if events.shift_ps is None else events.tof_mm - events.shift_ps * np.float32(MM_PER_PS)


def stretches_of(classes: Sequence[TimingClass], events: Events) -> np.ndarray | None:
    """None if all are 1."""
    if events.fwhm_ps is None:
        return None
    stretch = events.fwhm_ps / fwhms_ps(item.kernel for item in classes)[events.label]
    return np.where(are_timed(classes)[events.label], stretch, np.float32(1))


def sigmas_mm(classes: Sequence[TimingClass], label: np.ndarray, stretch: np.ndarray | None) -> np.ndarray:
    """Each event's."""
    return middles_and_sigmas_mm(classes)[1][label] * (np.float32(1) if stretch is None else stretch)


def own_cdfs(
    classes: Sequence[TimingClass], label: np.ndarray, stretch: np.ndarray, shift_mm: np.ndarray, edges_mm: np.ndarray
) -> np.ndarray:
    """(events, edges), for events with timing."""
    cdfs = np.empty((len(label), len(edges_mm)))
    for own, rows in rows_by_value(label).items():
        middle_mm = middle_and_sigma_mm(kernel := classes[own].kernel)[0]
        cdfs[rows] = kernel.cdf(middle_mm + (edges_mm - middle_mm - shift_mm[rows, None]) / stretch[rows, None])
    return cdfs


def common_edges_mm(
    classes: Sequence[TimingClass], label: np.ndarray, stretch: np.ndarray, shift_mm: np.ndarray
) -> np.ndarray:
    """Bins that hold these events' kernels. They are symmetric, and finest in their middle."""
    middles_mm, own_sigmas_mm = middles_and_sigmas_mm(classes)[:, label] * [np.ones(len(label)), stretch]
    centre_mm = np.median(middles_mm)
    reach_mm = np.quantile(np.abs(middles_mm + shift_mm - centre_mm) + 10 * own_sigmas_mm, 0.995)
    return centre_mm + reach_mm * np.sinh(np.linspace(-3, 3, _BINS + 1)) / np.sinh(3)


def averaged_kernel(
    classes: Sequence[TimingClass], label: np.ndarray, stretch: np.ndarray | None, shift_mm: np.ndarray | None = None
) -> Kernel:
    """The one that these events with timing have together."""
    if stretch is None and shift_mm is None and label.min() == label.max():
        return classes[label[0]].kernel
    rows = spread_rows(len(label), AVERAGED_EVENTS)
    stretch = np.ones(len(rows)) if stretch is None else stretch[rows]
    events = classes, label[rows], stretch, np.zeros(len(rows)) if shift_mm is None else shift_mm[rows]
    edges_mm = common_edges_mm(*events)
    shares = np.diff(own_cdfs(*events, edges_mm).mean(axis=0))
    return HistogramKernel((edges_mm / MM_PER_PS).tolist(), shares.clip(0).tolist())


def averaged_classes(
    classes: Sequence[ResolvedClass], label: np.ndarray, stretch: np.ndarray | None, shift_mm: np.ndarray | None = None
) -> list[ResolvedClass]:
    """Each with the kernel that its events have together."""
    averaged = list(classes)
    for own, rows in rows_by_value(label).items():
        if is_timed(classes[own].kernel):
            columns = (None if column is None else column[rows] for column in (stretch, shift_mm))
            averaged[own] = replace(classes[own], kernel=averaged_kernel(classes, label[rows], *columns))
    return averaged


def classes_of_events(classes: Sequence[ResolvedClass], events: Events, *, shifted: bool) -> list[ResolvedClass]:
    """`averaged_classes` for a scan's events: before their shifts are taken off, or after."""
    if not has_own_kernels(events):
        return list(classes)
    some = events[spread_rows(len(events), FEW_ROWS)]
    shift_mm = some.shift_ps * MM_PER_PS if shifted and some.shift_ps is not None else None
    return averaged_classes(classes, some.label, stretches_of(classes, some), shift_mm)
