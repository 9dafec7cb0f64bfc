"""Give events the shifts and widths, or the labels, that their classes derive from their features."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from multitof.errors import InputError
from multitof.model.classes import TimingClass
from multitof.model.events import Events, has_column
from multitof.model.hit_timing import Grades, HitTiming
from multitof.model.own_kernels import fwhms_ps
from multitof.model.stored_events import with_columns
from multitof.support.sampling import FEW_ROWS, spread_rows


def lacks_its_timing(classes: Sequence[TimingClass], events: Events) -> bool:
    if isinstance(rule := classes[0].from_features, Grades):
        return has_column(events, "features") and not events._summary().highest_label
    return rule is not None and not has_column(events, "fwhm_ps")


def timed_by_features(classes: Sequence[TimingClass], events: Events) -> Events:
    rule, events = classes[0].from_features, labelled_by_features(classes, events)
    if not isinstance(rule, HitTiming):
        return events
    _require_features(rule, events)
    rule.check_range(events[spread_rows(len(events), FEW_ROWS)].features or {})
    return with_columns(events, partial(own_timing, classes))


def labelled_by_features(classes: Sequence[TimingClass], events: Events) -> Events:
    """Events without any features keep their labels under grades, as those of hardware that sorts them."""
    rule, has_labels = classes[0].from_features, events._summary().highest_label > 0
    if isinstance(rule, Grades) and (has_column(events, "features") or not has_labels):
        _require_features(rule, events)
        return with_columns(events, partial(_graded, rule), keeps_labels=False)
    return with_columns(events, _unlabelled, keeps_labels=False) if has_labels and len(classes) == 1 else events


def _require_features(rule: HitTiming | Grades, events: Events) -> None:
    own = events[:0].features or {}
    for name in (name for name in rule.features if name not in own):
        has = f"only {', '.join(own)}" if own else "none"
        raise InputError(
            f"the timing needs the feature {name}, and the scan has {has}; convert it with --features {name}"
        )


def own_timing(classes: Sequence[TimingClass], events: Events) -> dict[str, np.ndarray]:
    rule = classes[0].from_features
    assert isinstance(rule, HitTiming)
    # A label that no class has is refused by the scan, later.
    widths_ps = fwhms_ps(item.kernel for item in classes).take(events.label, mode="clip")
    shift_ps, fwhm_ps = rule.of_events(events.features or {}, widths_ps)
    return {"shift_ps": shift_ps, "fwhm_ps": fwhm_ps}


def _graded(rule: Grades, events: Events) -> dict[str, np.ndarray | None]:
    return {"label": rule.labels(events.features or {}), "shift_ps": None, "fwhm_ps": None}


def _unlabelled(events: Events) -> dict[str, np.ndarray]:
    return {"label": np.zeros_like(events.label)}
