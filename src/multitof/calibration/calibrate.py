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
from multitof.calibration.offsets import improved_offsets_mm
from multitof.calibration.orientation import is_time_ordered
from multitof.calibration.quick_images import QuickImages
from multitof.calibration.residuals import ProjectedEvents
from multitof.calibration.time_scale import residual_comparisons, time_scale
from multitof.calibration.timing_causes import scale_finding
from multitof.calibration.widths import true_widths, widened
from multitof.corrections.correct import response_of
from multitof.corrections.randoms import sample_with_randoms
from multitof.corrections.scatter.estimate import estimate_scatter
from multitof.corrections.scatter.scales import scatter_per_mm
from multitof.errors import InputError, warn
from multitof.forward.build import forward_model
from multitof.forward.model import ForwardModel
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image
from multitof.model.classes import TimingClass, crystal_offsets_ps, timed_labels
from multitof.model.kernels import MM_PER_PS, GaussianKernel, Kernel, equivalent_fwhm_ps, is_timed
from multitof.model.sinograms import AnyScan, ScanT
from multitof.support.progress import progress_bar

_START = GaussianKernel(700)
_IMAGE_EVENTS, _OFFSET_EVENTS, _ROUGH_EVENTS, _LINES = 2_500_000, 15_000_000, 600_000, 1_000_000
_FIT_EVENTS_PER_CLASS, _ROUGH_EVENTS_PER_CLASS = 200_000, 30_000
_VOXELS = 120_000
_OFFSET_ROUNDS, _FIRST_SPREAD_PS = 5, 200.0
_LEAST_TRUES_PER_CLASS, _LEAST_DETECTIONS_PER_CRYSTAL = 1000, 20
# The greatest error of a CDF: by noise, as one standard deviation, and by the choice of the image.
_MAX_NOISE, _MAX_DRIFT = 0.02, 0.12
# The most that a Gaussian's CDF moves, for each share by which it widens.
_CDF_PER_WIDTH = 1 / math.sqrt(2 * math.pi * math.e)
# What the voxels and the scatter estimate leave in a width.
_MODEL_ERROR = 0.015


@dataclass(frozen=True, eq=False)
class Calibration:
    """`errors` are the relative standard errors of the kernels' widths. `residuals` hold the data against the fit."""

    classes: tuple[TimingClass, ...]
    errors: list[float]
    residuals: list[Comparison]
    assumes_water: bool


def calibrate(scan: ScanT, offsets: bool = False, *, progress: bool = False) -> ScanT:
    """Fit each class's kernel and fraction, and return the scan with these as its `classes`.

    The kernels that the scan names play no part. Randoms and scatter are allowed for. If the data cannot decide the
    fit, it raises `InputError`.

    Args:
        scan: List mode or sinograms, of a point source or an extended object.
        offsets: Also fit a time offset for each crystal, in list mode. Without it, any that the scan has are kept.
        progress: Show a progress bar.
    """
    return replace(scan, classes=fit_calibration(scan, offsets, progress).classes, confusion=None)  # type: ignore[return-value]


def fit_calibration(scan: AnyScan, offsets: bool, progress: bool) -> Calibration:
    if not forward_model(scan).detectors.are_crystals and offsets:
        raise InputError("sinograms do not tell the crystals apart, so only their kernels can be fitted")
    if not timed_labels(scan.classes):
        raise InputError("no class has timing, so there is no kernel to fit")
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
        whole = sample_with_randoms(model.sample(_OFFSET_EVENTS if offsets else _IMAGE_EVENTS, _LINES), model.scan)
        dry = QuickImages(whole.thinned(_ROUGH_EVENTS))
        _check_counts(dry, whole, offsets)
        if not dry.can_judge_timing:
            raise InputError(
                "this scan cannot decide the kernels: its lines do not come from all directions, so only TOF can "
                "place an extended object; use a point or line source"
            )
        rough = dry.in_water_if_better()
        is_ordered, fits = _rough_fits(rough)
        bar.update()
        if rough is not dry and rough.sample.attenuation_per_mm is not None:
            whole = whole.attenuated(rough.sample.attenuation_per_mm)
        whole, few = (_under(each, fits.kernels) for each in (whole, rough.sample))
        whole, trues = _with_scatter(model, whole, few, is_ordered)
        bar.update()
        quick = QuickImages(whole.thinned(_IMAGE_EVENTS))
        smoother, image = quick.best_images(_VOXELS)
        bar.update()
        if offsets:
            offsets_mm = np.zeros(len(whole.detectors.positions_mm))
            for _ in range(_OFFSET_ROUNDS):
                whole, offsets_mm = _with_better_offsets(whole, image, offsets_mm, is_ordered)
                bar.update()
            quick = quick.with_sample(whole.thinned(_IMAGE_EVENTS))
            smoother, image = quick.best_images(_VOXELS)
            kept_offsets = tuple((offsets_mm / MM_PER_PS).round(1).tolist())
        projected = ProjectedEvents.of(quick.sample, quick.trues, image, _FIT_EVENTS_PER_CLASS)
        fits = fit_kernels(projected, is_ordered)
        for label in filter(projected.is_cut_off, range(len(unknown))):
            warn(f"the TOF window cuts off events of class {unknown[label].name or label}, so its fit is too narrow")
        width_errors = _width_errors(quick, (smoother, image), fits, is_ordered)
        if rough is dry and not projected.is_any_cut_off:
            _correct_widths(quick, fits, width_errors, is_ordered)
        bar.update()
    if trues is None:
        trues = np.bincount(quick.sample.label, quick.trues, len(unknown))
    classes = _fitted_classes(unknown, fits, trues, kept_offsets)
    if is_ordered:
        projected = ProjectedEvents.of(
            quick.sample.in_index_order(fits.mirror), quick.trues, image, _FIT_EVENTS_PER_CLASS
        )
    residuals = residual_comparisons(projected, _under(quick.sample, fits.kernels).classes)
    return Calibration(classes, width_errors, residuals, rough is not dry)


