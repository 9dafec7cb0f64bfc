"""Scatter varies slowly from crystal to crystal, so it is simulated for a few of them and interpolated."""

from typing import NamedTuple

import numpy as np

from multitof.geometry.detectors import Detectors

NEIGHBOURS = 4
MAX_NODES = 640
_GAP_PER_RADIUS = 0.15
_FITTED_DETECTORS = 8000


class Nodes(NamedTuple):
    """The chosen detectors. Each detector has the `weights` of its `nearest` nodes."""

    positions_mm: np.ndarray
    normals: np.ndarray
    nearest: np.ndarray
    weights: np.ndarray


def choose_nodes(detectors: Detectors, most: int = MAX_NODES) -> Nodes:
    """Each new node is the detector farthest from all the earlier ones, which suits a scanner of any shape."""
    from scipy.spatial import KDTree

    points = detectors.positions_mm.astype(np.float64)
    chosen, squared_gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < most:
        np.minimum(squared_gaps, np.square(points - points[chosen[-1]]).sum(axis=1), out=squared_gaps)
        if len(chosen) > NEIGHBOURS and squared_gaps.max() < (_GAP_PER_RADIUS * detectors.radius_mm) ** 2:
            break
        chosen.append(int(squared_gaps.argmax()))
    distances_mm, nearest = KDTree(points[chosen]).query(points, NEIGHBOURS + 1)
    nearest, limit_mm = nearest[:, :-1], 1.01 * distances_mm[:, -1:] + 1e-6
    weights = 1 / (distances_mm[:, :-1] + 1e-3 * limit_mm) - 1 / limit_mm / 1.001
    weights /= weights.sum(axis=1, keepdims=True)
    # Tilt the weights so that they reproduce a slope too.
    middle = np.einsum("nk,nka->na", weights, points[chosen][nearest])
    offsets = points[chosen][nearest] - middle[:, None]
    spread = np.einsum("nk,nka,nkb->nab", weights, offsets, offsets) + 0.005 * limit_mm[..., None] ** 2 * np.eye(3)
    tilt = np.linalg.solve(spread, (points - middle)[..., None])
    weights = np.maximum(weights * (1 + (offsets @ tilt)[..., 0]), 0)
    weights /= weights.sum(axis=1, keepdims=True)
    return Nodes(
        points[chosen],
        detectors.normals[chosen].astype(np.float64),
        nearest.astype(np.int32),
        weights.astype(np.float32),
    )


def sharpening(nodes: Nodes, detectors: Detectors) -> np.ndarray:
    """(node, node): from a smooth function's values at the nodes to those whose interpolation fits it best.

    Plain interpolation would move scatter from the peak into the tails, which are what its scale is fitted to.
    """
    from scipy.interpolate import RBFInterpolator

    count, rng = len(nodes.positions_mm), np.random.default_rng(0)
    rows = rng.permutation(len(detectors.positions_mm))[:_FITTED_DETECTORS]
    gap_mm = np.median(np.linalg.norm(np.diff(nodes.positions_mm[nodes.nearest[rows, :2]], axis=1), axis=2))
    if len(np.unique(nodes.positions_mm, axis=0)) < count:
        return np.eye(count, dtype=np.float32)
    smooth = RBFInterpolator(nodes.positions_mm, np.eye(count), kernel="multiquadric", epsilon=1 / gap_mm)
    plain = np.zeros((len(rows), count))
    np.put_along_axis(plain, nodes.nearest[rows], nodes.weights[rows], axis=1)
    return np.linalg.lstsq(plain.T @ plain, plain.T @ smooth(detectors.positions_mm[rows]), None)[0].astype(np.float32)
