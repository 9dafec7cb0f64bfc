"""The detectors of list mode and of sinograms, in the terms that both share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.scanner import Scanner
from multitof.geometry.sinogram import SinogramLayout

_SECTORS, _AXIAL_SECTORS = 24, 4
_BORE_SHARE = 0.95


@dataclass(frozen=True, eq=False)
class Detectors:
    """Points at which lines end.

    Attributes:
        normals: Unit vectors away from the object.
        module, ring: Of each point. A sinogram names no modules, so sectors of its cylinder stand in for them.
        spacing_mm: From one point to the next.
        scanner: The one whose crystals the points are, where they stand for real crystals.
    """

    positions_mm: np.ndarray
    normals: np.ndarray
    module: np.ndarray
    ring: np.ndarray
    spacing_mm: float
    scanner: Scanner | None = None

    @classmethod
    def of_scanner(cls, scanner: Scanner) -> "Detectors":
        return cls(
            scanner.positions_mm, scanner.normals(), scanner.module, scanner.rings(), scanner.spacing_mm(), scanner
        )

    @classmethod
    def of_sinogram(cls, layout: SinogramLayout) -> "Detectors":
        """Every other bin's line ends between two crystals, so there are two points for each."""
        ring, column = np.indices((layout.rings, 2 * layout.detectors_per_ring)).reshape(2, -1)
        angle = np.pi * column / layout.detectors_per_ring + np.radians(layout.view_offset_deg) - np.pi / 2
        normals = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]).astype(np.float32)
        positions_mm = normals * np.float32(layout.inner_radius_mm)
        positions_mm[:, 2] = (ring - (layout.rings - 1) / 2) * layout.ring_spacing_mm
        along = ring * min(_AXIAL_SECTORS, 1 + layout.rings // 8) // layout.rings
        sector = along * _SECTORS + column * _SECTORS // (2 * layout.detectors_per_ring)
        return cls(positions_mm, normals, sector, ring, 2 * np.pi * layout.radius_mm / layout.detectors_per_ring)

    @property
    def are_crystals(self) -> bool:
        return self.scanner is not None

    @cached_property
    def centre_mm(self) -> np.ndarray:
        return (self.positions_mm.min(axis=0) + self.positions_mm.max(axis=0)) / 2

    @cached_property
    def radius_mm(self) -> float:
        """Of the widest cylinder that most of the points lie outside."""
        return float(np.quantile(np.hypot(*(self.positions_mm - self.centre_mm)[:, :2].T), 0.1))

    def whole_grid(self, voxel_mm: float) -> ImageGrid:
        """A grid over all that the scanner sees."""
        extent_mm = np.ptp(self.positions_mm, axis=0)[::-1] + self.spacing_mm
        shape = np.ceil(extent_mm / voxel_mm).astype(int)
        return ImageGrid(tuple(shape), tuple(extent_mm / shape), tuple(self.centre_mm))

    def bore(self, grid: ImageGrid) -> np.ndarray:
        """Marks the voxels that lie well in front of the detectors."""
        return in_front_of(self.positions_mm, self.normals, grid, (1 - _BORE_SHARE) * self.radius_mm)


def in_front_of(points_mm: np.ndarray, normals: np.ndarray, grid: ImageGrid, margin_mm: float) -> np.ndarray:
    """Marks the voxels that are `margin_mm` or more in front of the outermost point that faces each way."""
    z, y, x = grid.axes_mm()
    inside, groups = np.ones(grid.shape, bool), np.rint(normals * 10 + 10).astype(np.int32) @ [441, 21, 1]
    outermost_first = np.argsort(-(points_mm * normals).sum(axis=1), kind="stable")
    for index in outermost_first[np.unique(groups[outermost_first], return_index=True)[1]]:
        nx, ny, nz = normals[index]
        limit_mm = points_mm[index] @ normals[index] - margin_mm - (z[:, None, None] * nz if abs(nz) > 1e-6 else 0.0)
        inside &= y[:, None] * ny + x * nx < limit_mm
    return inside


def bore_of(scanner: Scanner, grid: ImageGrid) -> np.ndarray:
    """Marks the voxels that can hold activity. At and behind the crystals, single lines would make hot voxels.

    Where all planes are alike, it has only one.
    """
    fronts_mm = scanner.positions_mm if scanner.boxes is None else scanner.boxes.fronts_mm
    inner = slice(None) if scanner.layout is None else scanner.layout.places().layer == 0
    bore = in_front_of(fronts_mm[inner], scanner.normals()[inner], grid, min(grid.voxel_size[2], scanner.spacing_mm()))
    return bore[:1].copy() if (bore == bore[:1]).all() else bore


def sinogram_pairs(layout: SinogramLayout, lines: Lines) -> np.ndarray:
    """For a sinogram's lines, the nearest points of `Detectors.of_sinogram`."""
    ends, columns = [], 2 * layout.detectors_per_ring
    for x, y, z in (points.T for points in lines.end_points()):
        turns = (np.arctan2(y, x) + np.pi / 2 - np.radians(layout.view_offset_deg)) / (2 * np.pi)
        column = np.rint(turns * columns).astype(np.int32) % columns
        ring = np.clip(np.rint(z / layout.ring_spacing_mm + (layout.rings - 1) / 2), 0, layout.rings - 1)
        ends.append(ring.astype(np.int32) * columns + column)
    return np.column_stack(ends)
