"""The factors under which a phantom's lines give the measured counts, from each crystal's fan sum.

    counts(i, j) = scale · e_i e_j · radial · oblique · (trues + s · scatter) + randoms

No TOF kernel enters, so the timing may still be uncalibrated.
"""

from functools import partial

import numpy as np

from multitof.corrections.correct import PLAUSIBLE_SCALES
from multitof.corrections.scatter.scales import BACKGROUND_ACCURACY, SCALE_SPREAD
from multitof.errors import InputError
from multitof.geometry.pairs import element_numbers
from multitof.geometry.scanner import Scanner
from multitof.normalisation.phantom import BESIDE, THROUGH, PhantomLines
from multitof.normalisation.tally import PLACES, SLABS, Tally, cells_of, place_bins
from multitof.support.arrays import ratio
from multitof.support.sampling import CLEAR_SIGMAS, LEAST_COUNTS, LIKELY_SIGMAS
from multitof.support.shrinkage import prior_counts, shrunk

_ROUNDS = 4
_LEAST_TRUES_PER_CRYSTAL = 10
# A geometric factor's last counts are left out: the phantom's exact edge decides them.
_USED_COUNTS = (0.9, 0.99)
_CENTRES = (np.arange(PLACES) + 0.5) / PLACES
# The radial factor is even in the distance from the axis.
_POWERS = ((2,), (1, 2))


