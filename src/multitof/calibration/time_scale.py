"""Hold the TOF positions against an image without TOF: their sign and unit, and their spread under a kernel."""

import math
from collections.abc import Sequence

import numpy as np

from multitof.calibration.findings import Comparison
from multitof.calibration.fitting import fit_gaussian, is_clearly_better, maximise
from multitof.calibration.residuals import ROUGH_BINS, ProjectedEvents
from multitof.calibration.timing_causes import is_another_unit
from multitof.model.classes import TimingClass, timed_labels
from multitof.model.kernels import MM_PER_PS, is_timed, middle_and_sigma_mm
from multitof.support.quantiles import weighted_quantiles
from multitof.support.sampling import FEW_ROWS, spread_rows


def time_scale(projected: ProjectedEvents) -> float:
    """The factor that the TOF positions need to follow the activity. It is 1 unless another fits clearly better.

    An object that looks the same from both ends of every line cannot show a reversed sign, and is not harmed by one.
    """
    tof_mm, centres_mm, trues = projected.sample.tof_mm, projected.centres_mm, projected.trues
    rows = spread_rows(len(trues), FEW_ROWS // 4)
    low, high = weighted_quantiles(tof_mm, trues, [0.01, 0.99])
    (_, slope), (_, spread) = np.cov(tof_mm.clip(low, high), centres_mm, aweights=trues + 1e-9)
    candidates = [-1.0]
    if slope and spread > (0.5 * projected.grid.voxel_size[2]) ** 2:
        candidates.append(spread / slope)
    if (own_spread_mm := np.ptp(weighted_quantiles(tof_mm, trues, [0.16, 0.84])) / 2) > 0:
        candidates.append(_expected_spread_mm(projected, rows) / own_spread_mm)
    if projected.is_any_cut_off:
        candidates = [-1.0]  # A window that cuts the positions off narrows them, as a wrong unit would.

    def score(scale: float) -> float:
        scaled = projected.retimed(scale)
        quartiles_mm = weighted_quantiles(scaled.misses_mm, trues, [0.25, 0.5, 0.75])
        data = scaled.residuals(rows, scaled.edges_mm(quartiles_mm[1]), None)
        # Classes of different widths are pooled here, so one Gaussian would not do.
        family, fit = fit_gaussian(data, quartiles_mm)
        fit = maximise(data, family, family.split(fit.parameters)[0])
        return fit.log_likelihood + data.counts.sum() * math.log(abs(scale))

    scores = {scale: score(scale) for scale in candidates if scale < 0 or is_another_unit(scale)}
    best = max(scores, key=scores.__getitem__)
    if not is_clearly_better(scores[best] - score(1.0), trues[rows].sum()):
        return 1.0
    return float(best) if is_another_unit(best) else -1.0


def _expected_spread_mm(projected: ProjectedEvents, rows: np.ndarray) -> float:
    """The standard deviation of the TOF positions that the image and the kernels give."""
    reach_mm = float(np.linalg.norm(np.multiply(projected.grid.shape, projected.grid.voxel_size))) / 2
    edges_mm = np.linspace(-reach_mm, reach_mm, ROUGH_BINS + 1)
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
    profiles = projected.along_lines(rows, projected.centres_mm[rows], edges_mm)[:, :-1]
    shares = (projected.trues[rows] / projected.integrals[rows]) @ profiles
    return shares / (shares.sum() or 1)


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
