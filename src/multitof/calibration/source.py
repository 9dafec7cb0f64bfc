"""The source as a scan shows it without its timing, which is what the timing can then be held against."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from multitof.algorithms.held_out import REFERENCE_UPDATES
from multitof.algorithms.outline import smoothed
from multitof.calibration.fitting import fit_gaussian, is_clearly_better
from multitof.calibration.residuals import ProjectedEvents
from multitof.corrections.pilot import UPDATES, Pilot, body_voxels, grown
from multitof.errors import InputError
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.support.arrays import total
from multitof.support.sampling import FEW_ROWS, spread_rows

_MOST_VOXELS, _FINEST_VOXEL_PER_CRYSTAL = 120_000, 0.4
# Voxels with fewer counts make an image noisy, and the kernels seem wide.
_COUNTS_PER_VOXEL = 15
# The share of the counts that a close-up may leave out, at each side.
LEFT_OUTSIDE = 0.003
# With fewer, the noise of the two images decides between water and none.
_LEAST_TRUES_FOR_WATER = 15_000
_DIRECTIONS, _LEAST_PER_DIRECTION, _COMPACT = 12, 0.1, 0.04


@dataclass(frozen=True, eq=False)
class Source:
    """
    Attributes:
        pilot: Only the `trues` take from it what depends on the kernels, and little.
        known: The source's shape, if the user gave it. It takes the place of the close-ups.
    """

    pilot: Pilot
    known: Image | None = None

    @property
    def sample(self) -> Sample:
        return self.pilot.sample

    @property
    def trues(self) -> np.ndarray:
        return self.pilot.trues

    def with_sample(self, sample: Sample) -> "Source":
        """Under other kernels, times or backgrounds, or with more of the scan's events."""
        whole = self.pilot.sensitivity
        sensitivity = Image(whole.values * (sample.share / self.sample.share), whole.grid)
        return replace(self, pilot=Pilot(sample, sensitivity))

    @cached_property
    def _untimed(self) -> Pilot:
        if not self.trues.any():
            raise InputError("no true coincidence crosses the scanner's bore")
        return Pilot(self.sample.without_timing(self.trues), self.pilot.sensitivity)

    @cached_property
    def sees_all_directions(self) -> bool:
        """Two panels do not, and their images without TOF are smeared from one towards the other."""
        start, end = self.sample.seen.lines.select(spread_rows(len(self.sample.counts), FEW_ROWS)).end_points()
        x, y = (end - start)[:, :2].T
        counts = np.histogram(np.arctan2(y, x) % np.pi, _DIRECTIONS, (0, np.pi))[0]
        return bool(counts.min() > _LEAST_PER_DIRECTION * counts.mean())

    @property
    def can_judge_timing(self) -> bool:
        """Point and line sources show where they are from any few directions."""
        if self.known is not None or self.sees_all_directions:
            return True
        seen = (self.pilot.sensitivity.values > 0).any(axis=0)
        return bool(self._untimed.bright.any(axis=0).sum() < _COMPACT * seen.sum())

    @property
    def _best_placed(self) -> Pilot:
        return self._untimed if self.sees_all_directions else self.pilot

    @cached_property
    def close_up(self) -> Image:
        """Without TOF, on fine voxels around the activity."""
        if self.known is None:
            return Pilot(self._untimed.sample, self._close_up_sensitivity(_COUNTS_PER_VOXEL)).image
        if not (in_all := total(self._untimed.sample.trues_on_lines(self.known))):
            raise InputError("no line of the scanner goes through the activity; check that image's place")
        return Image(self.known.values * (total(self.trues) / in_all), self.known.grid)

    def images_of_halves(self, sample: Sample, trues: np.ndarray, half: np.ndarray) -> tuple[list[Image], list[Image]]:
        """For the events of each `half`, 0 and 1: a smooth image of the other half, and a sharp one of their own."""
        if self.known is not None:
            return [self.close_up] * 2, [self.close_up] * 2
        coarse, fine = (self._close_up_sensitivity(counts) for counts in (_COUNTS_PER_VOXEL, _COUNTS_PER_VOXEL / 4))

        def image(whole: Sample, is_taken: np.ndarray, sensitivity: Image, updates: int) -> Image:
            halved = Image(sensitivity.values / 2, sensitivity.grid)
            return Pilot(whole.select(np.flatnonzero(is_taken)), halved, updates=updates).image

        smooth = [image(sample, half != own, coarse, UPDATES) for own in (0, 1)]
        return smooth, [image(sample.without_timing(trues), half == own, fine, REFERENCE_UPDATES) for own in (0, 1)]

    def _close_up_sensitivity(self, counts_per_voxel: float) -> Image:
        """It is 0 where there can be no activity."""
        coarse, seen, placed = self.pilot.grid, self.pilot.sensitivity.values, self._best_placed
        values = smoothed(self._untimed.image.values, seen, coarse) * seen * grown(placed.bright, 3)
        low_mm, high_mm = np.empty((2, 3))
        for axis, (centres_mm, voxel_mm) in enumerate(zip(coarse.axes_mm(), coarse.voxel_size, strict=True)):
            running = np.cumsum(values.sum(axis=tuple({0, 1, 2} - {axis}), dtype=np.float64))
            first, last = np.searchsorted(running / running[-1], [LEFT_OUTSIDE, 1 - LEFT_OUTSIDE])
            low_mm[axis] = centres_mm[max(first - 2, 0)] - voxel_mm / 2
            high_mm[axis] = centres_mm[min(last + 2, len(running) - 1)] + voxel_mm / 2
        extent_mm = high_mm - low_mm
        finest_mm = _FINEST_VOXEL_PER_CRYSTAL * self.sample.detectors.spacing_mm
        filled_mm3 = np.count_nonzero(placed.bright) * np.prod(coarse.voxel_size)
        voxel_mm3 = max(extent_mm.prod() / _MOST_VOXELS, filled_mm3 * counts_per_voxel / total(self.trues))
        shape = np.ceil(extent_mm / max(voxel_mm3 ** (1 / 3), finest_mm)).astype(int)
        grid = ImageGrid(tuple(shape), tuple(extent_mm / shape), tuple((low_mm + high_mm)[::-1] / 2))
        fine = _interpolated(self.pilot.sensitivity, grid)
        if (attenuation := self.sample.attenuation_per_mm) is None:
            return fine
        # Any haze in the air would pass for a part of the kernels' tails, and the map has the body's edge more sharply.
        tissue = resample(Image(body_voxels(attenuation, attenuation.grid), attenuation.grid), grid)
        in_air = resample(Image(placed.bright & ~grown(body_voxels(attenuation, coarse)), coarse), grid)
        return Image(fine.values * (tissue + in_air > 0.25), grid)

    def projected(self, events_per_class: int = FEW_ROWS) -> ProjectedEvents:
        return ProjectedEvents.of(self.sample, self.trues, [self.close_up], events_per_class)

    def in_water_if_better(self) -> "Source":
        """With the activity's outline filled with water, if the model has no attenuation and that fits better.

        Attenuation does not change where on its line an event is seen, but it distorts an image without TOF.
        """
        if self.known or self.sample.may_be_attenuated or self.trues.sum() < _LEAST_TRUES_FOR_WATER:
            return self
        if not (water := self._best_placed.water_outline()).values.any():
            return self
        wet = Source(Pilot.of(self.sample.attenuated(water)))
        trial, gain_nats = self.projected(FEW_ROWS // len(self.sample.classes)), 0.0
        for label in np.flatnonzero(trial.quartiles_mm.any(axis=1)).tolist():
            quartiles_mm = trial.quartiles_mm[label]
            dry = trial.of_class(label, trial.edges_mm(quartiles_mm[1]))
            soaked = replace(trial.against(wet.close_up).of_class(label, dry.edges_mm), background=dry.background)
            with_water, without = (fit_gaussian(data, quartiles_mm)[1] for data in (soaked, dry))
            gain_nats += with_water.log_likelihood - without.log_likelihood
        return wet if is_clearly_better(gain_nats, trial.trues.sum()) else self


def _interpolated(image: Image, grid: ImageGrid) -> Image:
    """A sensitivity on finer voxels. Those next to unseen ones are unseen too."""
    places = [
        (new - old[0]) / mm
        for new, old, mm in zip(grid.axes_mm(), image.grid.axes_mm(), image.grid.voxel_size, strict=True)
    ]
    points = np.meshgrid(*places, indexing="ij")
    values, seen = (
        ndimage.map_coordinates(v, points, order=1, mode="nearest") for v in (image.values, np.sign(image.values))
    )
    return Image(values * (seen > 0.99) * (np.prod(grid.voxel_size) / np.prod(image.grid.voxel_size)), grid)
