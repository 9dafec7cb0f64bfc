"""Project between images and whole sinograms, in STIR's geometry and units."""

from collections.abc import Iterator

import numpy as np

from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.sinogram import SinogramLayout
from multitof.model.kernels import Kernel, is_timed
from multitof.model.sinograms import Sinogram
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.projectors.lines import LineProjector, project_lines
from multitof.projectors.profile import TofProfile
from multitof.support.arrays import to_numpy
from multitof.support.cache import CACHE_VERSION, cached_image
from multitof.support.digest import digest

ALL_VIEWS = slice(None)
_LINES_PER_CHUNK = 2**20


class SinogramProjector:
    """The P of STIR's parallelproj projector, for any kernel: lengths are in x voxels, and the image is
    cut to a cylinder. Without timing, any TOF bins share the line integral evenly.
    """

    def __init__(
        self,
        layout: SinogramLayout,
        grid: ImageGrid,
        kernel: Kernel | None,
        *,
        as_stir: bool = False,
        backend: Backend = DEFAULT_BACKEND,
    ) -> None:
        self.layout, self.grid, self._backend = layout, grid, backend
        self.profile = TofProfile(kernel, layout.require_tof()) if kernel is not None and is_timed(kernel) else None
        self.field_of_view = layout.field_of_view(grid, as_stir=as_stir)
        self.voxels_per_mm = 1 / grid.voxel_size[2] / (layout.tof_bins if self.profile is None else 1)

    def forward(self, image: np.ndarray, views: slice = ALL_VIEWS) -> Sinogram:
        """A sinogram whose blocks are computed as they are read. Other views than `views` are 0."""
        source = Image(image * self.field_of_view * np.float32(self.voxels_per_mm), self.grid).cropped()
        centres_mm = self.layout.tof_centres_mm()

        def block(tof_bin: int, segment: int) -> np.ndarray:
            values = np.zeros(self.layout.block_shape(segment), np.float32)
            for bins, lines in self._chunks(segment, views, None):
                projection = project_lines(source, lines, self.profile, centres_mm[tof_bin], self._backend)
                values.flat[bins] = to_numpy(projection)
            return values

        return Sinogram(self.layout, block, "the projection")

    def backward(self, sinogram: Sinogram, views: slice = ALL_VIEWS) -> np.ndarray:
        """The adjoint of `forward`."""
        centres_mm = self.layout.tof_centres_mm()
        parts = ((s, sinogram.block(t, s), centres_mm[t]) for t, s in sinogram.blocks())
        return self._backproject(parts, self.profile, views)

    def sensitivity(self, factors: Sinogram | None, views: slice = ALL_VIEWS) -> np.ndarray:
        """Pᵀ m, exact where the TOF window cuts the kernel. It is cached on disk."""

        def weights(segment: int) -> np.ndarray:
            return np.ones(self.layout.block_shape(segment), "f4") if factors is None else factors.amounts(0, segment)

        def compute() -> np.ndarray:
            if factors is not None and factors.layout.tof_bins > 1:
                return self.backward(Sinogram(self.layout, factors.amounts), views)
            parts = ((segment, weights(segment), 0.0) for segment in range(len(self.layout.segments)))
            return self._backproject(parts, window, views) * np.float32(1 if window else self.layout.tof_bins)

        # The TOF bins add up to one bin as wide as the window.
        window = self.profile and TofProfile(self.profile.kernel, self.layout.tof_bins * self.layout.require_tof())
        key = digest(CACHE_VERSION, self.layout, self.grid, self.field_of_view, window, factors, repr(views))
        return cached_image(key, compute)

    def _backproject(
        self, parts: Iterator[tuple[int, np.ndarray, float]], profile: TofProfile | None, views: slice
    ) -> np.ndarray:
        total = self._backend.xp.zeros(self.grid.shape)
        for segment, values, tof_mm in parts:
            flat = values.reshape(-1)
            for bins, lines in self._chunks(segment, views, values != 0):
                total += LineProjector.of(self.grid, lines, profile, tof_mm, self._backend).backward(flat[bins])
        return (to_numpy(total) * self.field_of_view * self.voxels_per_mm).astype(np.float32)

    def _chunks(self, segment: int, views: slice, wanted: np.ndarray | None) -> Iterator[tuple[np.ndarray, Lines]]:
        chosen = np.zeros(self.layout.block_shape(segment), bool)
        chosen[:, views] = True if wanted is None else wanted[:, views]
        bins = np.flatnonzero(chosen)
        for begin in range(0, len(bins), _LINES_PER_CHUNK):
            chunk = bins[begin : begin + _LINES_PER_CHUNK]
            yield chunk, self.layout.lines(segment, chunk)
