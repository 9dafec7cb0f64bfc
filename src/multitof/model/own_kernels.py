"""Events with kernels of their own: each has its class's, moved by `shift_ps` and scaled to `fwhm_ps`.

Scaling is about the kernel's median. An event's stretch is its FWHM over that of its class.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multitof.model.classes import ResolvedClass, TimingClass, are_timed, timed_labels
from multitof.model.events import Events, has_column
from multitof.model.kernels import MM_PER_PS, HistogramKernel, Kernel, full_width_ps, middle_and_sigma_mm
from multitof.support.sampling import FEW_ROWS, rows_by_value, spread_rows

_AVERAGED_EVENTS, _BINS = 4000, 255


def has_own_kernels(events: Events) -> bool:
    return has_column(events, "shift_ps") or has_column(events, "fwhm_ps")


def middles_and_sigmas_mm(classes: Sequence[TimingClass]) -> np.ndarray:
    """(2, classes). A class without timing has 0 and infinity."""
    rows = [
        middle_and_sigma_mm(c.kernel) if timed else (0, np.inf)
        for c, timed in zip(classes, are_timed(classes), strict=True)
    ]
    return np.array(rows, np.float32).T


def stretches_of(classes: Sequence[TimingClass], events: Events) -> np.ndarray | None:
    """None if all are 1."""
    if events.fwhm_ps is None:
        return None
    widths_ps = np.ones(len(classes), np.float32)
    widths_ps[timed_labels(classes)] = [full_width_ps(classes[label].kernel) for label in timed_labels(classes)]
    return np.where(are_timed(classes)[events.label], events.fwhm_ps / widths_ps[events.label], np.float32(1))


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
    rows = spread_rows(len(label), _AVERAGED_EVENTS)
    stretch = np.ones(len(rows)) if stretch is None else stretch[rows]
    events = classes, label[rows], stretch, np.zeros(len(rows)) if shift_mm is None else shift_mm[rows]
    edges_mm = common_edges_mm(*events)
    shares = np.diff(own_cdfs(*events, edges_mm).mean(axis=0))
    return HistogramKernel((edges_mm / MM_PER_PS).tolist(), shares.clip(0).tolist())


def averaged_classes(classes: Sequence[ResolvedClass], events: Events, *, shifted: bool) -> list[ResolvedClass]:
    """Each with the kernel that its events have together: before their shifts are taken off, or after."""
    averaged = list(classes)
    if has_own_kernels(events):
        some = events[spread_rows(len(events), FEW_ROWS)]
        for label, rows in rows_by_value(some.label).items():
            own = some[rows]
            shift_mm = own.shift_ps * MM_PER_PS if shifted and own.shift_ps is not None else None
            if are_timed(classes)[label]:
                kernel = averaged_kernel(classes, own.label, stretches_of(classes, own), shift_mm)
                averaged[label] = replace(classes[label], kernel=kernel)
    return averaged
