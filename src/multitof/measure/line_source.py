"""Find a thin source from the lines of a scan alone. A point is a short line along z. Points are (x, y, z) in mm."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from multitof.errors import InputError
from multitof.model.events import Events
from multitof.model.scan import Scan

STRIP_MM = 20.0
_SAMPLED_EVENTS, _LEAST_EVENTS = 30_000, 500
# The scatter's profile narrows with the ring. In a small one, its top within NU 2's strip would pass for trues.
_WHOLE_BODY_MM, _STRIP_PER_RADIUS = 300.0, 1 / 18
_WIDEST_MM, _CORE_MM, _STEEPEST = 12.0, 6.0, 0.2
_FWHM_PER_MEDIAN = 3.49  # A Gaussian's FWHM over the median distance from its middle.


class Line(NamedTuple):
    point_mm: np.ndarray
    direction: np.ndarray = np.array([0.0, 0.0, 1.0])

    def passed_by(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        """By how many mm each event misses this line, with a sign, and the TOF position at which it comes nearest."""
        start, end = events.lines.end_points()
        along = end - start
        along /= np.linalg.norm(along, axis=1, keepdims=True).clip(1e-6)
        away_mm, cosine = self.point_mm - (start + end) / 2, along @ self.direction
        sine_squared = (1 - cosine**2).clip(1e-12)
        miss_mm = np.einsum("ij,ij->i", away_mm, np.cross(along, self.direction)) / np.sqrt(sine_squared)
        return miss_mm, (np.einsum("ij,ij->i", away_mm, along) - cosine * (away_mm @ self.direction)) / sine_squared


class Source(NamedTuple):
    """`fwhm_mm` is its width as the lines see it. Its trues lie within `strip_mm`. It was found from `sample`."""

    line: Line
    fwhm_mm: float
    strip_mm: float
    is_alone: bool
    sample: Events


def true_weights(miss_mm: np.ndarray, strip_mm: float) -> np.ndarray:
    """Their sum is the count within `strip_mm` of the source, less the straight line between the strip's edges.

    The edges are read with a triangular window, since a plain bin holds more or fewer of the scanner's lines by chance.
    """
    beyond = np.abs(miss_mm) / strip_mm - 1
    return (beyond <= 0) - 4 * (1 - 4 * np.abs(beyond)).clip(0)


def find_source(scan: Scan) -> Source:
    """The strongest, if there are several."""
    events, rng = scan.events, np.random.default_rng(0)
    if len(events) < _LEAST_EVENTS:
        raise InputError(f"has {len(events)} events, which are too few to find a source")
    sample = events[np.sort(rng.choice(len(events), min(len(events), _SAMPLED_EVENTS), replace=False))]
    if sample.counts is not None and sample.counts.any():
        sample = sample[rng.choice(len(sample), len(sample), p=sample.counts / sample.counts.sum(dtype=float))]
    line = _fitted(sample, _busiest_place(sample, rng))
    miss_mm = np.abs(line.passed_by(sample)[0])
    trues, in_strip = true_weights(miss_mm, STRIP_MM).sum(), np.sort(miss_mm[miss_mm <= STRIP_MM])
    trues_within = np.arange(len(in_strip)) - (len(in_strip) - trues) * in_strip / STRIP_MM
    fwhm_mm = _FWHM_PER_MEDIAN * in_strip[trues_within <= trues / 2].max(initial=0)
    if trues < max(len(in_strip) / 4, _LEAST_EVENTS / 2) or fwhm_mm > _WIDEST_MM:
        raise InputError(f"shows no point source, and no line source along z, that is under {_WIDEST_MM:g} mm wide")
    other_mm = _busiest_place(sample[miss_mm > STRIP_MM], rng).passed_by(sample)[0]
    is_alone = true_weights(other_mm, _CORE_MM).sum() < 0.1 * trues
    radius_mm = np.median(np.hypot(*scan.scanner.positions_mm[:, :2].T))
    narrowed_mm = np.clip(_STRIP_PER_RADIUS * radius_mm, 2 * fwhm_mm, STRIP_MM)
    strip_mm = STRIP_MM if radius_mm >= _WHOLE_BODY_MM else narrowed_mm
    return Source(line, float(fwhm_mm), float(strip_mm), bool(is_alone), sample)


def _busiest_place(events: Events, rng: np.random.Generator) -> Line:
    """Where most pairs of lines cross, as seen along z."""
    start, end = (np.column_stack([points[:, :2], np.ones(len(points))]) for points in events.lines.end_points())
    lines = np.cross(start, end)
    x, y, scale = np.cross(lines, rng.permutation(lines)).T
    reach_mm, crosses = np.abs(start).max(initial=1), scale != 0
    edges_mm = np.linspace(-reach_mm, reach_mm, 256)
    counts = np.histogram2d(x[crosses] / scale[crosses], y[crosses] / scale[crosses], [edges_mm, edges_mm])[0]
    busiest = np.unravel_index(ndimage.gaussian_filter(counts, 1).argmax(), counts.shape)
    return Line(np.append(edges_mm[list(busiest)] + reach_mm / 255, 0))


def _fitted(events: Events, guess: Line) -> Line:
    miss_mm, tof_mm = guess.passed_by(events)
    is_near = np.abs(miss_mm) < STRIP_MM
    if is_near.sum() < _LEAST_EVENTS / 2:
        return guess
    start, end = events.lines.end_points()
    rise = (end - start)[:, 2] / np.linalg.norm(end - start, axis=1).clip(1e-6)
    z_mm = (start + end)[:, 2] / 2 + tof_mm * rise
    low_mm, middle_mm, high_mm = np.percentile(z_mm[np.argsort(np.abs(miss_mm))[: is_near.sum() // 3]], [25, 50, 75])
    is_long, near = high_mm - low_mm > 2 * _CORE_MM, events[is_near]  # A point has no slope to fit.

    def line_of(values: np.ndarray) -> Line:
        direction = np.append(is_long * _STEEPEST * np.tanh(values[2:]), 1)
        return Line(np.append(values[:2], middle_mm), direction / np.linalg.norm(direction))

    first = np.append(guess.point_mm[:2], [0, 0])
    fit = optimize.least_squares(lambda x: line_of(x).passed_by(near)[0], first, loss="cauchy", f_scale=3, ftol=1e-5)
    return line_of(fit.x)
