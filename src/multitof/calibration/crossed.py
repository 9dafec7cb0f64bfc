"""Events held against images in such a way that the images' errors cancel from a fit of the timing.

Against an image, a kernel seems narrow if that is blurred, and wide if it is noisy. So the events are halved, and each
half has two images: a smooth one from the other half, and a sharp one from its own lines, without TOF. The events are
scored under the smooth image. What its errors add to their scores is a sum over all lines and TOF positions, of the
score times the sharp image's counts less the smooth one's. Probes take that sum. It is linear in the sharp image, whose
noise therefore cancels.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from multitof.calibration.residuals import ProjectedEvents
from multitof.calibration.source import Source
from multitof.forward.sample import Sample
from multitof.likelihood.term import thin
from multitof.model.classes import timed_labels
from multitof.projectors.lines import project_lines
from multitof.support.arrays import ratio
from multitof.support.quantiles import weighted_median
from multitof.support.sampling import MANY_ROWS


@dataclass(frozen=True, eq=False)
class Crossed:
    """
    Attributes:
        events, probes: Under the smooth images.
        sharp_probes: The same probes under the sharp images.
        probe_counts: The trues that each probe stands for, at a density of 1 per mm.
        blur_mm: The σ by which the crystals and the voxels blur the sharp images. The events have been given as much.
    """

    events: ProjectedEvents
    probes: ProjectedEvents
    sharp_probes: ProjectedEvents
    probe_counts: np.ndarray
    blur_mm: float

    @classmethod
    def of(cls, source: Source, events_per_class: int) -> "Crossed":
        rng = np.random.default_rng(0)
        sample, trues, half = _halved(source, rng)
        smooth, sharp = source.images_of_halves(sample, trues, half)
        # A voxel's own width adds 1/12 of its square, and interpolating between voxels 1/6.
        variance = sample.detectors.spacing_mm**2 / 12 + max(sharp[0].grid.voxel_size) ** 2 / 4
        blur_mm = 0.0 if source.known else math.sqrt(variance)
        blurred = replace(sample, tof_mm=sample.tof_mm + rng.normal(0, blur_mm, len(half)).astype(np.float32))
        events = ProjectedEvents.of(blurred, trues, smooth, events_per_class, half)

        is_crossing = project_lines(source.close_up, sample.possible.lines) > events.integrals.min()
        made_up = replace(events.sample, possible=sample.possible[np.flatnonzero(is_crossing)]).probes(MANY_ROWS)
        # The background enters the sum only through the score, so a class's usual level will do.
        levels, taken = np.zeros((2, len(sample.classes)), np.float32)
        for label in timed_labels(sample.classes):
            rows = sample.rows_of(label)
            per_efficiency = ratio(sample.background[rows], sample.seen.efficiency[rows])
            levels[label] = weighted_median(per_efficiency, trues[rows])
            taken[label] = min(1, events_per_class / (len(rows) or 1))
        made_up = replace(made_up, background=levels[made_up.label] * made_up.seen.efficiency)
        probes = ProjectedEvents.of(made_up, made_up.counts, smooth, MANY_ROWS, rng.integers(2, size=MANY_ROWS))
        counts = probes.sample.seen.factors * probes.integrals * taken[probes.sample.label]
        return cls(events, probes, replace(probes, images=sharp), counts, blur_mm)


def _halved(source: Source, rng: np.random.Generator) -> tuple[Sample, np.ndarray, np.ndarray]:
    """The sample with each count in a half of its own, so that the two are independent. Also its trues and halves."""
    whole, first = source.sample, thin(source.sample.counts, 0.5, rng)
    counts = np.column_stack([first, whole.counts - first])
    rows, half = np.nonzero(counts)
    sample = replace(whole.select(rows), counts=counts[rows, half], possible=whole.possible, share=whole.share)
    return sample, source.trues[rows] * sample.counts / whole.counts[rows], half
