"""The forward model of a sample, on a coarse grid."""

from functools import cache

import numpy as np

from multitof.errors import InputError
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image, ImageGrid
from multitof.likelihood.events import EventTerm, event_term
from multitof.projectors.lines import backproject_lines, project_lines
from multitof.projectors.numba_engine import NumbaEngine
from multitof.projectors.profile import TofProfile, profile_of, window_profile
from multitof.support.arrays import add_up, total

# Voxels that are all but unseen would turn single events into spikes.
_LEAST_SEEN = 0.02


def sampled_sensitivity(
    sample: Sample, grid: ImageGrid, window: TofProfile | None = None, centre_mm: float = 0.0
) -> Image:
    """Of all classes together. It is 0 where the scanner sees too little for an image."""
    bore = sample.detectors.bore(grid).astype(np.float32)
    image = backproject_lines(grid, sample.possible.lines, sample.possible.factors, window, centre_mm) * bore
    if not image.any():
        raise InputError("the scanner has no line that crosses its own bore")
    return Image(np.where(image > _LEAST_SEEN * np.quantile(image[image > 0], 0.5), image, 0), grid)


class SampleModel:
    """The sample under its classes' kernels and TOF windows. `sensitivity` is the sampled one, without a window."""

    def __init__(self, sample: Sample, sensitivity: Image) -> None:
        self._sample, self.sensitivity, self._parts, grid = sample, sensitivity, [], sensitivity.grid
        self._windows = [window_profile(item, sample.detectors.positions_mm) for item in sample.classes]
        for label, (item, (window, centre_mm)) in enumerate(zip(sample.classes, self._windows, strict=True)):
            if len(rows := sample.rows_of(label)):
                profile = profile_of(item.kernel, item.tof_bin_mm)
                engine = NumbaEngine.build(grid, sample.seen.lines.select(rows), sample.tof_mm[rows], profile)
                seen = sensitivity.values
                if window is not None:
                    seen = sampled_sensitivity(sample, grid, window, centre_mm).values * (seen > 0)
                self._parts.append((item, rows, engine, seen))

    def terms(self, background: np.ndarray) -> list[EventTerm]:
        """Under each event's `background` per mm."""
        counts, factors, terms = self._sample.counts, self._sample.seen.factors, []
        for item, rows, engine, seen in self._parts:
            additive = item.additive(background[rows], factors[rows])
            terms.append(event_term(engine, seen * np.float32(item.fraction), counts=counts[rows], additive=additive))
        return terms

    def trues(self, image: Image) -> np.ndarray:
        """The true counts per mm of TOF position that the image gives at each event."""
        values = np.zeros(len(self._sample.counts), np.float32)
        for item, rows, engine, _ in self._parts:
            values[rows[engine.order]] = engine.forward(image.values) / np.float32(item.recorded_mm)
        return values * self._sample.seen.factors

    def trues_in_all(self, image: Image) -> float:
        return sum(item.fraction * total(seen * image.values) for item, _, _, seen in self._parts)

    def trues_on_lines(self, image: Image) -> np.ndarray:
        """Those of all classes, on each of the sample's possible lines."""
        possible, classes = self._sample.possible, self._sample.classes
        within = cache(lambda window: project_lines(image, possible.lines, *window))
        return possible.factors * add_up(c.fraction * within(w) for c, w in zip(classes, self._windows, strict=True))
