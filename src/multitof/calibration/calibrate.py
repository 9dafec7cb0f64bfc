"""`calibrate`: each class's kernel and fraction, and the crystals' offsets, from an ordinary scan.

An image that is made without TOF says where on its line each event can have come from. The kernel is what turns that
into the measured TOF positions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from multitof.calibration.findings import Comparison
from multitof.calibration.kernel_fit import KernelFits, fit_kernels
from multitof.calibration.offset_rounds import centred, judge_offsets, with_better_offsets
from multitof.calibration.orientation import is_time_ordered
from multitof.calibration.plane_source import plane_source
from multitof.calibration.quick_images import ROUGH_EVENTS, ROUGH_EVENTS_PER_CLASS, QuickImages
from multitof.calibration.residuals import ProjectedEvents
from multitof.calibration.time_scale import residual_comparisons, time_scale
from multitof.calibration.timing_causes import scale_finding
from multitof.calibration.widths import true_widths, widened
from multitof.corrections.correct import response_of
from multitof.corrections.randoms import randoms_of, sample_with_randoms
from multitof.corrections.scatter.estimate import ScatterEstimate, estimate_scatter
from multitof.corrections.scatter.scales import scatter_per_mm
from multitof.errors import InputError, warn
from multitof.forward.build import forward_model
from multitof.forward.model import ForwardModel
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image, as_it_lay
from multitof.model.classes import TimingClass, crystal_offsets_ps, timed_labels
from multitof.model.kernels import MM_PER_PS, GaussianKernel, equivalent_fwhm_ps, is_timed
from multitof.model.sinograms import AnyScan, ScanT
from multitof.support.arrays import finite_array
from multitof.support.memory import Memory, free_bytes
from multitof.support.progress import progress_bar

_START = GaussianKernel(700)
_IMAGE_EVENTS, _OFFSET_EVENTS, _LINES = 2_500_000, 15_000_000, 1_000_000
_FIT_EVENTS_PER_CLASS = 200_000
_WORKING_BYTES, _BYTES_PER_EVENT = 700e6, 150
_VOXELS = 120_000
_OFFSET_ROUNDS = 5
# Fewer than an image needs: a kernel is fitted to all lines together, which averages the scatter's noise.
_HISTORIES = 2000
_LEAST_TRUES_PER_CLASS, _LEAST_DETECTIONS_PER_CRYSTAL = 1000, 20
# The greatest error of a CDF: by noise, as one standard deviation, and by the choice of the image.
_MAX_NOISE, _MAX_DRIFT = 0.02, 0.12
# The most that a Gaussian's CDF moves, for each share by which it widens.
_CDF_PER_WIDTH = 1 / math.sqrt(2 * math.pi * math.e)
# What the voxels and the scatter estimate leave in a width.
_MODEL_ERROR = 0.015


@dataclass(frozen=True, eq=False)
class Calibration:
    """`errors` are the relative standard errors of the kernels' widths. `residuals` hold the data against the fit.

    With offsets, `offset_error_ps` is their RMS error, and `unfitted` has the live crystals that had too few counts.
    """

    classes: tuple[TimingClass, ...]
    errors: list[float]
    residuals: list[Comparison]
    assumes_water: bool
    offset_error_ps: float
    unfitted: np.ndarray


def calibrate(
    scan: ScanT, offsets: bool = False, *, activity: Image | None = None, memory: Memory = None, progress: bool = False
) -> ScanT:
    """Fit each class's kernel and fraction, and return the scan with these as its `classes`.

    The kernels that the scan names play no part. Randoms and scatter are allowed for. If the data cannot decide the
    fit, it raises `InputError`.

    Args:
        scan: List mode or sinograms, of a point source or an extended object.
        offsets: Also fit a time offset for each crystal, in list mode. Without it, any that the scan has are kept.
        activity: The source's shape and place, if you know them. Between two panels, `offsets` otherwise takes an
            extended source to be a thin plane midway.
        memory: The most that the process may take, such as `"1.5GB"`. With less, `offsets` takes fewer events.
        progress: Show a progress bar.
    """
    classes = fit_calibration(scan, offsets, progress, activity, memory).classes
    return replace(scan, classes=classes, confusion=None)  # type: ignore[return-value]


def fit_calibration(
    scan: AnyScan, offsets: bool, progress: bool, activity: Image | None = None, memory: Memory = None
) -> Calibration:
    if not (model := forward_model(scan)).detectors.are_crystals and offsets:
        raise InputError("sinograms do not tell the crystals apart, so only their kernels can be fitted")
    if not timed_labels(scan.classes):
        raise InputError("no class has timing, so there is no kernel to fit")
    with model.within(memory, _WORKING_BYTES, "calibrate"):
        del model
        activity = activity and as_it_lay(activity, scan.grid.patient_position)
        more_events = (free_bytes() - _WORKING_BYTES) / _BYTES_PER_EVENT if offsets else 0
        return _fit(
            scan, offsets, progress, activity, int(np.clip(_IMAGE_EVENTS + more_events, _IMAGE_EVENTS, _OFFSET_EVENTS))
        )


def _fit(scan: AnyScan, offsets: bool, progress: bool, activity: Image | None, events: int) -> Calibration:
    kept_offsets = None if offsets else crystal_offsets_ps(scan.classes)
    unknown = [
        replace(
            item, kernel=_START if is_timed(item.kernel) else item.kernel, fraction=None, background_share=None,
            crystal_offsets_ps=kept_offsets,
        )
        for item in scan.classes
    ]  # fmt: skip
    with progress_bar("calibration", 4 + offsets * _OFFSET_ROUNDS, progress, "step") as bar:
        model = forward_model(replace(scan, classes=unknown, confusion=None))
        whole = sample_with_randoms(model.sample(events, _LINES), randoms_of(model.scan, quickly=True))
        dry = _first_look(whole, offsets, activity)
        rough = dry.in_water_if_better()
        is_ordered, fits = _rough_fits(rough, judges_scale=not offsets)
        bar.update()
        if rough is not dry and rough.sample.attenuation_per_mm is not None:
            whole = whole.attenuated(rough.sample.attenuation_per_mm)
        whole, few = (each.under(fits.kernels) for each in (whole, rough.sample))
        randoms = whole.background
        whole, scatter = _with_scatter(model, whole, QuickImages(few, dry.known), is_ordered)
        bar.update()
        quick = QuickImages(whole.thinned(_IMAGE_EVENTS), dry.known)
        smoother, image = quick.best_images(_VOXELS)
        bar.update()
        offset_error_ps, unfitted = 0.0, np.empty(0, int)
        if offsets:
            offsets_mm = np.zeros(len(whole.detectors.positions_mm))
            for _ in range(_OFFSET_ROUNDS):
                whole = whole if dry.sees_all_directions else centred(whole)
                whole, fit = with_better_offsets(whole, image, offsets_mm, is_ordered)
                # The scatter narrows with the kernels.
                whole, offsets_mm = _plus(replace(whole, background=randoms), scatter), fit.offsets_mm
                bar.update()
            offset_error_ps, unfitted = judge_offsets(whole, fit)
            quick = quick.with_sample(whole.thinned(_IMAGE_EVENTS))
            _require_scale(rough.with_sample(whole.thinned(ROUGH_EVENTS)), is_ordered)
            smoother, image = quick.best_images(_VOXELS)
            kept_offsets = tuple((offsets_mm / MM_PER_PS).round(1).tolist())
        projected = ProjectedEvents.of(quick.sample, quick.trues, image, _FIT_EVENTS_PER_CLASS)
        for label in filter(projected.is_cut_off, range(len(unknown))):
            raise InputError(
                f"the TOF window cuts off events of class {unknown[label].name or label}, whose kernel would seem too "
                "narrow; use a wider window, or a smaller source near the scanner's axis"
            )
        fits = fit_kernels(projected, is_ordered)
        width_errors = _width_errors(quick, (smoother, image), fits, is_ordered)
        if rough is dry and not dry.known:
            _correct_widths(quick, fits, width_errors, is_ordered)
        bar.update()
    trues = np.bincount(quick.sample.label, quick.trues, len(unknown)) if scatter is None else scatter.counts[0]
    classes = _fitted_classes(unknown, fits, trues, kept_offsets)
    if is_ordered:
        projected = ProjectedEvents.of(
            quick.sample.in_index_order(fits.mirror), quick.trues, image, _FIT_EVENTS_PER_CLASS
        )
    residuals = residual_comparisons(projected, quick.sample.under(fits.kernels).classes)
    return Calibration(classes, width_errors, residuals, rough is not dry, offset_error_ps, unfitted)


def _first_look(whole: Sample, offsets: bool, activity: Image | None) -> QuickImages:
    if activity is not None:
        activity = Image(finite_array("the activity", activity.values, non_negative=True), activity.grid).cropped()
    _check_counts(quick := QuickImages(whole.thinned(ROUGH_EVENTS), activity), whole, offsets)
    if quick.can_judge_timing:
        return quick
    if not offsets:
        raise InputError(
            "this scan cannot decide the kernels: its lines do not come from all directions, so only TOF can "
            "place an extended object; use a point or line source, or give the source's image as --activity"
        )
    warn(
        "the lines do not show the source's depth, so it is taken to be a thin plane midway between the detectors; "
        "for any other source, give its image as --activity"
    )
    return QuickImages(quick.sample, plane_source(quick.sample, quick.trues))


def _check_counts(quick: QuickImages, whole: Sample, offsets: bool) -> None:
    scale = whole.share / quick.sample.share
    for label in timed_labels(whole.classes):
        item, rows = whole.classes[label], quick.sample.rows_of(label)
        # The prompts are counted first, since an image cannot be made of too few.
        if scale * (count := quick.sample.counts[rows].sum()) >= _LEAST_TRUES_PER_CLASS:
            count = quick.trues[rows].sum()
        if scale * count < _LEAST_TRUES_PER_CLASS:
            raise InputError(
                f"class {item.name or label} has only about {scale * count:,.0f} true events, too few to fit a kernel; "
                f"it needs {_LEAST_TRUES_PER_CLASS:,} from a point source, and many more from a large object"
            )
    each = 2 * scale * quick.trues.sum() / len(whole.detectors.positions_mm)
    if offsets and each < _LEAST_DETECTIONS_PER_CRYSTAL:
        raise InputError(
            f"a crystal has only about {each:.0f} true detections, too few to fit its offset; "
            f"it needs {_LEAST_DETECTIONS_PER_CRYSTAL} from a point source, and some hundreds from a large object"
        )


def _rough_fits(quick: QuickImages, *, judges_scale: bool) -> tuple[bool, KernelFits]:
    """Whether the events are ordered by time, and kernels that are good enough for the scatter estimate."""
    projected = ProjectedEvents.of(quick.sample, quick.trues, quick.close_up, ROUGH_EVENTS_PER_CLASS)
    is_ordered = is_time_ordered(projected)
    if judges_scale:  # Large offsets pass for another unit, until they are taken off.
        _require_scale(quick, is_ordered)
    return is_ordered, fit_kernels(projected, is_ordered, roughly=True)


def _require_scale(quick: QuickImages, is_ordered: bool) -> None:
    sample = quick.sample.in_index_order(np.arange(len(quick.sample.classes))) if is_ordered else quick.sample
    if (scale := time_scale(ProjectedEvents.of(sample, quick.trues, quick.close_up, ROUGH_EVENTS_PER_CLASS))) != 1:
        raise InputError(f"no kernel can be fitted: {scale_finding(scale)}")


def _with_scatter(
    model: ForwardModel, whole: Sample, rough: QuickImages, is_ordered: bool
) -> tuple[Sample, ScatterEstimate | None]:
    """The sample with its scatter in its background, and the estimate if that took one."""
    few, has_it = rough.sample, model.scan.corrections is not None and model.scan.delayeds is None
    if few.attenuation_per_mm is None or not few.attenuation_per_mm.values.any() or has_it:
        return whole, None
    found = estimate_scatter(few, few.attenuation_per_mm, response_of(model, quietly=True), histories=_HISTORIES)

    # The kernels so far hold the scatter. Seen through them it is too wide, and would take the true ones' tails.
    quick = QuickImages(_plus(few, found), rough.known)
    projected = ProjectedEvents.of(quick.sample, quick.trues, quick.close_up, ROUGH_EVENTS_PER_CLASS)
    return _plus(whole.under(fit_kernels(projected, is_ordered, roughly=True).kernels), found), found


def _plus(sample: Sample, found: ScatterEstimate | None) -> Sample:
    """With the scatter, as its own kernels see that."""
    if found is None:
        return sample
    scatter = scatter_per_mm(sample, replace(found.scatter, classes=sample.classes))
    return replace(sample, background=sample.background + scatter)


def _width_errors(quick: QuickImages, images: tuple[Image, Image], fits: KernelFits, is_ordered: bool) -> list[float]:
    """A kernel must stand out from the noise, and be the same under two images that both fit the lines.

    Its error is the noise, half their difference, and that of the model.
    """
    projected = ProjectedEvents.of(quick.sample, quick.trues, images[0], ROUGH_EVENTS_PER_CLASS // 2)
    one, other = (
        fit_kernels(each, is_ordered, roughly=True).kernels for each in (projected, projected.against(images[1]))
    )
    errors = [0.0] * len(one)
    for label in timed_labels(quick.sample.classes):
        item = quick.sample.classes[label]
        places_mm = np.linspace(other[label].quantile_mm(0.01), other[label].quantile_mm(0.99), 99)
        drift = np.abs(one[label].cdf(places_mm) - other[label].cdf(places_mm)).max()
        is_unresolved = equivalent_fwhm_ps(fits.kernels[label]) * MM_PER_PS < 1.2 * min(images[1].grid.voxel_size)
        if fits.errors[label] > _MAX_NOISE or drift > _MAX_DRIFT or is_unresolved:
            raise InputError(
                f"this scan cannot decide the kernel of class {item.name or label}: its events are too few for an "
                "object with so little sharp detail; use a longer scan, or a point or line source"
            )
        errors[label] = math.hypot(fits.errors[label] / _CDF_PER_WIDTH, drift / 2 / _CDF_PER_WIDTH, _MODEL_ERROR)
    return errors


def _correct_widths(quick: QuickImages, fits: KernelFits, errors: list[float], is_ordered: bool) -> None:
    """In `fits` and `errors`."""
    sample = (quick.sample.in_index_order(fits.mirror) if is_ordered else quick.sample).under(fits.kernels)
    for label, (factor, error) in true_widths(quick.with_sample(sample), _VOXELS, fits.mirror).items():
        fits.kernels[label], errors[label] = widened(fits.kernels[label], factor), math.hypot(error, _MODEL_ERROR)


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
