"""Mistakes in the scanner's dimensions and efficiencies, as changes to a sample."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from multitof.calibration.causes import USUAL_FACTOR, USUAL_SHIFT, Cause
from multitof.calibration.findings import Finding
from multitof.calibration.misfit import MODULE, RING_DIFFERENCE, Misfit
from multitof.forward.sample import Sample, WeightedLines
from multitof.geometry.lines import Lines
from multitof.support.arrays import ratio

_ROUNDS = 3


def scanner_causes(misfit: Misfit) -> Iterator[Cause]:
    if misfit.sample.detectors.are_crystals:
        yield _dimensions(misfit.sample)
    yield _modules(misfit)
    yield _ring_differences(misfit)


def _dimensions(sample: Sample) -> Cause:
    """The modules move out from the axis, the rings apart, and the crystals apart within their modules."""
    detectors, sizes = sample.detectors, np.maximum(np.bincount(sample.detectors.module), 1)
    positions_mm = detectors.positions_mm - detectors.centre_mm
    middles_mm = np.array([np.bincount(detectors.module, mm) / sizes for mm in positions_mm.T]).T[detectors.module]

    def change(numbers: np.ndarray) -> Sample:
        radius, length, pitch = (1 + USUAL_SHIFT) ** numbers
        moved_mm = middles_mm * (radius, radius, length) + (positions_mm - middles_mm) * (pitch, pitch, length)
        moved_mm = (moved_mm + detectors.centre_mm).astype(np.float32)
        seen, possible = (replace(w, lines=Lines(moved_mm, moved_mm, w.pairs)) for w in (sample.seen, sample.possible))
        changed = replace(sample, detectors=replace(detectors, positions_mm=moved_mm), seen=seen, possible=possible)
        return changed if sample.attenuation_per_mm is None else changed.attenuated(sample.attenuation_per_mm)

    def finding(numbers: np.ndarray) -> Finding:
        radius, length, pitch = (1 + USUAL_SHIFT) ** numbers
        return Finding(
            "dimensions",
            f"the counts fit clearly better with the scanner's radius multiplied by about {radius:.2f}, its length by "
            f"{length:.2f} and its transaxial pitch by {pitch:.2f}",
            "the scanner's dimensions are wrong",
            "Check the radius, the pitch, the gaps and the crystals' depth in the scanner file. They are in mm",
        )

    starts: list[tuple[float, ...]] = [(0, 0, 0), (-1, 0, 0)]
    if detectors.spacing_mm * np.bincount(detectors.ring).max() < detectors.radius_mm:  # A ring is mostly gaps.
        starts.append((0, in_cm := np.log(10) / np.log1p(USUAL_SHIFT), in_cm))
    return Cause("the scanner's dimensions", change, finding, starts, 3)


def _scaled(misfit: Misfit, axis: str, factors: np.ndarray) -> Sample:
    """By a factor for each bin of a comparison."""
    sample, bins = misfit.sample, misfit.bins[axis]

    def scaled(old: WeightedLines, columns: np.ndarray) -> WeightedLines:
        return replace(old, factors=old.factors * factors[columns].prod(axis=1, dtype=np.float32))

    return replace(sample, seen=scaled(sample.seen, bins.seen), possible=scaled(sample.possible, bins.possible))


def _with_weak_bin(misfit: Misfit, axis: str) -> Sample:
    """That which has the most counts."""
    counts = misfit.comparisons[axis].measured
    return _scaled(misfit, axis, np.where(np.arange(len(counts)) == counts.argmax(), 1 / USUAL_FACTOR, 1))


def _normalised(misfit: Misfit, axis: str) -> tuple[Sample, np.ndarray]:
    """The sample with a factor for each bin of a comparison, and those factors."""
    current, factors = misfit, np.ones(len(misfit.comparisons[axis].places), np.float32)
    for rounds_left in reversed(range(_ROUNDS)):
        comparison = current.comparisons[axis]
        # A bin with few counts says little, so it stays near 1.
        noise = ratio(comparison.variance, comparison.expected + comparison.measured)
        factors *= ratio(comparison.measured + noise, comparison.expected + noise).clip(1e-3, 1e3).astype(np.float32)
        factors /= np.median(factors[comparison.measured >= np.median(comparison.measured)])
        changed = _scaled(misfit, axis, factors)
        current = misfit.under(changed) if rounds_left else current
    return changed, factors


def _modules(misfit: Misfit) -> Cause:
    fitted, detectors = cache(lambda: _normalised(misfit, MODULE)), misfit.sample.detectors

    def finding(_: np.ndarray) -> Finding:
        # The image makes up for a weak module by overrating its partners, so the weakest is named.
        residuals, factors = misfit.comparisons[MODULE].residuals, fitted()[1]
        worst, noun = int(residuals.argmin()), "module" if detectors.are_crystals else "sector"
        x, y, z = detectors.positions_mm[detectors.module == worst].mean(axis=0)
        others = np.count_nonzero(residuals < residuals[worst] / 2) - 1
        return Finding(
            "module",
            f"{noun} {worst}, at ({x:.0f}, {y:.0f}, {z:.0f}) mm, has {factors[worst]:.2f} of its expected counts"
            + (f", and {others} more {noun}s are low too" if others else ""),
            "a dead module, or modules that are partly dead or not normalised",
            "Run multitof normalise, or set the scanner's efficiencies or a sinogram's multiplicative factors",
        )

    mistaken = partial(_with_weak_bin, misfit, MODULE)
    return Cause("the modules' efficiencies", lambda _: fitted()[0], finding, mistaken=mistaken)


def _ring_differences(misfit: Misfit) -> Cause:
    fitted, comparison = cache(lambda: _normalised(misfit, RING_DIFFERENCE)), misfit.comparisons[RING_DIFFERENCE]

    def finding(_: np.ndarray) -> Finding:
        sample, worst = misfit.sample, int(np.abs(comparison.residuals).argmax())
        seen, possible = (np.ptp(sample.detectors.ring[each.pairs], axis=1) for each in (sample.seen, sample.possible))
        last, expected = int(seen.max()), sample.trues_on_lines(misfit.image)
        if (missing := expected[possible > last].sum() / expected.sum()) > 0.01:
            return Finding(
                "ring-difference",
                f"no counts have a ring difference above {last}, where {missing:.0%} are expected",
                "the acquisition had a maximum ring difference",
                f"Set max_ring_difference = {last} in the scanner file, or leave out a sinogram's empty segments",
            )
        return Finding(
            "ring-difference",
            f"lines with a ring difference of about {comparison.places[worst]} have "
            f"{comparison.ratio[worst]:.2f} of their expected counts",
            "the rings are numbered or spaced otherwise than the scanner says, or oblique lines are not normalised",
            "Check the scanner's rings, gaps and crystal depth, and the normalisation",
        )

    mistaken = partial(_with_weak_bin, misfit, RING_DIFFERENCE)
    return Cause("the oblique lines' efficiencies", lambda _: fitted()[0], finding, mistaken=mistaken)