class FanFit:
    """
    Attributes:
        factors: e, with a mean of about 1.
        geometric: (2, PLACES). The radial and the oblique factors.
        net, expected: Each crystal's trues and scatter through the phantom: those measured, and those for an e of 1.
        variance: That of `net`.
        randoms: Those on each line, which the caller sets.
    """

    def __init__(self, scanner: Scanner, lines: PhantomLines, counted: Tally) -> None:
        self._scanner, self._lines, self._counted = scanner, lines, counted
        self._through, self._beside = (np.flatnonzero(lines.zone == zone) for zone in (THROUGH, BESIDE))
        if not lines.trues[self._through].any():
            raise InputError("no line of the scanner goes through the phantom's activity; check the image's place")
        self._pairs, self._bins = lines.pairs[self._through], place_bins(scanner, lines.pairs)
        ring = np.unique(scanner.rings(), return_inverse=True)[1]
        self._groups = scanner.module, ring, element_numbers(scanner.module)
        self.factors, self.geometric = np.ones(scanner.crystals), np.ones((2, PLACES))
        self.scale, self.scatter_scale = 1.0, 1.0
        self.randoms = np.zeros(len(lines.pairs), np.float32)

    def improve(self) -> None:
        from scipy.sparse import coo_array

        crystals, gross = self._scanner.crystals, self._counted.fans.sum(axis=(1, 2))
        self.net = gross - sum(np.bincount(end, self.randoms[self._through], crystals) for end in self._pairs.T)
        if (each := max(float(self.net.sum()), 0) / (int(np.count_nonzero(gross)) or 1)) < _LEAST_TRUES_PER_CRYSTAL:
            raise InputError(
                f"a crystal has only about {each:.0f} counts from "
                f"the phantom, and needs {_LEAST_TRUES_PER_CRYSTAL}; scan for longer, or check the phantom's place"
            )
        matrix = coo_array((self._bare(self._through), tuple(self._pairs.T)), (crystals, crystals))
        for _ in range(_ROUNDS):
            self.expected = matrix @ self.factors + matrix.T @ self.factors
            self.scale = self.net.sum() / (self.factors @ self.expected)
            self.expected *= self.scale
            self.variance = gross
            self.factors = np.sqrt(self.factors * self._most_probable())
        self._fit_scatter()

    def _bare(self, rows: np.ndarray | slice, *, of_scatter: bool = False) -> np.ndarray:
        lines, (radial, oblique) = self._lines, self.geometric.astype(np.float32)
        counts = lines.scatter[rows]
        if not of_scatter:
            counts = lines.trues[rows] + np.float32(self.scatter_scale) * counts
        return counts * radial[self._bins[0, rows]] * oblique[self._bins[1, rows]]

    def on_lines(self, rows: np.ndarray | slice, *, of_scatter: bool = False) -> np.ndarray:
        """The trues and scatter, or the scatter alone before its own scale."""
        first, second = self.factors.astype(np.float32)[self._lines.pairs[rows].T]
        return self._bare(rows, of_scatter=of_scatter) * first * second * np.float32(self.scale)

    def _most_probable(self) -> np.ndarray:
        """A crystal departs from its module, its ring and its place in a module only as far as its counts can show."""
        purity = np.clip(self.net.sum() / self.variance.sum(), 0, 1)  # Randoms make counts worth less.
        counts, expected = self.net * purity, self.expected * purity * ~self.is_dead
        counts, factors = counts * (expected > 0), np.ones(len(counts))
        for group in self._groups:
            factors *= shrunk(np.bincount(group, counts).clip(0), np.bincount(group, expected * factors))[group]
        prior = prior_counts(counts, expected * factors)
        self.errors = 1 / np.sqrt(expected * factors + prior + 1e-9)
        factors *= np.maximum(counts + prior, 0) / (expected * factors + prior)
        return np.where(self.is_dead, ratio(self.net, self.expected), factors).clip(1e-6)

    @property
    def is_dead(self) -> np.ndarray:
        """Marks the crystals that have less than a tenth of their counts, where that cannot be chance."""
        by_chance = LIKELY_SIGMAS**2 + 2 * LIKELY_SIGMAS * np.sqrt(self.variance)
        return (self.net < 0.1 * self.expected) & (self.expected > by_chance)

    def _fit_scatter(self) -> None:
        """The lines beside the phantom show how much there is, and the physics where they say little."""
        simulated = self.on_lines(self._beside, of_scatter=True).sum(dtype=float)
        if simulated > 0:
            counts, randoms = self._counted.by_step[BESIDE].sum(), self.randoms[self._beside].sum(dtype=float)
            seen = (counts - randoms) / simulated
            variance = (counts + 1 + (BACKGROUND_ACCURACY * counts) ** 2) / simulated**2
            spread = max(SCALE_SPREAD**2, (seen - 1) ** 2 - variance)
            self.scatter_scale = float(np.clip(1 + (seen - 1) * spread / (spread + variance), 0, PLAUSIBLE_SCALES[1]))

    def net_by_step(self) -> tuple[np.ndarray, float]:
        """Counts that follow the trues in each step of time, and the variance of their sum.

        The lines beside the phantom show each step's randoms. Their scatter follows the trues, so it does no harm.
        """
        through, beside = self._counted.by_step[[THROUGH, BESIDE]]
        factor = float(ratio(*(self.randoms[rows].sum(dtype=float) for rows in (self._through, self._beside))))
        return through - factor * beside, float(through.sum() + factor**2 * beside.sum())

    def fit_geometry(self) -> None:
        """Each factor's logarithm is a low polynomial as far as the phantom shows it, and goes on level from there."""
        cells, fitted = cells_of(self._scanner, self._pairs), self.on_lines(self._through)
        # The end rings have the most oblique lines, so their efficiencies are left free beside that factor.
        first, second = np.divmod(np.arange(SLABS**2), SLABS)
        frees = np.ones((SLABS**2, 1)), np.eye(SLABS)[first] + np.eye(SLABS)[second]
        for axis, (powers, free) in enumerate(zip(_POWERS, frees, strict=True)):
            bins, gross = self._bins[axis, self._through], self._counted.by_cell[axis]
            bare, sums = fitted / self.geometric[axis, bins], partial(np.bincount, cells[axis], minlength=SLABS**2)
            by_place, expected = np.bincount(bins, bare, PLACES), sums(bare)
            net = gross - sums(self.randoms[self._through])
            last = min(int(np.searchsorted(np.cumsum(by_place), _USED_COUNTS[axis] * by_place.sum())), PLACES - 1)
            used = (np.minimum(net, expected) > LEAST_COUNTS) & (sums(bare * (bins > last)) < expected / 2)
            basis = np.power.outer(_CENTRES.clip(max=_CENTRES[last]), powers)
            means = np.array([sums(bare * column[bins])[used] / expected[used] for column in basis.T]).T
            variance = gross + sums(bare**2) * (1 - 1 / self._lines.weight)
            errors = np.hypot(np.sqrt(variance[used]) / net[used], BACKGROUND_ACCURACY)
            weights = _clear_weights(means, free[used], np.log(net[used] / expected[used]), errors)
            curve = np.exp(basis @ weights)
            self.geometric[axis] = curve / np.average(curve, weights=by_place)

    def geometric_tables(self) -> list[np.ndarray | None]:
        """As a scanner keeps them, or None where they are level."""
        knots = np.linspace(0, 1, PLACES // 2 + 1)
        return [np.interp(knots, _CENTRES, row).round(4) if np.ptp(row) > 1e-6 else None for row in self.geometric]


def _clear_weights(terms: np.ndarray, free: np.ndarray, wanted: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Those of the `terms` by least squares, or 0 unless they fit clearly better than the `free` terms alone."""
    if (freedom := len(wanted) - terms.shape[1] - np.count_nonzero(free.any(axis=0))) < 3:
        return np.zeros(terms.shape[1])
    squares = []
    for design in (free, np.hstack([terms, free])):
        weights = np.linalg.lstsq(design / errors[:, None], wanted / errors, None)[0]
        squares.append(np.square((design @ weights - wanted) / errors).sum())
    # Cells that scatter about the curve by more than their errors are that much less to be trusted.
    return weights[: terms.shape[1]] * (squares[0] - squares[1] > CLEAR_SIGMAS**2 * max(squares[1] / freedom, 1))
