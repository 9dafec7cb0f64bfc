"""Mistakes in the attenuation map and the background, as changes to a sample."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from multitof.calibration.causes import USUAL_FACTOR, USUAL_SHIFT, Cause
from multitof.calibration.findings import Finding
from multitof.calibration.misfit import HAZE_PER_RADIUS, Misfit
from multitof.forward.sample import Sample, WeightedLines
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import coarsened, gaussian_filter
from multitof.projectors.lines import project_lines
from multitof.support.arrays import ratio, total

NO_ATTENUATION, BACKGROUND, RANDOMS = "attenuation-missing", "background", "the randoms"
# The usual mistake in the scatter, as a share of the trues.
_SCATTER_SHARE = 0.2


def object_causes(misfit: Misfit) -> Iterator[Cause]:
    sample = misfit.sample
    if sample.attenuation_per_mm is not None and sample.attenuation_per_mm.values.any():
        own_mm = sample.attenuation_per_mm.grid.voxel_size
        coarse = coarsened(sample.attenuation_per_mm, np.maximum(misfit.image.grid.voxel_size[2] / 2, own_mm))
        yield _place(misfit, coarse)
        yield from (_mirror(sample, coarse, axis) for axis in "xyz")
        yield _density(sample)
    elif not sample.may_be_attenuated:
        yield _water(misfit)
    yield _scatter(misfit)
    if sample.background.any():
        yield _randoms(sample)


def _under_map(sample: Sample, values: np.ndarray, grid: ImageGrid) -> Sample:
    """A sinogram's factors came with the data, and do not follow its map."""
    return sample.attenuated(Image(values, grid), is_in_factors=not sample.detectors.are_crystals)


def _centroid_mm(image: Image) -> np.ndarray:
    sums = (image.values.sum(axis=others, dtype=float) for others in ((1, 2), (0, 2), (0, 1)))
    z, y, x = (along @ mm / (along.sum() or 1) for along, mm in zip(sums, image.grid.axes_mm(), strict=True))
    return np.array([x, y, z])


def _place(misfit: Misfit, attenuation: Image) -> Cause:
    sample, grid, unit_mm = misfit.sample, attenuation.grid, USUAL_SHIFT * misfit.sample.detectors.radius_mm

    def change(numbers: np.ndarray) -> Sample:
        return _under_map(
            sample, attenuation.values, replace(grid, centre_mm=tuple(grid.centre_mm + unit_mm * numbers))
        )

    def finding(numbers: np.ndarray) -> Finding:
        x, y, z = unit_mm * numbers
        return Finding(
            "attenuation-place",
            f"the counts fit clearly better with the attenuation map moved by about ({x:.0f}, {y:.0f}, {z:.0f}) mm",
            "the attenuation map is misplaced, as when its z is counted from the scanner's end",
            "Place it with --attenuation-centre; the origin is the scanner's middle",
        )

    apart = _centroid_mm(misfit.under(replace(sample, attenuation_per_mm=None)).image) - _centroid_mm(attenuation)
    starts = [(0, 0, 0), apart / unit_mm, apart * (1, 1, 0) / unit_mm]
    return Cause("the attenuation map's place", change, finding, starts, 3)


def _mirror(sample: Sample, attenuation: Image, axis: str) -> Cause:
    index, centre_mm = "xyz".index(axis), np.array(attenuation.grid.centre_mm)
    centre_mm[index] = 2 * sample.detectors.centre_mm[index] - centre_mm[index]
    values, grid = np.flip(attenuation.values, 2 - index), replace(attenuation.grid, centre_mm=tuple(centre_mm))
    finding = Finding(
        "attenuation-mirror",
        f"the counts fit clearly better with the attenuation map mirrored along {axis}",
        "the attenuation map has other axes than the scanner, or is moved to the other side",
        "Check the patient's position, and the orientation in the map's header",
    )
    return Cause(f"the attenuation map's {axis} axis", lambda _: _under_map(sample, values, grid), lambda _: finding)


