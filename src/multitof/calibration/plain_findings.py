"""Mistakes that show without a fit: detections off the crystals, silent crystals, odd scatter, a small grid."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from multitof.calibration.findings import Finding
from multitof.calibration.misfit import TOLERANCE, Misfit
from multitof.calibration.object_causes import BACKGROUND
from multitof.corrections.correct import is_plausible
from multitof.corrections.pilot import LEAST_TISSUE_PER_MM, Pilot, grown
from multitof.forward.model import ForwardModel
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample
from multitof.model.events import has_column
from multitof.model.scan import Corrections
from multitof.support.arrays import ratio, total
from multitof.support.sampling import CLEAR_SIGMAS, FEW_ROWS, LEAST_COUNTS, MATTERS, spread_rows

GRID = "grid"
# So many of a right scanner's detections may lie beside the crystals, or deeper than any crystal is.
_OFF_CRYSTALS, _DEEPEST_MM = 0.1, 30.0
_SILENT_BESIDE_COUNTS = 14.0
# Past a true end, scatter gives less than this share of the counts before it.
_GOES_ON, _END_SLAB_MM = 0.7, 40.0
# A quick image spreads activity by about this many of its voxels.
_BLUR_VOXELS = 0.75
# Crystals that differ by less do not show in an image. A module's edge alone gives about 3 %.
_UNEVEN = 0.05


def detection_findings(model: ForwardModel) -> Iterator[Finding]:
    if (scan := model.listed) is None or has_column(scan.events, "crystals"):
        return
    scanner, some = scan.scanner, scan.events[spread_rows(len(scan.events), FEW_ROWS)]
    points = np.concatenate(some.lines.end_points())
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


def crystal_findings(model: ForwardModel, sample: Sample) -> Iterator[Finding]:
    """These need all the events, but no image."""
    if (lost := sample.lost_share) > MATTERS:
        yield Finding(
            "pairs",
            f"{lost:.0%} of the events lie on crystals or pairs that the scanner does not have in coincidence",
            "the scanner file is not that of these data, or the crystals are numbered in another order",
            "Check the crystal indices, min_side_separation, max_ring_difference and the efficiencies",
        )
    if (scanner := model.detectors.scanner) is None or (hits := model.crystal_hits) is None:
        return
    efficiency = scanner.efficiencies.sum(axis=1)
    if not len(silent := np.flatnonzero((hits == 0) & (efficiency > 0))):
        return
    neighbours = scanner.neighbours(silent, 3)
    expected = np.median(hits[neighbours] / np.maximum(efficiency[neighbours], 1e-9), axis=1) * efficiency[silent]
    dead = silent[expected > _SILENT_BESIDE_COUNTS + np.log(len(silent)) * (silent > 0)]
    if len(dead) > MATTERS * scanner.crystals:
        seen = f"{len(dead):,} crystals have no counts although their neighbours do, such as {dead[:3].tolist()}"
        yield Finding("crystals", seen, "dead crystals", "Run multitof normalise, or set their efficiencies to 0")
    elif dead.tolist() == [0]:
        yield Finding(
            "first-crystal",
            f"crystal 0 has no counts, and its neighbours have about {expected[0]:.0f}",
            "the crystal indices are counted from 1, and not from 0",
            "Convert the table with --first-crystal 1. If the crystal is dead, set its efficiency to 0",
        )


def map_end_findings(sample: Sample) -> Iterator[Finding]:
    """Where the map's body ends abruptly, the lines that lie wholly past that should see far less than those before."""
    if (image := sample.attenuation_per_mm) is None:
        return
    areas, voxel_mm = np.pad((image.values > LEAST_TISSUE_PER_MM).sum(axis=(1, 2)), 1), image.grid.voxel_size[0]
    edges_mm = image.grid.axes_mm()[0][0] + (np.arange(len(areas) - 1) - 0.5) * voxel_mm
    for side in (-1, 1):
        within, past = (areas[:-1], areas[1:])[::side]
        if len(ends := np.flatnonzero((past < within / 2) & (within > areas.max() / 4))):
            edge_mm = edges_mm[ends[np.argmax(side * ends)]]
            past_end = partial(_counts_past, edge_mm=edge_mm, side=side, margin_mm=voxel_mm / 2)
            # Randoms go on past any end. To leave them out takes an image, so all the counts are tried first.
            if past_end(sample) > _GOES_ON and (share := past_end(_trues_of(sample))) > _GOES_ON:
                yield Finding(
                    "attenuation-end",
                    f"the attenuation map's body ends at z = {edge_mm:.0f} mm, but the lines past that count "
                    + ("more than those before it" if share > 1 else f"{share:.0%} as much as those before it"),
                    "a map that is shorter than the body, which leaves the planes there too low",
                    "Give a map that covers the scanner's length, or repeat its end planes",
                )
                return