def _under(sample: Sample, kernels: Sequence[Kernel]) -> Sample:
    return replace(
        sample, classes=[replace(item, kernel=kernel) for item, kernel in zip(sample.classes, kernels, strict=True)]
    )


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


def _rough_fits(quick: QuickImages) -> tuple[bool, KernelFits]:
    """Whether the events are ordered by time, and kernels that are good enough for the scatter estimate."""
    projected = ProjectedEvents.of(quick.sample, quick.trues, quick.close_up, _ROUGH_EVENTS_PER_CLASS)
    is_ordered, judged = is_time_ordered(projected), projected
    if is_ordered:
        turned = quick.sample.in_index_order(np.arange(len(quick.sample.classes)))
        judged = ProjectedEvents.of(turned, quick.trues, quick.close_up, _ROUGH_EVENTS_PER_CLASS)
    if (scale := time_scale(judged)) != 1:
        raise InputError(f"no kernel can be fitted: {scale_finding(scale)}")
    return is_ordered, fit_kernels(projected, is_ordered, roughly=True)


def _with_scatter(
    model: ForwardModel, whole: Sample, few: Sample, is_ordered: bool
) -> tuple[Sample, np.ndarray | None]:
    """The sample with its scatter in its background, and each class's trues if that took an estimate."""
    has_it = model.scan.corrections is not None and model.scan.delayeds is None
    if few.attenuation_per_mm is None or not few.attenuation_per_mm.values.any() or has_it:
        return whole, None
    found, counts, _ = estimate_scatter(few, few.attenuation_per_mm, response_of(model, quietly=True))

    def with_it(sample: Sample) -> Sample:
        scatter = scatter_per_mm(sample, replace(found, classes=sample.classes))
        return replace(sample, background=sample.background + scatter)

    # The kernels so far hold the scatter. Seen through them it is too wide, and would take the true ones' tails.
    quick = QuickImages(with_it(few))
    projected = ProjectedEvents.of(quick.sample, quick.trues, quick.close_up, _ROUGH_EVENTS_PER_CLASS)
    return with_it(_under(whole, fit_kernels(projected, is_ordered, roughly=True).kernels)), counts[0]


def _with_better_offsets(
    sample: Sample, image: Image, offsets_mm: np.ndarray, is_ordered: bool
) -> tuple[Sample, np.ndarray]:
    """The sample under better offsets and the kernels that go with them, and those offsets."""
    spread_mm = 1.2 * offsets_mm.std() + 1 if offsets_mm.any() else _FIRST_SPREAD_PS * MM_PER_PS
    change_mm = improved_offsets_mm(sample, image, offsets_mm, spread_mm) - offsets_mm
    sample = replace(sample, tof_mm=sample.tof_mm - np.subtract(*change_mm.astype(np.float32)[sample.seen.pairs.T]))
    few = sample.thinned(_ROUGH_EVENTS)
    projected = ProjectedEvents.of(few, QuickImages(few).trues, image, _ROUGH_EVENTS_PER_CLASS)
    return _under(sample, fit_kernels(projected, is_ordered, roughly=True).kernels), offsets_mm + change_mm


def _width_errors(quick: QuickImages, images: tuple[Image, Image], fits: KernelFits, is_ordered: bool) -> list[float]:
    """A kernel must stand out from the noise, and be the same under two images that both fit the lines.

    Its error is the noise, half their difference, and that of the model.
    """
    projected = ProjectedEvents.of(quick.sample, quick.trues, images[0], _ROUGH_EVENTS_PER_CLASS // 2)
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
    sample = _under(quick.sample.in_index_order(fits.mirror) if is_ordered else quick.sample, fits.kernels)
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
