"""Compare the counts by module, ring difference and radial distance with those that a quick image expects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multitof.calibration.findings import Comparison, Finding
from multitof.calibration.quick_images import QuickImages
from multitof.forward.model import ForwardModel
from multitof.forward.sample import Sample, WeightedLines
from multitof.projectors.lines import project_lines

_MODULE_FACTOR, _RING_FACTOR, _RADIAL_FACTOR = 1.5, 1.3, 1.15
# The share of the counts that a misfit must concern.
_MATTERS = 0.02
_RADIAL_BINS = 12
_SILENT_BESIDE_COUNTS = 14.0


@dataclass(frozen=True, eq=False)
class Counts:
    """The sample's true counts, beside those that the image with TOF or the one without gives."""

    quick: QuickImages
    is_timed: bool = False

    @cached_property
    def _expected(self) -> np.ndarray:
        quick, possible = self.quick, self.quick.sample.possible
        if self.is_timed:
            return quick.timed_model.trues_on_lines(quick.timed_image)
        return project_lines(quick.image, possible.lines) * possible.factors

    def _by(self, axis: str, places: np.ndarray, bins_of: Callable[[WeightedLines], np.ndarray]) -> Comparison:
        """`bins_of` gives each line one column for each bin that it counts in."""
        sample, trues = self.quick.sample, self.quick.trues
        seen, possible = bins_of(sample.seen), bins_of(sample.possible)

        def sums(bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.sum([np.bincount(column, weights, len(places)) for column in bins.T], axis=0)

        expected = sums(possible, self._expected)
        expected *= seen.shape[1] * trues.sum(dtype=float) / (expected.sum() or 1)
        # A bin of a sinogram holds many counts, and was sampled as a whole.
        squares = trues if sample.share == 1 else trues * trues
        variance = np.maximum(sums(seen, squares), expected * squares.sum() / trues.sum()) + sums(
            possible, self._expected**2
        )
        return Comparison(axis, places, sums(seen, trues), expected, variance)

    @cached_property
    def by_module(self) -> Comparison:
        module = self.quick.sample.detectors.module
        return self._by("module", np.arange(module.max() + 1), lambda lines: module[lines.pairs])

    @cached_property
    def by_ring_difference(self) -> Comparison:
        ring = self.quick.sample.detectors.ring
        return self._by("ring difference", np.arange(ring.max() + 1), lambda lines: np.abs(np.diff(ring[lines.pairs])))

    @cached_property
    def by_radial_distance(self) -> Comparison:
        detectors = self.quick.sample.detectors
        width_mm = detectors.radius_mm / _RADIAL_BINS

        def bins_of(weighted: WeightedLines) -> np.ndarray:
            start, end = (points[:, :2] - detectors.centre_mm[:2] for points in weighted.lines.end_points())
            distance_mm = np.abs(start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]) / np.maximum(
                np.hypot(*(end - start).T), 1e-6
            )
            return np.minimum(distance_mm / width_mm, _RADIAL_BINS - 1).astype(int)[:, None]

        return self._by("radial distance (mm)", (np.arange(_RADIAL_BINS) + 0.5) * width_mm, bins_of)


def module_findings(counts: Counts) -> Iterator[Finding]:
    comparison, sample = counts.by_module, counts.quick.sample
    is_off = comparison.is_off(_MODULE_FACTOR)
    if not is_off.any():
        return
    # The image makes up for a weak module by overrating its partners, so the weak ones are named first.
    weak = np.flatnonzero(is_off & (comparison.ratio < 1))
    named = weak if len(weak) else np.flatnonzero(is_off)
    worst = named[np.argmax(np.abs(np.log(comparison.ratio[named] + 1e-3)))]
    share = comparison.ratio[worst]
    x, y, z = sample.detectors.positions_mm[sample.detectors.module == worst].mean(axis=0)
    noun = "module" if sample.detectors.are_crystals else "sector"
    others = f", and {len(named) - 1} more {noun}s are off too" if named[1:].size else ""
    cause = "a dead module" if share < 0.15 else "a module that is partly dead, or not normalised"
    if len(named) > len(comparison.places) / 4:
        cause = "dead modules, or crystals that are numbered or placed otherwise than the scanner says"
    yield Finding(
        "module",
        f"{noun} {worst}, at ({x:.0f}, {y:.0f}, {z:.0f}) mm, has {share:.2f} of its expected counts{others}",
        cause,
        "Set efficiencies in the scanner file, or a sinogram's multiplicative factors, to 0 where nothing is counted",
    )