def _trues_of(sample: Sample) -> Sample:
    """By an image that may reach past the map's body."""
    return replace(sample, counts=Pilot.of(sample).trues)


def _counts_past(sample: Sample, edge_mm: float, side: int, margin_mm: float) -> float:
    """On the lines in a slab past a plane, over those in one before it, for equal efficiencies. 0 if they are few.

    The body's own end may lie anywhere within the margin.
    """
    seen_mm, possible_mm = (
        side * (np.array(each.lines.end_points())[..., 2] - edge_mm) for each in (sample.seen, sample.possible)
    )
    width_mm, rates = min(possible_mm.max() + 1e-3 - margin_mm, _END_SLAB_MM), []
    for low_mm in (margin_mm, -margin_mm - width_mm):
        events, lines = (((z > low_mm) & (z <= low_mm + width_mm)).all(axis=0) for z in (seen_mm, possible_mm))
        if (counts := total(sample.counts[events])) < LEAST_COUNTS or not lines.any():
            return 0.0
        rates.append(counts / total(sample.possible.efficiency[lines]))
    return rates[0] / rates[1]


def uneven_findings(model: ForwardModel, misfit: Misfit) -> Iterator[Finding]:
    """Each crystal is held against its two neighbours in a row, which cancels the slope of the counts across a panel.

    A thin source is left out, since it casts the shadows of the gaps onto them.
    """
    scanner = model.detectors.scanner
    if misfit.tolerance() > 1.1 * TOLERANCE or scanner is None or (hits := model.crystal_hits) is None:
        return
    positions_mm, efficiency = scanner.positions_mm, scanner.efficiencies.sum(axis=1)
    before = scanner.neighbours(own := np.arange(scanner.crystals), 1)[:, 0]
    after = scanner.nearest_crystals(mirrored_mm := 2 * positions_mm - positions_mm[before])
    off_mm, pitch_mm = (np.linalg.norm(mirrored_mm - positions_mm[each], axis=1) for each in (after, own))
    rows = np.array([own, before, after])[:, off_mm < pitch_mm / 4]
    sums, expected = hits[rows].sum(axis=0), ratio(efficiency[rows[0]], efficiency[rows].sum(axis=0))
    is_silent = (hits[rows].min(axis=0) == 0) & (sums > 1.5 * _SILENT_BESIDE_COUNTS)
    used = (sums > 1) & (efficiency[rows].min(axis=0) > 0) & ~is_silent
    squares = np.square(hits[rows[0]] - sums * expected)[used] / (sums * expected * (1 - expected))[used]
    # Given the sum of the three, a crystal's counts are binomial, and wider by the spread of their efficiencies.
    excess = (squares - 1).sum()
    spread = np.sqrt(3 * max(excess, 0) / ((sums[used] - 1).sum() or np.inf))
    if spread > _UNEVEN and excess > CLEAR_SIGMAS * 2 * np.sqrt(len(squares)):
        yield Finding(
            "uneven",
            f"neighbouring crystals count {spread:.0%} more or less than their efficiencies say, in the RMS",
            "an uneven detector, which leaves stripes in the image",
            "Run multitof normalise on a scan of a known phantom, and give the result as --scanner",
        )


def scatter_findings(found: Corrections | None) -> Iterator[Finding]:
    """Scatter that is scaled to the tails fits them, even if it has the wrong shape under the object."""
    if found and found.scatter_share > MATTERS and not is_plausible(found.scatter_scale):
        yield Finding(
            BACKGROUND,
            f"the tails around the object hold {found.scatter_scale:.2f} times the simulated scatter",
            "a wrong energy window or resolution, wrong values in the attenuation map, or scatter in what it lacks",
            "Check those, and run multitof correct again",
        )


