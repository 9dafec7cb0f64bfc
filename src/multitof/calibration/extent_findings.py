"""Compare where the detections and the activity are with the scanner, the attenuation map and the grid."""

from collections.abc import Iterator

import numpy as np

from multitof.calibration.findings import Finding
from multitof.calibration.quick_images import QuickImages
from multitof.corrections.quick_image import body_voxels, grown
from multitof.forward.model import ForwardModel
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.pairs import pair_efficiencies
from multitof.geometry.resample import resample
from multitof.model.sinograms import AnyScan
from multitof.projectors.lines import project_lines
from multitof.support.arrays import total

# The shares of the counts that matter.
_OFF_CRYSTALS, _OUTSIDE_GRID, _OUTSIDE_BODY, _OFF_OBJECT = 0.1, 0.02, 0.03, 0.002
_DEEPEST_MM = 30.0
_DETECTIONS = 5000
# A quick image spreads activity by about this many of its voxels.
_BLUR_VOXELS = 0.75


def detection_findings(model: ForwardModel) -> Iterator[Finding]:
    if (detections := model.detections_mm(_DETECTIONS)) is None:
        return
    scanner, points = detections
    nearest = scanner.nearest_crystals(points)
    apart_mm = points - scanner.positions_mm[nearest]
    deep_mm = (apart_mm * scanner.normals()[nearest]).sum(axis=1)
    beside_mm = np.sqrt(np.maximum(np.square(apart_mm).sum(axis=1) - deep_mm**2, 0))
    if (share := np.mean((beside_mm > 2 * scanner.spacing_mm()) | (np.abs(deep_mm) > _DEEPEST_MM))) < _OFF_CRYSTALS:
        return
    (low, high), ends_mm = np.quantile(points[:, 2], [0.001, 0.999]), np.quantile(scanner.positions_mm[:, 2], [0, 1])
    seen = f"{share:.0%} of the detections lie off the crystals"
    if abs(shift_mm := (low + high - ends_mm.sum()) / 2) > scanner.spacing_mm():
        yield Finding(
            "z-origin",
            f"{seen}: their z runs from {low:.0f} to {high:.0f} mm, "
            f"and the crystals' from {ends_mm[0]:.0f} to {ends_mm[1]:.0f} mm",
            "z is counted from the scanner's end, and not from its middle",
            f"Add {-shift_mm:.0f} mm to z1 and z2",
        )
    else:
        cause = "the scanner is not that of these data, or the coordinates have other axes or another origin"
        yield Finding("detections", seen, cause, "Check the scanner's radius, and that z runs along its axis")


def _counts(quick: QuickImages) -> np.ndarray:
    return quick.placed_image.values * quick.sensitivity.values


def _leeway(quick: QuickImages) -> float:
    """Lines from few directions leave streaks outside the object."""
    return 1 if quick.sees_all_directions else 4


def _span(mask: np.ndarray, grid: ImageGrid) -> str:
    spans = []
    for axis, name in ((2, "x"), (1, "y"), (0, "z")):
        centres_mm = grid.axes_mm()[axis][mask.any(axis=tuple({0, 1, 2} - {axis}))]
        half_mm = grid.voxel_size[axis] / 2
        spans.append(f"{name} {centres_mm[0] - half_mm:.0f} to {centres_mm[-1] + half_mm:.0f}")
    return ", ".join(spans) + " mm"


def _activity_span(quick: QuickImages) -> str:
    counts = _counts(quick) * quick.bright
    return _span(counts > 0.1 * np.median(counts[counts > 0]), quick.image.grid)


def grid_findings(quick: QuickImages, grid: ImageGrid, field_of_view: np.ndarray) -> Iterator[Finding]:
    coarse, inside = quick.image.grid, []
    for own_mm, own_voxel_mm, centres_mm, voxel_mm in zip(
        grid.axes_mm(), grid.voxel_size, coarse.axes_mm(), coarse.voxel_size, strict=True
    ):
        margin_mm = own_voxel_mm / 2 + _BLUR_VOXELS * voxel_mm
        inside.append((centres_mm > own_mm[0] - margin_mm) & (centres_mm < own_mm[-1] + margin_mm))
    counts, outside = _counts(quick), ~(inside[0][:, None, None] & inside[1][:, None] & inside[2])
    outside |= ~grown(resample(Image(np.broadcast_to(field_of_view == 0, grid.shape), grid), coarse) < 0.5)
    if (share := total(counts * (outside & quick.bright)) / total(counts)) > _OUTSIDE_GRID * _leeway(quick):
        yield Finding(
            "grid",
            f"{share:.0%} of the counts come from outside the grid, and will pile up inside it. The activity spans "
            f"{_activity_span(quick)}, and the grid {_span(np.ones(grid.shape, bool), grid)}",
            "the grid cuts the object; for sinograms, only the circle within it is kept",
            "Choose a grid that holds all of the activity, with --shape or --voxel-size",
        )


def attenuation_findings(quick: QuickImages) -> Iterator[Finding]:
    if (attenuation := quick.sample.attenuation_per_mm) is None or not attenuation.values.any():
        return
    counts, body = _counts(quick), grown(body_voxels(attenuation, quick.image.grid))
    if (share := total(counts * (quick.bright & ~body)) / total(counts)) > _OUTSIDE_BODY * _leeway(quick):
        yield Finding(
            "attenuation-place",
            f"{share:.0%} of the counts come from where the attenuation map has air. The activity spans "
            f"{_activity_span(quick)}, and the map's body "
            f"{_span(attenuation.values > 0.1 * attenuation.values.max(), attenuation.grid)}",
            "the attenuation map is misplaced or too small, as when its z is counted from the scanner's end",
            "Place it with --attenuation-centre; the origin is the scanner's middle",
        )


def background_findings(quick: QuickImages, scan: AnyScan) -> Iterator[Finding]:
    """Lines that miss the object can hold only scatter and randoms. For a model without scatter, they show the lack."""
    sample = quick.sample
    has_randoms_alone = (
        scan.delayeds is not None and scan.corrections is not None and not scan.corrections.scatter_share
    )
    if sample.attenuation_per_mm is None or (sample.background.any() and not has_randoms_alone):
        return
    grid = quick.image.grid
    inside = Image(grown(body_voxels(sample.attenuation_per_mm, grid) | quick.bright), grid).cropped()
    stray = sample.counts[project_lines(inside, sample.seen.lines) == 0].astype(float)
    excess, variance = stray.sum(), np.square(stray).sum()
    if scan.delayeds is not None and has_randoms_alone:
        delayeds = scan.delayeds
        few = delayeds[:: 1 + len(delayeds) // len(sample.counts)]
        is_live = pair_efficiencies(scan.scanner, scan.crystal_pairs(few)) > 0
        counted = is_live & (project_lines(inside, few.lines) == 0)
        weights = sample.share * len(delayeds) / len(few) * counted * (1 if few.counts is None else few.counts)
        excess, variance = excess - weights.sum(), variance + np.square(weights).sum()
    if (share := excess / total(quick.trues)) > _OFF_OBJECT and excess > 6 * np.sqrt(variance):
        seen = f"{share:.1%} of the counts lie on lines that miss the object, and the model does not expect them"
        yield Finding("background", seen, "scatter or randoms are not corrected", "Run multitof correct")