def ring_findings(counts: Counts) -> Iterator[Finding]:
    comparison = counts.by_ring_difference
    last = int(np.flatnonzero(comparison.measured > 0.02 * comparison.expected).max(initial=0))
    missing, everything = comparison.expected[last + 1 :].sum(), comparison.expected.sum()
    if missing > _MATTERS * everything and missing > 6 * np.sqrt(comparison.variance[last + 1 :].sum()):
        yield Finding(
            "ring-difference",
            f"no counts have a ring difference above {last}, where {missing / everything:.0%} are expected",
            "the acquisition had a maximum ring difference",
            f"Set max_ring_difference = {last} in the scanner file, or leave out a sinogram's empty segments",
        )
    elif (worst := _worst_bin(comparison, _RING_FACTOR)) is not None:
        yield Finding(
            "ring-difference",
            f"lines with a ring difference of {worst} have {comparison.ratio[worst]:.2f} of their expected counts",
            "the rings are numbered or spaced otherwise than the scanner says, or oblique lines are not normalised",
            "Check the scanner's rings, gaps and crystal depth, and the normalisation",
        )


def _worst_bin(comparison: Comparison, factor: float) -> int | None:
    """Of the bins that are off by `factor`, if together they matter."""
    misfits = np.abs(comparison.measured - comparison.expected) * comparison.is_off(factor)
    return int(np.argmax(misfits)) if misfits.sum() > _MATTERS * comparison.expected.sum() else None


def radial_findings(counts: Counts) -> Iterator[Finding]:
    """It needs the image with TOF: one without can follow any radial profile."""
    comparison = counts.by_radial_distance
    if (worst := _worst_bin(comparison, _RADIAL_FACTOR)) is not None:
        yield Finding(
            "radial",
            f"lines {comparison.places[worst]:.0f} mm from the axis have {comparison.ratio[worst]:.2f} of their "
            "expected counts",
            "the attenuation, the normalisation or the scatter is wrong",
            "Check the attenuation map's values and place, the crystals' depth, and the corrections",
        )


def crystal_findings(model: ForwardModel, sample: Sample) -> Iterator[Finding]:
    """These need all the events, but no image."""
    if (lost := sample.lost_share) > _MATTERS:
        yield Finding(
            "pairs",
            f"{lost:.0%} of the events lie on crystals or pairs that the scanner does not have in coincidence",
            "the scanner file is not that of these data, or the crystals are numbered in another order",
            "Check the crystal indices, min_side_separation, max_ring_difference and the efficiencies",
        )
    if (counted := model.crystal_hits()) is None:
        return
    scanner, hits = counted
    efficiency = scanner.efficiencies.sum(axis=1)
    if not len(silent := np.flatnonzero((hits == 0) & (efficiency > 0))):
        return
    neighbours = scanner.neighbours(silent, 3)
    expected = np.median(hits[neighbours] / np.maximum(efficiency[neighbours], 1e-9), axis=1) * efficiency[silent]
    dead = silent[expected > _SILENT_BESIDE_COUNTS + np.log(len(silent)) * (silent > 0)]
    if len(dead) > _MATTERS * scanner.crystals:
        seen = f"{len(dead):,} crystals have no counts although their neighbours do, such as {dead[:3].tolist()}"
        yield Finding("crystals", seen, "dead crystals", "Set their efficiencies to 0 in the scanner file")
    elif dead.tolist() == [0]:
        yield Finding(
            "first-crystal",
            f"crystal 0 has no counts, and its neighbours have about {expected[0]:.0f}",
            "the crystal indices are counted from 1, and not from 0",
            "Convert the table with --first-crystal 1. If the crystal is dead, set its efficiency to 0",
        )
