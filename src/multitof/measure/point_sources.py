"""Spatial resolution, from an image of point sources. Points are (z, y, x) in mm."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from multitof.errors import InputError, naming, one_of, warn
from multitof.geometry.grid import Image
from multitof.measure.figures import draw_profiles
from multitof.measure.measurement import Measurement, columns_of
from multitof.measure.regions import points_of
from multitof.measure.voxels import own_voxels
from multitof.measure.widths import full_width, peak_of
from multitof.support.atomic import PathLike

_TITLES = {
    "fbp": "Spatial resolution by filtered back projection",
    "iterative": "Spatial resolution of an iterative image: not NEMA's, which needs filtered back projection",
    "unknown": "Spatial resolution: NEMA's only if the image is by filtered back projection",
}
_DIRECTIONS = ("axial", "tangential", "radial")
_WIDEST_MM, _MOST_PEAKS = 15.0, 100
# As shares of a peak: the faintest other source, and the most background and noise around it.
_FAINTEST, _MOST_BACKGROUND, _MOST_NOISE = 0.1, 0.2, 0.03
# A source this near to the x or y axis is measured along the voxels, without interpolation.
_ON_AXIS_DEG = 10


class _Source(NamedTuple):
    """Each of the three `_DIRECTIONS` has a profile, and a step between its samples."""

    centre_mm: np.ndarray
    background: float
    profiles: list[np.ndarray]
    steps_mm: np.ndarray

    def widths_mm(self, share: float) -> np.ndarray:
        return self.steps_mm * [full_width(profile, share, _top(profile)) for profile in self.profiles]


def resolution(image: Image | PathLike, reconstruction: str = "unknown") -> Measurement:
    """The radial, tangential and axial FWHM and FWTM of each point source.

    Args:
        image: With the scanner's axis at x = y = 0. A file is not interpolated, if oblique.
        reconstruction: `"fbp"`, as NEMA asks, `"iterative"` or `"unknown"`. It labels the result.
    """
    title = _TITLES[one_of("reconstruction", reconstruction, list(_TITLES))]
    sources = _sources(own_voxels(image))
    sources.sort(key=lambda source: (round(np.hypot(*source.centre_mm[1:])), source.centre_mm[0]))
    rows = []
    for source in sources:
        row = dict(zip(("x_mm", "y_mm", "z_mm"), source.centre_mm[::-1].round(2) + 0.0, strict=True))
        for name, share in (("fwhm", 0.5), ("fwtm", 0.1)):
            widths_mm = zip(_DIRECTIONS[::-1], source.widths_mm(share)[::-1], strict=True)
            row |= {f"{direction}_{name}_mm": width_mm for direction, width_mm in widths_mm}
        rows.append(row)
    voxels = min((source.widths_mm(0.5) / source.steps_mm).min() for source in sources)
    if voxels < 3:
        warn(f"a FWHM spans only {voxels:.1f} voxels, which widens it; NEMA asks for 3")
    summary = {"reconstruction": reconstruction, "background": [source.background for source in sources]}
    return Measurement(title, columns_of(rows), summary, partial(draw_profiles, sources, _DIRECTIONS))


def _sources(image: Image) -> list[_Source]:
    """The brightest peak must be a point source. Any other that is not is left out."""
    values, axis_mm = image.values, np.zeros(3)
    if any(np.hypot(y, x) < 1e-3 for y in image.grid.axes_mm()[1][[0, -1]] for x in image.grid.axes_mm()[2][[0, -1]]):
        warn("the image's origin is at its corner, so its middle is taken for the scanner's axis")
        axis_mm = np.array(image.grid.centre_mm[::-1])
    with naming("its brightest peak is no point source"):
        sources = [_source_at(image, np.array(np.unravel_index(values.argmax(), values.shape)), axis_mm)]
    least = sources[0].background + _FAINTEST * (values.max() - sources[0].background)
    peaks = np.argwhere((values > least) & (values == ndimage.maximum_filter(values, 3)))
    causes = []
    for peak in peaks[np.argsort(-values[tuple(peaks.T)])[:_MOST_PEAKS]]:
        point_mm = points_of(image.grid, peak)
        if all(np.linalg.norm(point_mm - known.centre_mm) > known.widths_mm(0.5).max() for known in sources):
            try:
                sources.append(_source_at(image, peak, axis_mm))
            except InputError as error:
                causes.append(f"at ({point_mm[2]:z.0f}, {point_mm[1]:z.0f}, {point_mm[0]:z.0f}) mm: {error}")
    if causes:
        warn(f"peaks that are no point sources were left out, such as that {causes[0]}")
    return sources


def _source_at(image: Image, peak: np.ndarray, axis_mm: np.ndarray) -> _Source:
    z, y, x = peak
    lines = image.values[:, y, x], image.values[z, :, x], image.values[z, y]
    voxel_mm, point_mm = np.array(image.grid.voxel_size), points_of(image.grid, peak)
    rough_mm = voxel_mm * [full_width(line, 0.5, top) for line, top in zip(lines, peak, strict=True)]
    if not (rough_mm < _WIDEST_MM).all():
        raise InputError(f"it does not fall to half within the image, or is over {_WIDEST_MM:g} mm wide")
    rough_mm[1:] = rough_mm[1:].max()

    angle_deg = np.degrees(np.arctan2(*(point_mm - axis_mm)[1:]))
    if abs((angle_deg + 45) % 90 - 45) < _ON_AXIS_DEG or np.hypot(*(point_mm - axis_mm)[1:]) < rough_mm[1]:
        angle_deg = 90 * round(angle_deg / 90)
    sine, cosine = np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))
    directions = np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]])
    steps_mm = 1 / np.linalg.norm(directions / voxel_mm, axis=1)
    reach = np.ceil(3 * rough_mm / steps_mm).astype(int)
    offsets = (np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach) * steps_mm @ directions / voxel_mm
    margin = np.ceil(offsets.max(axis=(0, 1, 2))).astype(int) + 1
    corner = (peak - margin).clip(0)
    box = image.values[tuple(map(slice, corner, peak + margin + 1))].astype(float)
    cube = ndimage.map_coordinates(box, np.moveaxis(offsets + peak - corner, -1, 0).round(6), cval=np.nan)

    background = float(np.nanmedian(cube))
    cube -= background
    height = cube[tuple(reach)]
    if background > _MOST_BACKGROUND * (height + background) or np.nanmedian(np.abs(cube)) > _MOST_NOISE * height:
        raise InputError("it does not stand clear of the activity or the noise around it")
    # Each profile sums a band of two FWHM in the other directions.
    halves = np.rint(rough_mm / steps_mm).astype(int)
    band = list(map(slice, reach - halves, reach + halves + 1))
    profiles = [
        np.moveaxis(cube[(*band[:axis], slice(None), *band[axis + 1 :])], axis, 0).sum(axis=(1, 2)) for axis in range(3)
    ]
    shifts = [peak_of(profile, _top(profile))[0] for profile in profiles] - reach
    source = _Source(point_mm + shifts * steps_mm @ directions, background, profiles, steps_mm)
    if not np.isfinite(source.widths_mm(0.1)).all():
        raise InputError("it does not fall to a tenth before the image's edge or another source")
    for profile in profiles:  # Out to two FWHM.
        sixth = len(profile) // 6
        if ndimage.label(profile[sixth:-sixth] > profile[_top(profile)] / 2)[1] != 1:
            raise InputError("its profile has several peaks, as from noise, streaks or another source")
    return source


def _top(profile: np.ndarray) -> int:
    """Only the middle third counts, since another source may lie farther out."""
    third = len(profile) // 3
    return third + int(np.nan_to_num(profile[third:-third]).argmax())
