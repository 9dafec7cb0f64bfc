"""Compare each class's TOF positions with those that its kernel and an image without TOF predict."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multitof.calibration.findings import Comparison, Finding
from multitof.calibration.fitting import fit_gaussian, log_likelihood, maximise
from multitof.calibration.residuals import ProjectedEvents, along_lines, weighted_quantiles
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.model.classes import TimingClass, timed_labels
from multitof.model.kernels import MM_PER_PS, equivalent_fwhm_ps, is_timed, middle_and_sigma_mm

_BINS = 44
_LEAST_EVENTS = 300
_CLEAR_NATS = 25.0
# What matters: a width that is off by this factor, and a shift of this share of σ or this many ps.
_WIDTH_FACTOR, _SHIFT_PER_SIGMA, _LEAST_SHIFT_PS = 1.25, 0.25, 25.0
_SCALE_FACTOR, _SCALE_NATS_PER_EVENT, _SCALE_EVENTS = 1.2, 0.01, 8000
_PS_PER_SIGMA_MM = FWHM_PER_SIGMA / MM_PER_PS
_CALIBRATE = "multitof calibrate fits the kernels from the scan"


def time_scale(projected: ProjectedEvents) -> float:
    """The factor that the TOF positions need to follow the activity. It is 1 unless another fits clearly better.

    An object that looks the same from both ends of every line cannot show a reversed sign, and is not harmed by one.
    """
    tof_mm, centres_mm, trues = projected.sample.tof_mm, projected.centres_mm, projected.trues
    rows = np.arange(len(trues))[:: 1 + len(trues) // _SCALE_EVENTS]
    low, high = weighted_quantiles(tof_mm, trues, [0.01, 0.99])
    (_, slope), (_, spread) = np.cov(tof_mm.clip(low, high), centres_mm, aweights=trues + 1e-9)
    candidates = [-1.0]
    if slope and spread > (0.5 * projected.image.grid.voxel_size[2]) ** 2:
        candidates.append(spread / slope)
    if (own_spread_mm := np.ptp(weighted_quantiles(tof_mm, trues, [0.16, 0.84])) / 2) > 0:
        candidates.append(_expected_spread_mm(projected, rows) / own_spread_mm)
    if projected.is_any_cut_off:
        candidates = [-1.0]  # A window that cuts the positions off narrows them, as a wrong unit would.

    def score(scale: float) -> float:
        scaled = projected.retimed(scale)
        quartiles_mm = weighted_quantiles(scaled.misses_mm, trues, [0.25, 0.5, 0.75])
        data = scaled.residuals(rows, scaled.edges_mm(quartiles_mm[1], _BINS), None)
        # Classes of different widths are pooled here, so one Gaussian would not do.
        family, fit = fit_gaussian(data, quartiles_mm)
        return maximise(data, family, family.split(fit.parameters)[0]).log_likelihood + data.counts.sum() * math.log(
            abs(scale)
        )

    scores = {
        scale: score(scale) for scale in candidates if scale < 0 or abs(math.log(scale)) > math.log(_SCALE_FACTOR)
    }
    best, needed = (
        max(scores, key=scores.__getitem__),
        score(1.0) + _CLEAR_NATS + _SCALE_NATS_PER_EVENT * trues[rows].sum(),
    )
    if scores[best] < needed:
        return 1.0
    return -1.0 if best < 0 and abs(math.log(-best)) < math.log(_SCALE_FACTOR) else float(best)


def _expected_spread_mm(projected: ProjectedEvents, rows: np.ndarray) -> float:
    """The standard deviation of the TOF positions that the image and the kernels give."""
    reach_mm = float(np.linalg.norm(np.multiply(projected.image.grid.shape, projected.image.grid.voxel_size))) / 2
    edges_mm = np.linspace(-reach_mm, reach_mm, _BINS + 1)
    shares = _profile_shares(projected, rows, edges_mm)
    kernels = sum(
        item.fraction * middle_and_sigma_mm(item.kernel)[1] ** 2
        for item in projected.sample.classes
        if is_timed(item.kernel)
    )
    centres = np.cov(projected.centres_mm, aweights=projected.trues + 1e-9)
    return math.sqrt(shares @ np.square((edges_mm[1:] + edges_mm[:-1]) / 2) + centres + kernels)


def _profile_shares(projected: ProjectedEvents, rows: np.ndarray, edges_mm: np.ndarray) -> np.ndarray:
    """The share of the decays in each of some even bins, measured from the centre of their line's activity."""
    lines = projected.sample.seen.lines.select(rows)
    profiles = along_lines(projected.image, lines, projected.centres_mm[rows], edges_mm)[:, :-1]
    shares = (projected.trues[rows] / projected.integrals[rows]) @ profiles
    return shares / (shares.sum() or 1)


def scale_finding(scale: float) -> Finding:
    if scale == -1:
        return Finding(
            "tof-sign",
            "the events fit clearly better with the TOF sign reversed",
            "the time difference has the wrong sign; a positive one must mean nearer to the second detector",
            "Convert with the other --time-sign, or reverse the order of a sinogram's TOF bins",
        )
    return Finding(
        "tof-unit",
        f"the events fit clearly better with their times multiplied by about {scale:.3g}",
        "the times are in another unit, such as TDC ticks taken for ps"
        + (", and their sign is reversed" if scale < 0 else ""),
        "Give the tick's length as --time-unit, such as 13ps, or check a sinogram's TOF bin size",
    )


@dataclass(frozen=True)
class ClassTiming:
    """A class's kernel, moved and stretched to fit. `gain` is the log-likelihood that this wins."""

    label: int
    middle_mm: float
    sigma_mm: float
    gain: float


