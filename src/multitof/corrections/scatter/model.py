"""From an activity image to the scatter on every line."""

import math
from dataclasses import replace

import numpy as np

from multitof.corrections.scatter.nodes import choose_nodes
from multitof.corrections.scatter.response import Response
from multitof.corrections.scatter.table import ScatterTable
from multitof.corrections.scatter.transport import ScatterTransport
from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.resample import resample

HISTORIES = 4000
_VOXELS, _FINEST_VOXEL_PER_RADIUS = 30_000, 1 / 40
TOF_STEPS, _MAX_TOF_STEP_MM = 12, 25.0
# Lines that graze the detectors have next to no true counts to compare their scatter with.
_LEAST_COSINE = 0.15


class ScatterModel:
    """Scatter in one object, as one scanner sees it."""

    def __init__(self, attenuation_per_mm: Image, detectors: Detectors, response: Response, multiple: bool) -> None:
        self._nodes, self._multiple, self._detectors = choose_nodes(detectors), multiple, detectors
        self._transport = ScatterTransport(_coarse(attenuation_per_mm, detectors), self._nodes, response)
        apart_mm = self._nodes.positions_mm[:, None] - self._nodes.positions_mm
        squared = np.maximum(np.square(apart_mm).sum(axis=2), detectors.spacing_mm**2)
        cosines = np.einsum("ija,ia->ij", apart_mm, self._nodes.normals) / np.sqrt(squared)
        cosines = np.maximum(cosines, _LEAST_COSINE)
        self._true_efficiency = cosines * cosines.T / (2 * np.pi * squared)

    def scatter_of(self, activity: Image, histories: int = HISTORIES, tof_steps: int = TOF_STEPS) -> ScatterTable:
        """Before any timing error. `histories` are followed for each node."""
        activity = activity.cropped()
        corners_mm = np.abs([axis[[0, -1]] for axis in activity.grid.axes_mm()] - self._detectors.centre_mm[::-1, None])
        # A scattered photon's detour moves the TOF position past the activity.
        reach_mm = math.hypot(corners_mm[0].max(), corners_mm[1:].max()) + 0.3 * self._detectors.radius_mm
        steps = max(tof_steps, math.ceil(2 * reach_mm / _MAX_TOF_STEP_MM))
        step_mm = 2 * reach_mm / steps
        table = self._transport.run(activity, histories, step_mm, steps + 1, self._multiple)
        table /= (self._true_efficiency * step_mm).astype(np.float32)[..., None]
        return ScatterTable(self._nodes, table, -reach_mm, step_mm)


def _coarse(attenuation_per_mm: Image, detectors: Detectors) -> Image:
    box = attenuation_per_mm.cropped()
    extent_mm = np.multiply(box.grid.shape, box.grid.voxel_size)
    voxel_mm = max((extent_mm.prod() / _VOXELS) ** (1 / 3), _FINEST_VOXEL_PER_RADIUS * detectors.radius_mm)
    shape = np.ceil(extent_mm / voxel_mm).astype(int)
    grid: ImageGrid = replace(box.grid, shape=tuple(shape), voxel_size=tuple(extent_mm / shape))
    return Image(resample(box, grid), grid)
