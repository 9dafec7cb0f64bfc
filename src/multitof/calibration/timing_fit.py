"""The steps of a calibration, on one sample of the scan."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multitof.calibration.crossed import Crossed
from multitof.calibration.findings import Comparison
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
from multitof.corrections.correct import response_of
from multitof.corrections.pilot import Pilot
from multitof.corrections.randoms import randoms_of, sample_with_randoms
from multitof.corrections.scatter.estimate import estimate_scatter
from multitof.corrections.scatter.model import FIT_HISTORIES
from multitof.errors import InputError, warn
from multitof.forward.model import ForwardModel
from multitof.forward.sample import Sample
from multitof.forward.scatter import Scatter
from multitof.geometry.grid import Image
from multitof.model.classes import timed_labels
from multitof.model.hit_timing import HitTiming
from multitof.model.kernels import Kernel
from multitof.model.own_kernels import averaged_classes
from multitof.support.memory import free_bytes
from multitof.support.sampling import AMPLE_ROWS, FEW_ROWS, LEAST_ROWS, MANY_ROWS, MOST_ROWS, SOME_ROWS

WORKING_BYTES, _BYTES_PER_EVENT, BYTES_PER_HIT_EVENT = 700e6, 150, 400
_OFFSET_EVENTS = 15_000_000
_LEAST_DETECTIONS_PER_CRYSTAL = 20
# A width is refused if it is more uncertain than the first. The second is what the scatter estimate leaves in any.
_MOST_ERROR, _MODEL_ERROR = 0.15, 0.015


class TimingFit:
    """A large sample under the best timing so far, and the source as a part of it shows that."""

    def __init__(self, model: ForwardModel, activity: Image | None, fits_offsets: bool) -> None:
        more_events = fits_offsets * min((free_bytes() - WORKING_BYTES) / _BYTES_PER_EVENT, _OFFSET_EVENTS)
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
        events = int(min(events, max((free_bytes() - WORKING_BYTES) / BYTES_PER_HIT_EVENT, MANY_ROWS)))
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
        fitted = projected.sample.under(fits.kernels)
        classes = averaged_classes(fitted.classes, fitted.label, fitted.stretch)
        return fits, errors, residual_comparisons(projected, classes)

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
        if scale * (count := source.sample.counts[rows].sum()) >= LEAST_ROWS:
            count = source.trues[rows].sum()
        if scale * count < LEAST_ROWS:
            raise InputError(
                f"class {item.name or label} has only about {scale * count:,.0f} true events, too few to fit a kernel; "
                f"it needs {LEAST_ROWS:,} from a point source, and many more from a large object"
            )
    each = 2 * scale * source.trues.sum() / len(whole.detectors.positions_mm)
    if offsets and each < _LEAST_DETECTIONS_PER_CRYSTAL:
        raise InputError(
            f"a crystal has only about {each:.0f} true detections, too few to fit its offset; "
            f"it needs {_LEAST_DETECTIONS_PER_CRYSTAL} from a point source, and some hundreds from a large object"
        )