def fit_timing(projected: ProjectedEvents) -> list[ClassTiming]:
    """For the classes that have enough events, and whose TOF window keeps nearly all of them."""
    fits = []
    for label, item in enumerate(projected.sample.classes):
        if projected.trues[projected.sample.label == label].sum() < _LEAST_EVENTS or projected.is_cut_off(label):
            continue
        quartiles_mm = projected.quartiles_mm[label]
        data = projected.of_class(label, edges_mm := projected.edges_mm(quartiles_mm[1], _BINS))
        family, gaussian = fit_gaussian(data, quartiles_mm)
        middle_mm, sigma_mm = middle_and_sigma_mm(item.kernel)

        def shape(values: np.ndarray, item: TimingClass = item, family=family, own=(middle_mm, sigma_mm)) -> np.ndarray:  # type: ignore[no-untyped-def]
            _, moved_mm, stretched_mm = family.parts(values)
            return item.kernel.cdf(own[0] + (family.edges_mm - moved_mm) * own[1] / stretched_mm)

        fit = maximise(data, shape, gaussian.parameters)
        named = max(
            log_likelihood(data, np.append(np.diff(item.kernel.cdf(edges_mm)) * (1 - stray), stray))[0]
            for stray in (1e-4, 3e-3, 3e-2)
        )
        _, (moved_mm,), (stretched_mm,) = family.parts(fit.parameters)
        fits.append(ClassTiming(label, moved_mm, stretched_mm, fit.log_likelihood - named))
    return fits


def _misfits(fit: ClassTiming, timing: TimingClass, blur_mm: float) -> tuple[bool, bool]:
    """Whether the kernel's place is off, and whether its width is."""
    middle_mm, sigma_mm = middle_and_sigma_mm(timing.kernel)
    narrow, wide = sorted((sigma_mm, fit.sigma_mm))
    is_shifted = abs(fit.middle_mm - middle_mm) > max(_SHIFT_PER_SIGMA * fit.sigma_mm, _LEAST_SHIFT_PS * MM_PER_PS)
    return is_shifted, wide**2 > (_WIDTH_FACTOR * narrow) ** 2 + blur_mm**2


def kernel_findings(fits: Sequence[ClassTiming], classes: Sequence[TimingClass], blur_mm: float) -> Iterator[Finding]:
    """The image's blur and noise can change a kernel's variance by the square of `blur_mm`."""
    misfits = {fit: _misfits(fit, classes[fit.label], blur_mm) for fit in fits if fit.gain > _CLEAR_NATS}
    wrong = [fit for fit, (is_shifted, is_stretched) in misfits.items() if is_shifted or is_stretched]

    def name(fit: ClassTiming) -> str:
        return f"class {classes[fit.label].name or fit.label}"

    for one, other in itertools.combinations(wrong, 2):
        if not any(_misfits(one, classes[other.label], blur_mm) + _misfits(other, classes[one.label], blur_mm)):
            yield Finding(
                "classes-swapped",
                f"the events of {name(one)} fit the kernel of {name(other)}, and the other way round",
                "the classes are swapped: the kernels are not listed in the order of the labels",
                "List them in that order, fastest first, or check --fast-when",
            )
            return
    if shifted := [fit for fit in wrong if misfits[fit][0]]:
        shifts_ps = [(fit.middle_mm - classes[fit.label].kernel.quantile_mm(0.5)) / MM_PER_PS for fit in shifted]
        yield Finding(
            "tof-offset",
            "the time differences are off by "
            + ", ".join(f"{ps:+.0f} ps in {name(fit)}" for ps, fit in zip(shifts_ps, shifted, strict=True)),
            "a timing offset that the kernels lack",
            f"Take it off the times, or give the kernels that shift; {_CALIBRATE}",
        )
    if stretched := [fit for fit in wrong if misfits[fit][1]]:
        widths = (
            f"{name(fit)} has a FWHM of about {fit.sigma_mm * _PS_PER_SIGMA_MM:.0f} ps, "
            f"and its kernel {equivalent_fwhm_ps(classes[fit.label].kernel):.3g} ps"
            for fit in stretched
        )
        yield Finding(
            "ctr",
            "; ".join(widths),
            "a wrong CTR (timing resolution), mislabelled events, or offsets between the crystals",
            f"Widths are FWHM in ps; {_CALIBRATE}, and with --offsets the crystals' offsets too",
        )


def residual_comparisons(projected: ProjectedEvents, classes: Sequence[TimingClass]) -> list[Comparison]:
    """For each class, how far its TOF positions lie from the centre of their lines' activity."""
    comparisons = []
    for label, item in ((k, classes[k]) for k in timed_labels(classes)):
        rows, (low, middle, high) = projected.sample.rows_of(label), projected.quartiles_mm[label]
        reach_mm = abs(middle) + 3.5 * max(high - low, middle_and_sigma_mm(item.kernel)[1], 1.0)
        edges_mm = np.linspace(-reach_mm, reach_mm, 81)
        centres_mm = (edges_mm[1:] + edges_mm[:-1]) / 2
        measured = np.histogram(projected.misses_mm[rows], edges_mm, weights=projected.trues[rows])[0]
        within_mm = np.linspace(-0.4, 0.4, 5) * (item.tof_bin_mm or edges_mm[1] - edges_mm[0])
        blur = np.diff(item.kernel.cdf(edges_mm[:, None, None] - centres_mm[:, None] + within_mm).mean(axis=2), axis=0)
        expected = blur @ _profile_shares(projected, rows, edges_mm) * projected.trues[rows].sum()
        comparisons.append(
            Comparison(f"class {item.name or label}: TOF residual (ps)", centres_mm / MM_PER_PS, measured, expected)
        )
    return comparisons
