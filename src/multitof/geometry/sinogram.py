"""STIR's sinogram geometry: which line each bin is, and which bin each line falls in."""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from multitof.errors import InputError, finite, non_negative, whole_number
from multitof.geometry.grid import ImageGrid
from multitof.geometry.lines import Lines
from multitof.support.digest import added_field
from multitof.support.limits import (
    MAX_COORDINATE_MM,
    MAX_SEGMENT_BINS,
    MAX_SINOGRAM_BINS,
    MAX_TOF_BINS,
    MIN_LENGTH_MM,
    check_limit,
)


class Segment(NamedTuple):
    """The sinograms of one range of ring differences."""

    min_difference: int
    max_difference: int
    planes: int

    @property
    def mean_difference(self) -> float:
        return (self.min_difference + self.max_difference) / 2

    @property
    def planes_per_ring(self) -> int:
        return 1 if self.min_difference == self.max_difference else 2


@dataclass(frozen=True, kw_only=True)
class SinogramLayout:
    """The bins of a cylindrical scanner. Data come in blocks of (plane, view, tangential position), one
    per TOF bin and segment.

    Attributes:
        segments: In SIRF's order: 0, +1, −1, +2, ...
        views: Those present, among the `total_views` of a whole sinogram.
        arc_bin_mm: The spacing of arc-corrected bins, or None without arc correction.
        default_bin_mm: The voxel size of STIR's default image.
        tof_bin_mm: None without TOF.
        bed_position_mm: (horizontal, vertical). It moves no line, but sinograms of other positions do not go together.
    """

    rings: int
    detectors_per_ring: int
    inner_radius_mm: float
    interaction_depth_mm: float
    ring_spacing_mm: float
    view_offset_deg: float
    segments: tuple[Segment, ...]
    total_views: int
    views: tuple[int, ...]
    tangential_bins: int
    arc_bin_mm: float | None
    default_bin_mm: float
    tof_bins: int
    tof_bin_mm: float | None
    bed_position_mm: tuple[float, ...] = added_field((0.0, 0.0), hashed=False)

    def __post_init__(self) -> None:
        for name in ("rings", "detectors_per_ring", "total_views", "tangential_bins", "tof_bins"):
            whole_number(name, getattr(self, name))
        for name in ("inner_radius_mm", "ring_spacing_mm", "arc_bin_mm", "default_bin_mm", "tof_bin_mm"):
            length_mm = getattr(self, name)
            if length_mm is not None and not MIN_LENGTH_MM <= length_mm <= MAX_COORDINATE_MM:
                raise InputError(f"{name} must lie from {MIN_LENGTH_MM:g} to {MAX_COORDINATE_MM:g}, not {length_mm:g}")
        check_limit("depth of interaction", non_negative("depth of interaction", self.interaction_depth_mm), 1e3)
        finite("view offset", self.view_offset_deg)
        check_limit("TOF bins", self.tof_bins, MAX_TOF_BINS)
        for index, segment in enumerate(self.segments):
            whole_number("axial positions", segment.planes)
            check_limit("bins in one segment", math.prod(self.block_shape(index)), MAX_SEGMENT_BINS)
            if not -self.rings < segment.min_difference <= segment.max_difference < self.rings:
                raise InputError(f"the ring differences {segment[:2]} do not fit {self.rings} rings")
        check_limit("sinogram bins", math.prod(self.shape), MAX_SINOGRAM_BINS)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(TOF bin, plane of any segment, view, tangential position), as SIRF's `as_array`."""
        return self.tof_bins, sum(s.planes for s in self.segments), len(self.views), self.tangential_bins

    @property
    def radius_mm(self) -> float:
        return self.inner_radius_mm + self.interaction_depth_mm

    def block_shape(self, segment: int) -> tuple[int, int, int]:
        return self.segments[segment].planes, len(self.views), self.tangential_bins

    def planes_of(self, segment: int) -> slice:
        first = sum(s.planes for s in self.segments[:segment])
        return slice(first, first + self.segments[segment].planes)

    def tof_centres_mm(self) -> np.ndarray:
        return (np.arange(self.tof_bins) - (self.tof_bins - 1) / 2) * (self.tof_bin_mm or 0.0)

    def without_tof(self) -> "SinogramLayout":
        return replace(self, tof_bins=1, tof_bin_mm=None)

    def require_tof(self) -> float:
        """The width of a TOF bin."""
        if self.tof_bin_mm is None:
            raise InputError(
                "the sinogram has no TOF bins, and a timing kernel needs time-of-flight data; use the kernel None"
            )
        return self.tof_bin_mm

    def check_matches(self, other: "SinogramLayout", *, may_lack_tof: bool = False) -> None:
        """Raise unless `other` has the same lines and, if it needs or has them, the same TOF bins."""
        ignored = {"default_bin_mm"} | ({"tof_bins", "tof_bin_mm"} if may_lack_tof and other.tof_bins == 1 else set())
        for name in (field.name for field in fields(self) if field.name not in ignored):
            ours, theirs = getattr(self, name), getattr(other, name)
            both_floats = isinstance(ours, float) and isinstance(theirs, float)
            if name == "bed_position_mm":  # Headers round it to six digits.
                is_same = bool(np.allclose(ours, theirs, rtol=1e-5, atol=1e-3))
            else:
                is_same = math.isclose(ours, theirs, rel_tol=1e-4, abs_tol=1e-4) if both_floats else ours == theirs
            if not is_same:
                raise InputError(f"the sinogram's geometry differs: {name} is {theirs!s:.80}, not {ours!s:.80}")

    def offsets_mm(self) -> np.ndarray:
        """The signed distance of each tangential position from the axis."""
        positions = np.arange(self.tangential_bins) - self.tangential_bins // 2
        if self.arc_bin_mm is not None:
            return positions * self.arc_bin_mm
        return self.radius_mm * np.sin(np.pi * positions / self.detectors_per_ring)

    def _first_view_rad(self) -> float:
        mashing, remainder = divmod(self.detectors_per_ring, 2 * self.total_views)
        centring = 0.0 if remainder else (mashing - 1) * math.pi / self.detectors_per_ring
        return math.radians(self.view_offset_deg) + centring

    def lines(self, segment: int, bins: np.ndarray) -> Lines:
        """The lines of flat indices into a block. As in STIR, they end at the inner ring."""
        # On a diagonal, rounding decides along which axis Joseph's method steps. STIR's float32 view
        # step leans one way, and leaning the same way by a microradian makes the same choice.
        step = math.pi / self.total_views
        lean = math.copysign(1e-6, float(np.float32(step)) - step)
        angle = (np.array(self.views) * step + self._first_view_rad() + lean)[:, None]
        offset = self.offsets_mm()
        half = np.sqrt(np.maximum(self.inner_radius_mm**2 - offset**2, 0))
        part = self.segments[segment]
        rise = part.mean_difference * self.ring_spacing_mm / 2 * half
        rise /= np.sqrt(np.maximum(self.radius_mm**2 - offset**2, 1e-12))
        nearest = np.broadcast_arrays(offset * np.cos(angle), offset * np.sin(angle), 0.0)
        towards_end = np.broadcast_arrays(half * np.sin(angle), -half * np.cos(angle), -rise)
        plane, in_plane = np.divmod(bins, len(self.views) * self.tangential_bins)
        z_mm = (plane - (part.planes - 1) / 2) * (self.ring_spacing_mm / part.planes_per_ring)
        ends = []
        for side in (-1, 1):
            points = (np.stack(nearest, -1) + side * np.stack(towards_end, -1)).astype(np.float32)
            ends.append(points.reshape(-1, 3).take(in_plane, axis=0))
            ends[-1][:, 2] += z_mm
        return Lines(*ends)

    def locate(self, lines: Lines) -> "Location":
        """The nearest bin of each line. The layout must hold all its views."""
        start, end = (points.astype(np.float64) for points in lines.end_points())
        along, middle = end - start, (start + end) / 2
        planar_mm = np.maximum(np.hypot(along[:, 0], along[:, 1]), 1e-9)
        turns = (np.arctan2(along[:, 0], -along[:, 1]) - self._first_view_rad()) / np.pi
        half_turns, view = np.divmod(np.rint(turns * self.total_views).astype(np.int64), self.total_views)
        is_reversed = half_turns % 2 == 1
        direction = along / (np.where(is_reversed, -1, 1) * planar_mm)[:, None]
        offset = middle[:, 1] * direction[:, 0] - middle[:, 0] * direction[:, 1]
        past_nearest = middle[:, 0] * direction[:, 0] + middle[:, 1] * direction[:, 1]
        z_mm = middle[:, 2] - past_nearest * direction[:, 2]
        chord_mm = 2 * np.sqrt(np.maximum(self.radius_mm**2 - offset**2, 0))
        difference = np.rint(-direction[:, 2] * chord_mm / self.ring_spacing_mm)

        if self.arc_bin_mm is None:
            position = np.arcsin(np.clip(offset / self.radius_mm, -1, 1)) * self.detectors_per_ring / np.pi
        else:
            position = offset / self.arc_bin_mm
        tangential = np.rint(position).astype(np.int64) + self.tangential_bins // 2
        plane = np.full(len(offset), -1)
        for index, part in enumerate(self.segments):
            rows = np.flatnonzero((difference >= part.min_difference) & (difference <= part.max_difference))
            local = np.rint(z_mm[rows] * part.planes_per_ring / self.ring_spacing_mm + (part.planes - 1) / 2)
            plane[rows] = np.where((local >= 0) & (local < part.planes), local + self.planes_of(index).start, -1)
        inside = (plane >= 0) & (tangential >= 0) & (tangential < self.tangential_bins) & (planar_mm > 1e-6)
        bins = np.where(inside, (plane * self.total_views + view) * self.tangential_bins + tangential, -1)
        return Location(bins, is_reversed, past_nearest * np.sqrt(1 + direction[:, 2] ** 2))

    def default_grid(self) -> ImageGrid:
        """The image that STIR makes for this sinogram."""
        across = 2 * math.ceil(np.abs(self.offsets_mm()).max() / self.default_bin_mm - 1e-6) + 1
        shape = (2 * self.rings - 1, across, across)
        return ImageGrid(shape, (self.ring_spacing_mm / 2, self.default_bin_mm, self.default_bin_mm))

    def field_of_view(self, grid: ImageGrid, *, as_stir: bool = False) -> np.ndarray:
        """(y, x), 1 in the cylinder that the image is cut to and 0 outside.

        STIR's parallelproj projector keeps the circle that fits the x axis, less a rim. That cuts deep into fine or
        oblong grids, so unless it is `as_stir`, those keep the circle that fits their longer axis.
        """
        (_, ny, nx), (_, dy, dx) = grid.shape, grid.voxel_size
        # STIR compares a width in voxels with a radius in mm here.
        rim = int(max(nx / 2 - self.inner_radius_mm, 0))
        y, x = np.ogrid[-(ny // 2) : ny - ny // 2, -(nx // 2) : nx - nx // 2]
        if as_stir or (not rim and ny == nx and math.isclose(dy, dx, rel_tol=1e-4)):
            return (x**2 + y**2 < ((nx - 1) // 2 - rim) ** 2).astype(np.float32)
        _, y_mm, x_mm = grid.axes_mm()
        is_in_bore = np.hypot(y_mm[:, None], x_mm) < self.inner_radius_mm - max(dx, dy)
        return (is_in_bore & (np.hypot(y * dy, x * dx) < max(ny * dy, nx * dx) / 2)).astype(np.float32)


class Location(NamedTuple):
    """Where lines fall in a sinogram.

    Attributes:
        bins: Flat indices into (plane, view, tangential position), or -1 outside.
        is_reversed: Whether the line runs against its bin.
        midpoint_mm: The TOF position of the line's midpoint, in its bin.
    """

    bins: np.ndarray
    is_reversed: np.ndarray
    midpoint_mm: np.ndarray
