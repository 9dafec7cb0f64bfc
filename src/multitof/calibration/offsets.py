"""A time offset for each crystal."""

import numpy as np

from multitof.calibration.fitting import STRAY_SHARE
from multitof.errors import warn
from multitof.forward.sample import Sample
from multitof.geometry.channels import Channels
from multitof.geometry.grid import Image
from multitof.model.classes import timed_labels
from multitof.model.kernels import MM_PER_PS, is_timed, stretched
from multitof.model.own_kernels import sigmas_mm
from multitof.support.arrays import ratio, total

_CG_STEPS, _PROBES = 100, 6
_FIRST_SPREAD_MM = 200 * MM_PER_PS
# An error above this share of the offsets, and above this many ps, is worth a warning.
_OPEN_SHARE, _OPEN_PS = 0.1, 30.0


class OffsetFit:
    """One step of Fisher scoring, for a sample that the `last` step's offsets have been taken off already.

    Each offset is taken to be its module's plus its own, both spread about 0 as they are so far. That settles the
    combinations which the lines cannot tell apart, such as a delay that two opposite crystals share. It also gives a
    crystal without counts its module's offset.
    """

    def __init__(self, sample: Sample, image: Image, last: "OffsetFit | None") -> None:
        from scipy.sparse import coo_array

        offsets_mm = np.zeros(len(sample.detectors.positions_mm)) if last is None else last.offsets_mm
        scores, information = _scores(sample, image)
        (first, second), crystals, self._module = sample.seen.pairs.T, len(offsets_mm), sample.detectors.module
        slopes = np.subtract(*(np.bincount(end, scores * sample.counts, crystals) for end in (first, second)))
        self._shared = coo_array((information, (first, second)), (crystals, crystals)).tocsr()
        self._own = np.bincount(first, information, crystals) + np.bincount(second, information, crystals)
        sizes = np.maximum(np.bincount(self._module), 1)
        common_mm, is_seen = (np.bincount(self._module, offsets_mm) / sizes)[self._module], self._own > 0
        parts_mm = (offsets_mm - common_mm)[is_seen], common_mm[is_seen]
        own_mm, module_mm = (1.2 * part.std() + 1 if offsets_mm.any() else _FIRST_SPREAD_MM for part in parts_mm)
        self._prior, self._pooling = own_mm**-2, module_mm**2 / (own_mm**2 + sizes * module_mm**2)
        self._variances = own_mm**2, module_mm**2
        self._scanner, self._step_mm = sample.detectors.scanner, self._solved(slopes - self._held(offsets_mm))
        self.offsets_mm: np.ndarray = offsets_mm + self._step_mm

    def change_mm(self, pairs: np.ndarray) -> np.ndarray:
        """What this step takes off the TOF positions of events on these pairs."""
        return np.subtract(*self._step_mm.astype(np.float32)[pairs.T])

    def in_ps(self) -> tuple[float, ...]:
        return tuple((self.offsets_mm / MM_PER_PS).round(1).tolist())

    def _held(self, offsets_mm: np.ndarray) -> np.ndarray:
        """The prior's inverse covariance, times these."""
        return self._prior * (offsets_mm - (self._pooling * np.bincount(self._module, offsets_mm))[self._module])

    def _informed(self, offsets_mm: np.ndarray) -> np.ndarray:
        return self._own * offsets_mm - self._shared @ offsets_mm - self._shared.T @ offsets_mm

    def _solved(self, wanted: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import LinearOperator, cg

        curvature = LinearOperator(self._shared.shape, lambda mm: self._informed(mm) + self._held(mm), dtype=float)
        scaling = LinearOperator(self._shared.shape, lambda mm: mm / (self._own + self._prior), dtype=float)
        return cg(curvature, wanted, maxiter=_CG_STEPS, M=scaling)[0]

    @property
    def _is_unfitted(self) -> np.ndarray:
        """Marks the crystals whose counts say less about their offset than their module does."""
        return self._own < self._prior

    def _error_mm(self) -> float:
        """The RMS error of the other crystals' offsets, from made-up offsets and noise that go through the same fit."""
        rng, shared, squares = np.random.default_rng(0), self._shared.tocoo(), []
        for _ in range(_PROBES):
            own, module = (rng.normal(0, variance**0.5, len(self._own)) for variance in self._variances)
            noise = np.sqrt(shared.data) * rng.standard_normal(len(shared.data))
            slopes = np.subtract(*(np.bincount(end, noise, len(own)) for end in (shared.row, shared.col)))
            errors_mm = self._solved(slopes - self._held(own + module[self._module]))
            squares.append(np.var(errors_mm if self._is_unfitted.all() else errors_mm[~self._is_unfitted]))
        return float(np.sqrt(np.mean(squares)))

    def judged(self) -> tuple[float, np.ndarray]:
        """Their error in ps, and the live crystals that have none of their own."""
        assert self._scanner is not None
        error_ps = self._error_mm() / MM_PER_PS
        if len(unfitted := np.flatnonzero(self._is_unfitted & self._scanner.efficiencies.any(axis=1))):
            warn(
                f"too few counts fit the offset of {Channels(self._scanner).named(unfitted)}, so each takes its "
                "module's mean; use a source that all the crystals see"
            )
        if error_ps > max(_OPEN_SHARE * self.offsets_mm.std() / MM_PER_PS, _OPEN_PS):
            warn(
                f"this source leaves the offsets uncertain by {error_ps:.0f} ps: it has too few counts, or it "
                "ties each crystal to too few others; scan for longer, move it about, or use a wider one"
            )
        return error_ps, unfitted


def centred(sample: Sample) -> Sample:
    """Between two panels, a shift that all kernels share is the offset of one panel."""
    classes, timed = sample.classes, timed_labels(sample.classes)
    middles_mm, shares = np.array([(classes[k].kernel.quantile_mm(0.5), classes[k].fraction) for k in timed]).T
    shift_ps = -float(np.average(middles_mm, weights=shares)) / MM_PER_PS
    return sample.under([stretched(c.kernel, 1, shift_ps) if is_timed(c.kernel) else c.kernel for c in classes])


def _scores(sample: Sample, image: Image) -> tuple[np.ndarray, np.ndarray]:
    """For each event, the slope of its log-likelihood against its offset, and the information that it carries."""
    scores, information = np.zeros((2, len(sample.counts)), np.float32)
    reach_mm = 0.4 * np.maximum(sigmas_mm(sample.classes, sample.label, sample.stretch), max(image.grid.voxel_size))
    reach_mm[np.isinf(reach_mm)] = 0
    moved = [sample.projected(image, side * reach_mm) for side in (-1, 1)]
    for _, rows in sample.timed_parts():
        before, after = (each[rows] for each in moved)
        floor = ratio(sample.background[rows], sample.seen.factors[rows]) + STRAY_SHARE * before.mean(dtype=float)
        scores[rows] = ratio((before - after) / (2 * reach_mm[rows]), (before + after) / 2 + floor)
        # Randoms on lines that miss the source must not seem to tie their crystals together.
        trues = sample.counts[rows] * np.square(ratio(before + after, before + after + 2 * floor))
        information[rows] = trues * (total(sample.counts[rows] * np.square(scores[rows])) / (total(trues) or 1))
    return scores, information
