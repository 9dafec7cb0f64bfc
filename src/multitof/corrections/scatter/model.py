"""From an activity image to the scatter on every line."""

import math

import numpy as np
from scipy import ndimage

from multitof.corrections.scatter.nodes import MAX_NODES, choose_nodes, sharpening
from multitof.corrections.scatter.response import Response
from multitof.corrections.scatter.table import ScatterTable
from multitof.corrections.scatter.transport import ScatterTransport
from multitof.geometry.boxes import LEAST_COSINE
from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import Image
from multitof.geometry.resample import along_axes, coarsened
from multitof.support.arrays import ratio

# For all nodes together. Noise in a scatter estimate brightens the image, which takes up the counts in its dips.
_HISTORIES = 1_000_000
# For each node: enough to see how the scatter changes, and for a fit to all lines together.
ROUGH_HISTORIES, FIT_HISTORIES = 250, 1500
_VOXELS, _FINEST_VOXEL_PER_RADIUS = 30_000, 1 / 40
# A fast class sees the peak that small angles leave at a hot region. With the most nodes, memory allows half the steps.
_TOF_STEPS = 56


class ScatterModel:
    """Scatter in one object, as one scanner sees it."""

    def __init__(
        self,
        attenuation_per_mm: Image,
        detectors: Detectors,
        response: Response,
        multiple: bool = True,
        nodes: int = MAX_NODES,
    ) -> None:
        self._nodes, self._multiple, self._detectors = choose_nodes(detectors, nodes), multiple, detectors
        self._transport = ScatterTransport(_coarse(attenuation_per_mm, detectors), self._nodes, response)
        self._sharpening = sharpening(self._nodes, detectors)
        self._tof_steps = min(_TOF_STEPS, int(_TOF_STEPS / 2 * (MAX_NODES / len(self._nodes.positions_mm)) ** 2))
        apart_mm = self._nodes.positions_mm[:, None] - self._nodes.positions_mm
        squared = np.maximum(np.square(apart_mm).sum(axis=2), detectors.spacing_mm**2)
        cosines = np.einsum("ija,ia->ij", apart_mm, self._nodes.normals) / np.sqrt(squared)
        cosines = np.maximum(cosines, LEAST_COSINE)  # Grazing lines have next to no trues to compare with.
        self._true_efficiency = cosines * cosines.T / (2 * np.pi * squared)

    def reach_mm(self, *activities: Image) -> float:
        """The greatest TOF position of their scatter. A photon's detour moves that past the activity."""
        centre_mm, grids = self._detectors.centre_mm[::-1, None], (each.cropped().grid for each in activities)
        corners_mm = np.abs([[axis[[0, -1]] for axis in grid.axes_mm()] - centre_mm for grid in grids])
        reach_mm = math.hypot(corners_mm[:, 0].max(), corners_mm[:, 1:].max()) + 0.3 * self._detectors.radius_mm
        return min(reach_mm, float(np.linalg.norm(self._nodes.positions_mm - self._detectors.centre_mm, axis=1).max()))

    def scatter_of(
        self, activity: Image, histories: int | None = None, reach_mm: float | None = None, seed: int = 0,
        drawn_from: Image | None = None,
    ) -> ScatterTable:  # fmt: skip
        """Before any timing error. Tables of one `reach_mm` can be added.

        `histories` are followed for each node. By default they are enough for an image.

        Tables of one `drawn_from` follow the same histories, so most noise cancels in their ratio. That image is on the
        activity's grid, and positive wherever the activity is.
        """
        reach_mm = reach_mm or self.reach_mm(activity)
        histories = histories or _HISTORIES // len(self._nodes.positions_mm)
        step_mm, bins = 2 * reach_mm / self._tof_steps, self._tof_steps + 1
        if drawn_from is None:
            activity = drawn_from = activity.cropped()
        table = self._transport.run(activity, drawn_from, histories, step_mm, bins, self._multiple, seed)
        table /= (self._true_efficiency * step_mm).astype(np.float32)[..., None]
        # Sharing a path between two TOF positions, and interpolating those, each add a variance of step² / 6.
        # These taps take that off again, and pass none of the noise that alternates from one position to the next.
        along_tof = ndimage.convolve1d(np.eye(bins, dtype=np.float32), np.array([-5, 12, 34, 12, -5]) / 48)
        table = along_axes(table, [self._sharpening, self._sharpening, along_tof])
        sums, table = np.maximum(table.sum(axis=2, keepdims=True), 0), np.maximum(table, 0)
        return ScatterTable(self._nodes, table * ratio(sums, table.sum(axis=2, keepdims=True)), -reach_mm, step_mm)


def _coarse(attenuation_per_mm: Image, detectors: Detectors) -> Image:
    box = attenuation_per_mm.cropped()
    extent_mm = np.multiply(box.grid.shape, box.grid.voxel_size)
    voxel_mm = max((extent_mm.prod() / _VOXELS) ** (1 / 3), _FINEST_VOXEL_PER_RADIUS * detectors.radius_mm)
    return coarsened(box, voxel_mm)
