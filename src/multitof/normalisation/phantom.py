"""What a known phantom gives on the scanner's lines, before any crystal's own efficiency."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from multitof.corrections.correct import response_of
from multitof.corrections.scatter.beyond import continued_attenuation
from multitof.corrections.scatter.model import FIT_HISTORIES, ScatterModel
from multitof.forward.listmode import ListModeModel
from multitof.geometry.boxes import GOLDEN
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.lines import Lines
from multitof.geometry.resample import coarsened, gaussian_filter, resample
from multitof.geometry.scanner import Scanner
from multitof.model.classes import common_window_mm
from multitof.projectors.lines import project_lines
from multitof.support.sampling import AMPLE_ROWS

BESIDE, GRAZING, THROUGH = range(3)
# The phantom's outline is blurred over this many crystals. Lines are told apart by these shares of a usual integral.
_BLUR_CRYSTALS, _ZONE_EDGES = 2.0, (0.002, 0.15)


class Zones:
    """Tells the lines that pass the phantom by, those that graze it and those that go through it."""

    def __init__(self, activity: Image, scanner: Scanner) -> None:
        self._positions_mm, spacing_mm = scanner.positions_mm, scanner.spacing_mm()
        box = coarsened(activity, spacing_mm).grid
        grid = ImageGrid(tuple(np.add(box.shape, 8)), tuple(np.maximum(box.voxel_size, spacing_mm / 2)), box.centre_mm)
        values = gaussian_filter(grid, _BLUR_CRYSTALS * spacing_mm)(resample(activity, grid))
        self._blurred, along_x = Image(values, grid), values.sum(axis=2, dtype=float) * grid.voxel_size[2]
        self._edges = np.multiply(_ZONE_EDGES, np.square(along_x).sum() / along_x.sum())

    def __call__(self, pairs: np.ndarray) -> np.ndarray:
        integrals = project_lines(self._blurred, Lines(self._positions_mm, self._positions_mm, pairs))
        return (integrals > self._edges[0]).astype(np.uint8) + (integrals > self._edges[1])


@dataclass(frozen=True, eq=False)
class PhantomLines:
    """Lines that each stand for `weight` of the scanner's. Their trues and scatter are those of all of these."""

    pairs: np.ndarray
    weight: float
    zone: np.ndarray
    trues: np.ndarray
    scatter: np.ndarray


def phantom_lines(
    model: ListModeModel, activity: Image, zones: Zones, modules: np.ndarray, wanted: int
) -> PhantomLines:
    """For an activity in decays per mm³, on about as many lines as are wanted, between the marked `modules`."""
    scanner, detectors, attenuation = model.scan.scanner, model.detectors, model.scan.attenuation_per_mm
    assert attenuation is not None
    physics = ScatterModel(continued_attenuation(attenuation, detectors), detectors, response_of(model))
    table = physics.scatter_of(continued_attenuation(activity, detectors), FIT_HISTORIES)
    scatter = table.summed(common_window_mm(model.classes))
    box, parts = activity.cropped(), []
    for drawn, weight in _lattice(scanner, wanted):
        pairs = drawn[modules[tuple(scanner.module[drawn.T])]]
        pairs = pairs[model.efficiencies(pairs) > 0]
        zone, trues = zones(pairs), np.zeros(len(pairs), np.float32)
        trues[zone != BESIDE] = model.weighted(pairs[zone != BESIDE]).trues(box, model.classes, detectors)
        flat = model.efficiencies(pairs, flat=True)
        parts.append((pairs, zone, trues * weight, scatter.at(pairs, np.zeros(len(pairs))) * flat * weight))
    pairs, *columns = map(np.concatenate, zip(*parts, strict=True))
    return PhantomLines(pairs, weight, *columns)


def _lattice(scanner: Scanner, wanted: int) -> Iterator[tuple[np.ndarray, float]]:
    """Chunks of pairs, and the number of lines that each pair stands for.

    The crystals are ordered ring by ring, and each has its partners at even strides along that order. These fall
    between each other from ring to ring, so any sum over them is far less noisy than one over random partners.
    """
    x, y, z = (scanner.positions_mm - scanner.positions_mm.mean(axis=0)).T
    levels = scanner.rings() if scanner.layout else np.rint((z - z.min()) / scanner.spacing_mm())
    ring, count = np.unique(levels, return_inverse=True)[1], scanner.crystals
    order, per_ring = np.lexsort((np.arctan2(y, x), ring)).astype(np.int32), count / (ring.max() + 1)
    stride = count**2 / 2 / wanted
    stride = 1.0 if stride < 2 else per_ring / (math.floor(per_ring / stride) + GOLDEN)
    strides = np.arange(math.ceil(count / 2 / stride))
    for some in np.array_split(strides, min(math.ceil(len(strides) * count / AMPLE_ROWS), len(strides))):
        steps = 1 + (stride * (some[:, None] + ring[order] * GOLDEN % 1)).astype(int)
        places = np.broadcast_to(np.arange(count), steps.shape)
        # Half way round, each pair would come from both of its ends.
        is_once = (2 * steps < count) | ((2 * steps == count) & (places < steps))
        yield np.column_stack([order[places[is_once]], order[(places + steps)[is_once] % count]]), stride
