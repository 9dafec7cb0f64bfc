"""Give events with exact times the classes, timing errors and TOF bins of a detector."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from multitof.model.classes import TimingClass, resolve_classes
from multitof.model.events import Events
from multitof.model.hit_timing import Features, HitTiming
from multitof.model.kernels import MM_PER_PS, full_width_ps, is_timed, middle_and_sigma_mm


def add_timing_errors(
    rng: np.random.Generator,
    tof_mm: np.ndarray,
    classes: Sequence[TimingClass],
    confusion: np.ndarray | None,
    true_class: np.ndarray | None = None,
    features: Features | None = None,
) -> np.ndarray:
    """Draw each event's class unless it is given, add its timing error in place, and return the labels."""
    if true_class is None:
        true_class = draw_labels(rng, [item.fraction for item in resolve_classes(classes)], len(tof_mm))
    members = [np.flatnonzero(true_class == k) for k in range(len(classes))]
    for item, rows in zip(classes, members, strict=True):
        errors_mm = item.kernel.sample_mm(rng, len(rows))
        if features and isinstance(item.from_features, HitTiming) and is_timed(item.kernel):
            class_ps, middle_mm = full_width_ps(item.kernel), middle_and_sigma_mm(item.kernel)[0]
            shift_ps, fwhm_ps = item.from_features.of_events({k: v[rows] for k, v in features.items()}, class_ps)
            errors_mm = middle_mm + (errors_mm - middle_mm) * fwhm_ps / class_ps + shift_ps * MM_PER_PS
        tof_mm[rows] += errors_mm
    if confusion is not None:
        for label_chances, rows in zip(confusion, members, strict=True):
            true_class[rows] = draw_labels(rng, label_chances, len(rows))
    return true_class


def digitise(events: Events, classes: Sequence[TimingClass]) -> Events:
    """Apply each label's TOF window and bins. Bins start at the window's edge, or are centred on 0."""
    for label, item in enumerate(classes):
        if not is_timed(item.kernel):
            events = events.replace(tof_mm=np.where(events.label == label, 0, events.tof_mm))
            continue
        if item.tof_window_mm is not None:
            low, high = item.tof_window_mm
            events = events[(events.label != label) | ((events.tof_mm >= low) & (events.tof_mm < high))]
        if (width := item.tof_bin_mm) is not None:
            edge = -width / 2 if item.tof_window_mm is None else item.tof_window_mm[0]
            centres = edge + (np.floor((events.tof_mm - edge) / width) + 0.5) * width
            events = events.replace(tof_mm=np.where(events.label == label, centres, events.tof_mm))
    return events


def draw_features(rng: np.random.Generator, classes: Sequence[TimingClass], count: int) -> Features | None:
    rule = classes[0].from_features
    return rule.drawn(rng, count) if isinstance(rule, HitTiming) else None


def draw_labels(rng: np.random.Generator, chances: ArrayLike, count: int) -> np.ndarray:
    shares = np.asarray(chances, np.float64)
    return rng.choice(len(shares), count, p=shares / shares.sum()).astype(np.uint8)
