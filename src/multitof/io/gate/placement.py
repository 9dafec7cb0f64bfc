"""Whether the scanner file's crystals stand where GATE's detections lie."""

import math

import numpy as np

from multitof.errors import InputError
from multitof.geometry.scanner import Scanner

_LEAST_POINTS, _MAX_OUTSIDE_SHARE = 20, 0.25
# So few strays say nothing, and the shallowest of a side's detections lie at its face.
_STRAY_SHARE, _SHALLOW_SHARE, _LEAST_PER_SIDE = 0.002, 0.05, 50


def extent_of(points: np.ndarray) -> str:
    radii_mm, z_mm = np.hypot(points[:, 0], points[:, 1]), points[:, 2]
    return (
        f"{radii_mm.min():.1f} to {radii_mm.max():.1f} mm from the axis, at z = {z_mm.min():.1f} to {z_mm.max():.1f} mm"
    )


def check_placement(
    scanner: Scanner, points: np.ndarray, crystals: np.ndarray, deep_mm: np.ndarray, is_possible: np.ndarray
) -> None:
    """For detections, their nearest crystals, their depths in those, and whether they can have happened there."""
    placed = points.any(axis=1)  # Those at exactly the origin are a fault of GATE 10.
    if placed.sum() < _LEAST_POINTS:
        return
    shift_mm = _shift_across_mm(scanner.normals()[crystals[placed]], deep_mm[placed])
    across = f"lie about ({shift_mm[0]:.1f}, {shift_mm[1]:.1f}) mm off the scanner's axis in (x, y)"
    is_shifted = np.hypot(*shift_mm) > max(scanner.spacing_mm() / 2, 1.5)
    if (share := 1 - is_possible[placed].mean()) > _MAX_OUTSIDE_SHARE:
        raise InputError(
            f"{share:.0%} of the detections lie outside the scanner's crystals. They are {extent_of(points[placed])}, "
            f"and the crystals {extent_of(scanner.positions_mm)}; does --scanner describe the simulated one?"
            + f" They {across}."
            * bool(is_shifted)
        )
    _check_ends(scanner, points[placed, 2])
    if is_shifted:
        raise InputError(
            f"the detections {across}, so many would go to the wrong crystals; in GATE, put the scanner on the z axis, "
            "or give --scanner a crystal list with that shift"
        )


def _check_ends(scanner: Scanner, z_mm: np.ndarray) -> None:
    """Past the ends there are no crystals, unless some face along z."""
    half_mm = (scanner.spacing_mm() if scanner.layout is None else scanner.layout.crystal_pitch_mm[0]) / 2
    strays = math.ceil(_STRAY_SHARE * len(z_mm))
    low, high = np.sort(z_mm)[[strays, -1 - strays]]
    first, last = np.quantile(scanner.positions_mm[:, 2], [0, 1]) + np.array([-half_mm, half_mm])
    if np.abs(scanner.normals()[:, 2]).max() > 0.1 or max(first - low, high - last) < half_mm:
        return
    seen = f"the detections run from z = {low:.1f} to {high:.1f} mm, and the crystals from {first:.1f} to {last:.1f} mm"
    if abs((high - low) - (last - first)) > 3 * half_mm:
        raise InputError(f"{seen}, so some would go to the wrong crystals; does --scanner describe the simulated one?")
    shift_mm = (low + high - first - last) / 2
    remedy = f"add {shift_mm:.1f} to each z of its crystal list"
    if scanner.layout is not None:
        offsets_mm = np.add(scanner.layout.side_offsets_mm or [0], shift_mm).round(1).tolist()
        remedy = f"set side_offsets_mm = {offsets_mm} in its file"
    raise InputError(f"{seen}: the scanner is shifted by {shift_mm:.1f} mm along z; {remedy}")


def _shift_across_mm(normals: np.ndarray, deep_mm: np.ndarray) -> np.ndarray:
    """A shift moves each side's face by its part along that side's normal."""
    side = np.rint(np.arctan2(normals[:, 1], normals[:, 0]) * 8 / np.pi).astype(int) % 16
    sides = [side == own for own in np.flatnonzero(np.bincount(side) >= _LEAST_PER_SIDE)]
    if len(sides) < 2:
        return np.zeros(2)
    faces_mm = [np.quantile(deep_mm[own], _SHALLOW_SHARE) for own in sides]
    directions = np.array([[*normals[own, :2].mean(axis=0), 1] for own in sides])
    return np.linalg.lstsq(directions, faces_mm, rcond=0.1)[0][:2]
