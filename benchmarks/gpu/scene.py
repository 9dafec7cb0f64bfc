"""A torso in a clinical ring, at the size of parallelproj's own benchmark. Its events are drawn on the GPU."""

import cupy as cp
import numpy as np

import multitof

GRID = multitof.ImageGrid((71, 215, 215), (2.78, 2.78, 2.78))
RINGS, PER_RING, RADIUS_MM, PITCH_MM = 36, 544, 380.0, 5.5
HALF_AXES_MM = (150, 110, 90)
_DECAYS_PER_TURN = 2**24


def positions_mm():
    ring, column = np.divmod(np.arange(RINGS * PER_RING), PER_RING)
    angle = 2 * np.pi * (column + 0.5) / PER_RING
    heights_mm = (ring - (RINGS - 1) / 2) * PITCH_MM
    return np.column_stack([RADIUS_MM * np.cos(angle), RADIUS_MM * np.sin(angle), heights_mm]).astype(np.float32)


def image():
    z, y, x = np.ix_(*GRID.axes_mm())
    wide, thick, long = HALF_AXES_MM
    return cp.asarray(0.1 + ((np.hypot(x / wide, y / thick) < 1) & (np.abs(z) < long)), np.float32)


def events(count, kernel, bin_mm):
    """Their TOF positions are the centres of bins, since parallelproj takes nothing else."""
    cp.random.seed(0)
    points_mm, parts = cp.asarray(positions_mm()), []
    while sum(len(pairs) for pairs, _ in parts) < count:
        pairs, decays_mm = _detected()
        start, end = points_mm[pairs[:, 0]], points_mm[pairs[:, 1]]
        true_mm = ((decays_mm - (start + end) / 2) * (end - start)).sum(axis=1) / cp.sqrt(
            ((end - start) ** 2).sum(axis=1)
        )
        measured_mm = true_mm + kernel.sigma_mm * cp.random.standard_normal(len(pairs))
        parts.append((pairs.get(), (bin_mm * cp.rint(measured_mm / bin_mm)).astype(np.float32).get()))
    pairs, tof_mm = (np.concatenate(column)[:count] for column in zip(*parts, strict=True))
    return multitof.Events.from_crystals(positions_mm(), pairs, tof_mm)


def _detected():
    """The crystals and the decays of the pairs that stay within the rings."""
    area, around, height, azimuth, cosine = cp.random.random((5, _DECAYS_PER_TURN))
    x = HALF_AXES_MM[0] * cp.sqrt(area) * cp.cos(2 * np.pi * around)
    y = HALF_AXES_MM[1] * cp.sqrt(area) * cp.sin(2 * np.pi * around)
    z = HALF_AXES_MM[2] * (2 * height - 1)
    cosine = 0.6 * cosine - 0.3  # No steeper line meets the rings twice.
    dx, dy, dz = cp.cos(2 * np.pi * azimuth), cp.sin(2 * np.pi * azimuth), cosine / cp.sqrt(1 - cosine**2)
    outwards = x * dx + y * dy
    half_chord = cp.sqrt(outwards**2 + RADIUS_MM**2 - x**2 - y**2)
    ways = cp.stack([-half_chord, half_chord]) - outwards
    ring = cp.floor((z + ways * dz) / PITCH_MM + RINGS / 2)
    column = cp.floor(cp.arctan2(y + ways * dy, x + ways * dx) / (2 * np.pi) * PER_RING) % PER_RING
    is_seen = ((ring >= 0) & (ring < RINGS)).all(axis=0)
    return (ring * PER_RING + column).T[is_seen].astype(np.int32), cp.stack([x, y, z], axis=1)[is_seen]