def _density(sample: Sample) -> Cause:
    def change(numbers: np.ndarray) -> Sample:
        def denser(old: WeightedLines) -> WeightedLines:
            escape = old.escape ** np.float32(USUAL_FACTOR ** numbers[0])
            return replace(old, factors=old.efficiency * escape, escape=escape)

        return replace(sample, seen=denser(sample.seen), possible=denser(sample.possible))

    def finding(numbers: np.ndarray) -> Finding:
        factor = USUAL_FACTOR ** numbers[0]
        return Finding(
            "attenuation-scale",
            f"the counts fit clearly better with the attenuation multiplied by about {factor:.2f}",
            "the attenuation map is not for 511 keV, as a CT's own coefficients are not, or has another unit",
            "Check --attenuation-unit. Water has 0.096 per cm",
        )

    return Cause("the attenuation map's values", change, finding, [(0,)], 1)


def _water(misfit: Misfit) -> Cause:
    @cache
    def in_water() -> Sample:
        wet = misfit.sample.attenuated(misfit.pilot.water_outline())
        return replace(wet, attenuation_per_mm=None)

    finding = Finding(
        NO_ATTENUATION,
        "the counts fit clearly better if the object is taken to be water",
        "the model has no attenuation, so the image's middle will be too low",
        "Give the attenuation map with --attenuation, or for sinograms include it in --mult-factors",
    )
    subject = "the lack of attenuation"
    return Cause(subject, lambda n: _density(in_water()).change(n), lambda _: finding, [(0,)], 1, is_from_model=False)


def _scatter(misfit: Misfit) -> Cause:
    """A blurred image stands in for the scatter, which is far quicker than its estimate."""
    sample, grid = misfit.sample, misfit.image.grid

    def change(numbers: np.ndarray) -> Sample:
        blur = gaussian_filter(grid, HAZE_PER_RADIUS * sample.detectors.radius_mm * 2 ** np.clip(numbers[1], -2, 2))
        haze = Image(blur(misfit.image.values), grid)
        in_all = total(project_lines(haze, sample.possible.lines) * sample.possible.efficiency)
        scale = _SCATTER_SHARE * numbers[0] * total(misfit.trues) / (in_all or np.inf)
        added = ratio(misfit.pilot.operator.forward(haze.values), sample.seen.escape) * np.float32(scale)
        return replace(sample, background=np.maximum(sample.background + added, 0))

    def finding(numbers: np.ndarray) -> Finding:
        if numbers[0] < 0:
            seen, cause = "less scatter", "the scatter is overestimated"
        else:
            seen, cause = "more scatter", "scatter or randoms are not corrected, or are underestimated"
        remedy = "Run multitof correct, and check its energy window and its attenuation map"
        return Finding(BACKGROUND, f"the counts fit clearly better with {seen} in the model", cause, remedy)

    starts = [(1, 0), (1, -1.5), *([(-1, 0)] if sample.background.any() else [])]
    return Cause("the scatter", change, finding, starts, 2)


def _randoms(sample: Sample) -> Cause:
    """They are the floor of each class's background, which its scatter stands on."""
    floors = np.zeros(len(sample.classes), np.float32)
    for label in range(len(sample.classes)):
        if len(rows := sample.rows_of(label)):
            floors[label] = np.quantile(sample.background[rows], 0.05)

    def factor(numbers: np.ndarray) -> float:
        return max(1 + (USUAL_FACTOR - 1) * float(numbers[0]), 0)

    def change(numbers: np.ndarray) -> Sample:
        added = floors[sample.label] * np.float32(factor(numbers) - 1)
        return replace(sample, background=np.maximum(sample.background + added, 0))

    def finding(numbers: np.ndarray) -> Finding:
        return Finding(
            "randoms",
            f"the counts fit clearly better with about {factor(numbers):.2g} times the randoms",
            "the delayeds, or the randoms that were given, have another window or cover another stretch of time",
            "Check those, and run multitof correct",
        )

    return Cause(RANDOMS, change, finding, [(0,)], 1)
