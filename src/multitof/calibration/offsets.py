"""A time offset for each crystal."""

import numpy as np

from multitof.forward.sample import Sample
from multitof.geometry.grid import Image
from multitof.model.classes import timed_labels
from multitof.model.kernels import middle_and_sigma_mm
from multitof.projectors.lines import project_lines
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import ratio

_STRAY_SHARE = 0.003
_CG_STEPS = 12


def improved_offsets_mm(sample: Sample, image: Image, offsets_mm: np.ndarray, spread_mm: float) -> np.ndarray:
    """One step of Fisher scoring, for a sample that `offsets_mm` have been taken off already.

    The offsets are taken to be spread about 0 by `spread_mm`. That settles the combinations which the lines cannot
    tell apart, such as a delay that two opposite crystals share.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    scores, information = _scores(sample, image)
    (first, second), crystals = sample.seen.pairs.T.astype(np.intp), len(offsets_mm)

    def gathered(values: np.ndarray) -> np.ndarray:
        return np.bincount(first, values, crystals) - np.bincount(second, values, crystals)

    def curvature(step: np.ndarray) -> np.ndarray:
        return gathered(information * (step[first] - step[second])) + step / spread_mm**2

    diagonal = np.bincount(first, information, crystals) + np.bincount(second, information, crystals) + spread_mm**-2
    operator, scaling = (
        LinearOperator((crystals,) * 2, each, dtype=float) for each in (curvature, lambda v: v / diagonal)
    )
    step = cg(operator, gathered(scores * sample.counts) - offsets_mm / spread_mm**2, maxiter=_CG_STEPS, M=scaling)[0]
    return offsets_mm + step


def _scores(sample: Sample, image: Image) -> tuple[np.ndarray, np.ndarray]:
    """For each event, the slope of its log-likelihood against its offset, and the information that it carries."""
    scores, information = np.zeros((2, len(sample.counts)), np.float32)
    for label in timed_labels(sample.classes):
        item = sample.classes[label]
        rows, sigma_mm = sample.rows_of(label), middle_and_sigma_mm(item.kernel)[1]
        lines, reach_mm = sample.seen.lines.select(rows), 0.4 * max(sigma_mm, *image.grid.voxel_size)
        profile, places_mm = TofProfile(item.kernel, item.tof_bin_mm), sample.tof_mm[rows]
        before, after = (
            project_lines(image, lines, profile, places_mm + np.float32(shift_mm)) / item.recorded_mm
            for shift_mm in (-reach_mm, reach_mm)
        )
        floor = ratio(sample.background[rows], sample.seen.factors[rows]) + _STRAY_SHARE * before.mean(dtype=float)
        scores[rows] = ratio((before - after) / (2 * reach_mm), (before + after) / 2 + floor)
        crosses = rows[before + after > 0]
        information[crosses] = (
            sample.counts[crosses] * np.square(scores[crosses]).mean(dtype=float) if len(crosses) else 0
        )
    return scores, information