def grid_findings(misfit: Misfit, grid: ImageGrid, field_of_view: np.ndarray, *, is_sound: bool) -> Iterator[Finding]:
    """Dim activity looks like the haze of scatter, so it is sought only if the model `is_sound` otherwise."""
    shares, active = shares_outside(misfit, grid, field_of_view), misfit.pilot.bright
    if is_sound and total(shares * active) <= MATTERS < total(shares) and _needs_more_than(misfit, grid, field_of_view):
        active = misfit.inside & (misfit.sensitivity.values > 0)
    if (share := total(shares * active)) > MATTERS:
        yield Finding(
            GRID,
            f"{share:.0%} of the counts come from outside the grid, and will pile up inside it. The activity spans "
            f"{_span(active, misfit.image.grid)}, and the grid {_span(np.ones(grid.shape, bool), grid)}",
            "the grid cuts the object; for sinograms, only the circle within it is kept",
            "Choose a grid that holds all of the activity, with --shape or --voxel-size",
        )


def _needs_more_than(misfit: Misfit, grid: ImageGrid, field_of_view: np.ndarray) -> bool:
    """Whether the counts no longer fit once the tissue outside the grid may hold no activity."""
    if (whole := misfit.sample.attenuation_per_mm) is None:
        return False
    within = Image(resample(whole, grid) * (field_of_view > 0), grid)
    return misfit.under(replace(misfit.sample, attenuation_per_mm=within)).settled().size > 1


def shares_outside(misfit: Misfit, grid: ImageGrid, field_of_view: np.ndarray) -> np.ndarray:
    """For each voxel of the quick image, the share of all counts that it has outside the grid."""
    coarse, inside = misfit.image.grid, []
    for own_mm, own_voxel_mm, centres_mm, voxel_mm in zip(
        grid.axes_mm(), grid.voxel_size, coarse.axes_mm(), coarse.voxel_size, strict=True
    ):
        margin_mm = own_voxel_mm / 2 + _BLUR_VOXELS * voxel_mm
        inside.append((centres_mm > own_mm[0] - margin_mm) & (centres_mm < own_mm[-1] + margin_mm))
    outside = ~(inside[0][:, None, None] & inside[1][:, None] & inside[2])
    outside |= ~grown(resample(Image(np.broadcast_to(field_of_view == 0, grid.shape), grid), coarse) < 0.5)
    lost = np.maximum(outside, _tissue_beside(grid, misfit.sample.attenuation_per_mm, coarse))
    counts = misfit.image.values * misfit.sensitivity.values
    return counts * lost / (total(counts) or 1)


def _tissue_beside(grid: ImageGrid, attenuation_per_mm: Image | None, coarse: ImageGrid) -> np.ndarray | float:
    """The share of each coarse voxel's tissue that lies past the grid's sides. The map shows that without the blur."""
    if attenuation_per_mm is None:
        return 0.0
    own, box = attenuation_per_mm.grid, [slice(0, len(attenuation_per_mm.values))]
    for axis in (1, 2):
        reach_mm = (grid.voxel_size[axis] + own.voxel_size[axis]) / 2 - 1e-3
        ends_mm = grid.axes_mm()[axis][[0, -1]] + (-reach_mm, reach_mm)
        box.append(slice(*np.searchsorted(own.axes_mm()[axis], ends_mm)))
    if (within := attenuation_per_mm.values[tuple(box)]).size in (0, attenuation_per_mm.values.size):
        return 0.0
    whole, kept = resample(attenuation_per_mm, coarse), resample(Image(within, own.part(tuple(box))), coarse)
    return ratio(whole - kept, whole) * (whole > LEAST_TISSUE_PER_MM)


def _span(mask: np.ndarray, grid: ImageGrid) -> str:
    spans = []
    for axis, name in ((2, "x"), (1, "y"), (0, "z")):
        centres_mm = grid.axes_mm()[axis][mask.any(axis=tuple({0, 1, 2} - {axis}))]
        half_mm = grid.voxel_size[axis] / 2
        spans.append(f"{name} {centres_mm[0] - half_mm:.0f} to {centres_mm[-1] + half_mm:.0f}")
    return ", ".join(spans) + " mm"
