"""Tiny scans with any combination of features, each beside its forward model as a dense float64 matrix."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import multitof as mt
from multitof.geometry.detectors import bore_of
from multitof.geometry.pairs import pair_efficiencies
from multitof.geometry.sinogram import Segment, SinogramLayout
from multitof.model.sinograms import Sinogram, SinogramScan
from tests.dense import joseph_matrix

CHOICES = {
    "is_list_mode": (True, False),
    "fwhms_ps": ((170, 300), (170, None), (None, None), (300,)),
    "has_window": (False, True),
    "psf_fwhm_mm": (0.0, 18.0),
    "has_support": (False, True),
    "passes_bore": (False, True),
    "has_background": (False, True),
    "has_dead_crystals": (False, True),
    "subsets": (1, 3),
    "algorithm": ("admm", "admm-sym", "decomp-mlem", "mix-mlem", "svrg"),
}
BIN_MM, BINS, WINDOW_BINS, CALIBRATION = 24.0, 13, 3, 40.0
POLYGON = mt.ModuleLayout(62.0, 8, (2, 4), (12.0, 12.0), (11.0, 11.0), (), 2, rotation_deg=1.0)
CYLINDER = SinogramLayout(
    rings=2, detectors_per_ring=30, inner_radius_mm=62.0, interaction_depth_mm=0.0, ring_spacing_mm=12.0,
    view_offset_deg=2.5, segments=(Segment(0, 0, 2), Segment(1, 1, 1), Segment(-1, -1, 1)), total_views=15,
    views=tuple(range(15)), tangential_bins=17, arc_bin_mm=None, default_bin_mm=12.0, tof_bins=BINS, tof_bin_mm=BIN_MM,
)  # fmt: skip
WATER = mt.Image(np.full((2, 3, 3), 0.0096), mt.ImageGrid((2, 3, 3), (12, 20, 20), (5, -3, 0)))


@dataclass(frozen=True)
class Features:
    is_list_mode: bool
    fwhms_ps: tuple
    has_window: bool
    psf_fwhm_mm: float
    has_support: bool
    passes_bore: bool
    has_background: bool
    has_dead_crystals: bool
    subsets: int
    algorithm: str

    @classmethod
    def draw(cls, rng):
        drawn = cls(**{name: values[rng.integers(len(values))] for name, values in CHOICES.items()})
        return cls.draw(rng) if drawn.is_mixed and drawn.fwhms_ps == (170, None) else drawn

    @property
    def is_mixed(self):
        return self.algorithm == "mix-mlem"

    @property
    def grid(self):
        across = 13 if self.passes_bore else 5
        return mt.ImageGrid((2, across, across), (12, 12, 12))


class DenseClass(NamedTuple):
    """The mean counts of (line, TOF bin) are `matrix @ image + background`."""

    matrix: np.ndarray
    background: np.ndarray


def centres_mm(bins):
    return (np.arange(bins) - bins // 2) * BIN_MM


@cache
def crystal_pairs():
    pairs = np.column_stack(np.triu_indices(64, 1)).astype(np.int32)
    return pairs[pair_efficiencies(mt.Scanner.from_layout(POLYGON), pairs) > 0]


@cache
def line_ends(is_list_mode):
    if is_list_mode:
        return tuple(mt.Scanner.from_layout(POLYGON).positions_mm[crystal_pairs().T])
    segments = [CYLINDER.lines(index, np.arange(np.prod(CYLINDER.block_shape(index)))) for index in range(3)]
    return tuple(np.concatenate([lines[end] for lines in segments]) for end in (0, 1))


@cache
def projection(is_list_mode, grid, fwhm_ps):
    """(lines, TOF bins, voxels), in mm."""
    start, end = line_ends(is_list_mode)
    if fwhm_ps is None:
        return joseph_matrix(grid, start, end)[:, None]
    cdf, tof_mm = mt.GaussianKernel(fwhm_ps).cdf, np.tile(centres_mm(BINS)[:, None], (len(start), 1, 1))
    return joseph_matrix(grid, start, end, tof_mm, lambda error: cdf(error + BIN_MM / 2) - cdf(error - BIN_MM / 2))


class DenseScan:
    """`classes` are the dense model of each class, and `terms` that of what the algorithm sees."""

    def __init__(self, features, rng):
        self.features, grid = features, features.grid
        self.fractions = (0.3, 0.7) if len(features.fwhms_ps) == 2 else (1.0,)
        self.support = rng.random(grid.shape) < 0.7 if features.has_support else None
        alive = rng.uniform(0.7, 1.3, 64) * (rng.random(64) > 0.1 * features.has_dead_crystals)
        self.scanner = mt.Scanner.from_layout(POLYGON, alive)
        start, end = line_ends(features.is_list_mode)
        escape = np.exp(-joseph_matrix(WATER.grid, start, end) @ WATER.values.ravel())
        if features.is_list_mode:
            self.factors = CALIBRATION * pair_efficiencies(self.scanner, crystal_pairs()) * escape
            per_mm, self.field_of_view = self.factors, bore_of(self.scanner, grid)
        else:
            self.factors = alive[rng.integers(64, size=len(start))] * escape
            per_mm, self.field_of_view = self.factors / grid.voxel_size[2], CYLINDER.field_of_view(grid)
        self.background_per_mm = features.has_background * rng.uniform(0.1, 0.3, len(start)) * per_mm
        before_projection, self.classes = self._image_operator(), []
        for label, (fwhm_ps, fraction) in enumerate(zip(features.fwhms_ps, self.fractions, strict=True)):
            matrix = fraction * per_mm[:, None, None] * projection(features.is_list_mode, grid, fwhm_ps)
            background = fraction * self.background_per_mm[:, None] * self._stretch_mm(fwhm_ps)
            kept = self._kept_bins(label)[None] if fwhm_ps else np.ones((1, 1))
            self.classes.append(DenseClass((kept[..., None] * matrix) @ before_projection, kept * background))

    def _image_operator(self):
        shape, sigma = self.features.grid.shape, self.features.psf_fwhm_mm / np.sqrt(8 * np.log(2)) / 12
        voxels = np.eye(np.prod(shape)).reshape(-1, *shape) * (1 if self.support is None else self.support)
        voxels = voxels * (self.field_of_view if self.features.is_list_mode else 1)  # No activity lies past the bore.
        blurred = ndimage.gaussian_filter(voxels, (0, sigma, sigma, sigma), mode="constant", truncate=8)
        return (blurred * self.field_of_view).reshape(len(voxels), -1).T

    def _window_mm(self, label):
        """In list mode, the slower class records more on one side."""
        reach_mm = (WINDOW_BINS if self.features.has_window else BINS) * BIN_MM / 2
        return -reach_mm, reach_mm + BIN_MM * (label and self.features.is_list_mode and self.features.has_window)

    def _kept_bins(self, label):
        low_mm, high_mm = self._window_mm(0 if self.features.is_mixed else label)
        return (centres_mm(BINS) > low_mm) & (centres_mm(BINS) < high_mm)

    def _stretch_mm(self, fwhm_ps):
        return BIN_MM if fwhm_ps else np.ptp(self._window_mm(1)) if any(self.features.fwhms_ps) else 1.0

    def means(self, image):
        return [item.matrix @ image.ravel() + item.background for item in self.classes]

    def terms(self, counts):
        """Each term's model and counts."""
        if not self.features.is_mixed:
            return list(zip(self.classes, counts, strict=True))
        return [(DenseClass(*map(sum, zip(*self.classes, strict=True))), sum(counts))]

    def scan(self, counts):
        """Wherever the model expects nothing, it holds stray counts that must be left out."""
        counts = [
            np.where(item.matrix.any(axis=2) | (item.background > 0), y, 1.0)
            for item, y in zip(self.classes, counts, strict=True)
        ]
        return self._list_mode(counts) if self.features.is_list_mode else self._sinograms(counts)

    def _timing(self, label, **more):
        fwhm_ps = self.features.fwhms_ps[label]
        return mt.TimingClass(fwhm_ps and mt.GaussianKernel(fwhm_ps), self.fractions[label], **more)

    def _list_mode(self, counts):
        """Each event is cut into one copy for each subset, so that every subset is free of noise too."""
        parts, copies = [], self.features.subsets
        for label, y in enumerate(counts):
            line, tof_bin = np.nonzero(y)
            parts.append((line, centres_mm(y.shape[1])[tof_bin], np.full(len(line), label), y[line, tof_bin] / copies))
        line, tof_mm, label, y = (np.concatenate(column).repeat(copies) for column in zip(*parts, strict=True))
        background = self.background_per_mm[line] if self.features.has_background else None
        events = mt.Events.from_crystals(
            self.scanner.positions_mm, crystal_pairs()[line], tof_mm, label, counts=y, background=background
        )
        classes = [self._timing(k, tof_bin_mm=BIN_MM, tof_window_mm=self._window_mm(k)) for k in range(len(counts))]
        return mt.Scan(
            events=events, classes=classes, scanner=self.scanner, grid=self.features.grid, attenuation_per_mm=WATER,
            calibration=CALIBRATION,
        )  # fmt: skip

    def _sinograms(self, counts):
        kept = self._kept_bins(0)

        def sinogram(values):
            values = values.T[kept] if values.shape[1] > 1 else values.T
            layout = replace(CYLINDER, tof_bins=len(values)) if len(values) > 1 else CYLINDER.without_tof()
            return Sinogram.from_array(layout, np.float32(values).reshape(layout.shape))

        additive = [sinogram(item.background / np.maximum(self.factors, 1e-30)[:, None]) for item in self.classes]
        return SinogramScan(
            counts=list(map(sinogram, counts)), classes=list(map(self._timing, range(len(counts)))),
            grid=self.features.grid, mult_factors=sinogram(self.factors[:, None]),
            additive=additive if self.features.has_background else None,
        )  # fmt: skip
