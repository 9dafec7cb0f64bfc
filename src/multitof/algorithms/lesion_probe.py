"""How fast a small lesion gains its contrast: a cheap probe of the data, and a tiny problem that behaves alike.

A faint pattern that repeats in small cells shows how each class answers a change of the image. That response follows
from the kernels, the voxels, the object's size and its background, and not from the noise. One cell then stands for the
whole scan.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from array_api_compat import array_namespace, device

from multitof.algorithms.task import Task
from multitof.geometry.grid import ImageGrid
from multitof.geometry.resample import gaussian_filter
from multitof.likelihood.term import DataTerm, Problem
from multitof.support.arrays import Array, ratio, to_numpy, total

LESION_MM, _LEAST_VOXELS = 10.0, 3
# An object that is less than this many lesions across, such as a mouse, is searched for smaller ones.
_LESIONS_ACROSS = 8
_CELL_LESIONS = 3
# The pattern's peak, as a share of the image. The response to so little is linear.
_FAINT = 0.1
CONVERGED_UPDATES = 500


class Lesion(NamedTuple):
    """A problem on one cell, without noise, and the share of the lesion's converged contrast that an image has.

    `contrast_of` also takes the FWHM in mm of a filter on that image.
    """

    problem: Problem
    contrast_of: Callable[[np.ndarray, float], float]


class LesionProbe:
    """For a lesion at a typical place in the object."""

    def __init__(self, task: Task) -> None:
        problem, grid, estimate = task.problem, task.problem.grid, task.local_estimate
        self._problem, self._pilot, self._mask = problem, task.pilot, estimate.mask
        object_mm = (total(estimate.mask) * math.prod(grid.voxel_size)) ** (1 / 3)
        self.diameter_mm = max(min(LESION_MM, object_mm / _LESIONS_ACROSS), _LEAST_VOXELS * max(grid.voxel_size[1:]))
        shape = np.minimum(np.ceil(_CELL_LESIONS * self.diameter_mm / np.array(grid.voxel_size)), grid.shape)
        self._cell = ImageGrid(tuple(shape.astype(int)), grid.voxel_size)
        self._activity = estimate.activity
        self._sensitivities = [total(t.sensitivity * estimate.mask) / total(estimate.mask) for t in problem.terms]

    @cached_property
    def _responses(self) -> list[np.ndarray]:
        return _responses(self._pilot.sample, self._pilot.smooth(), self._mask, self._cell.shape)

    def lesion(self, level: float) -> Lesion | None:
        """It has `level` times the activity around it. Points, lines and thin sheets have no room for one."""
        ball = _ball(self._cell, self.diameter_mm)
        shell = _ball(self._cell, 2 * self.diameter_mm) - ball
        if not (shell.any() and _folded(self._mask, self._cell.shape).all()):
            return None
        truth = self._activity * (1 + (level - 1) * ball)
        terms = [
            _CellTerm(np.full(truth.shape, seen, np.float32), response, truth, self._activity)
            for seen, response in zip(self._sensitivities, self._responses, strict=True)
        ]

        def reading(image: np.ndarray) -> float:
            return total(image * ball) / total(ball) - total(image * shell) / total(shell)

        together = np.average(self._responses, axis=0, weights=self._sensitivities)
        converged = reading(_filtered(truth, 1 - (1 - together) ** CONVERGED_UPDATES))
        if abs(converged) < 0.01 * self._activity:  # The grid or the data could not show it.
            return None

        def contrast_of(image: np.ndarray, fwhm_mm: float) -> float:
            return reading(gaussian_filter(self._cell, fwhm_mm)(image - self._activity)) / converged

        problem = Problem(cast(list[DataTerm], terms), self._cell, self._problem.fractions, self._problem.labels)
        return Lesion(problem, contrast_of)


def _responses(terms: Sequence[DataTerm], image: Array, mask: Array, cell: tuple[int, ...]) -> list[np.ndarray]:
    """For each term, the share of an error that one EM update takes out, over the cell's spatial frequencies.

    The pattern has all of them equally, with random phases. Single bumps would feel only their own few places.
    """
    spectrum = np.fft.rfftn(np.random.default_rng(0).standard_normal(cell))
    pattern = np.fft.irfftn(spectrum / np.abs(spectrum), cell, (0, 1, 2))
    pattern *= _FAINT / np.abs(pattern).max()
    more = [(0, size - period) for size, period in zip(image.shape, cell, strict=True)]
    factors = np.pad((1 + pattern).astype(np.float32), more, mode="wrap")
    changed, responses = image * array_namespace(image).asarray(factors, device=device(image)), []
    for term in terms:
        before, after = (_folded(term.em_backprojection(x) * mask, cell) for x in (image, changed))
        response = np.fft.rfftn(ratio(before - after, before)) / np.fft.rfftn(pattern)
        responses.append(response.real.clip(0, 1))
    return responses


def _folded(image: Array, cell: tuple[int, ...]) -> np.ndarray:
    """The sum over all cells."""
    padded = np.pad(to_numpy(image), [(0, -size % period) for size, period in zip(image.shape, cell, strict=True)])
    cells = padded.reshape(-1, cell[0], padded.shape[1] // cell[1], cell[1], padded.shape[2] // cell[2], cell[2])
    return cells.sum(axis=(0, 2, 4), dtype=np.float64)


def _ball(cell: ImageGrid, diameter_mm: float) -> np.ndarray:
    """Each voxel's share, with an edge that is a voxel wide."""
    z, y, x = np.ix_(*(axis - axis[len(axis) // 2] for axis in cell.axes_mm()))
    return np.clip((diameter_mm / 2 - np.sqrt(x**2 + y**2 + z**2)) / cell.voxel_size[2] + 0.5, 0, 1).astype(np.float32)


def _filtered(image: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    return np.fft.irfftn(np.fft.rfftn(image) * spectrum, image.shape, (0, 1, 2)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class _CellTerm:
    """What solvers use of a `DataTerm`, on a periodic cell. It has no noise, so its parts are all alike."""

    sensitivity: np.ndarray
    response: np.ndarray
    truth: np.ndarray
    activity: float

    @property
    def total_counts(self) -> float:
        return total(self.sensitivity * self.truth)

    def _on_lines(self, image: np.ndarray) -> np.ndarray:
        """The mean counts on the lines through each voxel, in the image's units."""
        return np.maximum(self.activity + _filtered(image - self.activity, self.response), 0)

    def em_backprojection(self, image: np.ndarray) -> np.ndarray:
        return self.sensitivity * ratio(self._on_lines(self.truth), self._on_lines(image))

    def _part(self, share: float) -> "_CellTerm":
        return replace(self, sensitivity=self.sensitivity * np.float32(share))

    def subsets(self, count: int) -> list["_CellTerm"]:
        return [self._part(1 / count)] * count

    def batches(self, count: int) -> list[Callable[[np.ndarray], np.ndarray]]:
        return [part.em_backprojection for part in self.subsets(count)]

    def split(self, share: float, rng: np.random.Generator) -> tuple["_CellTerm", "_CellTerm"]:
        return self._part(1 - share), self._part(share)
