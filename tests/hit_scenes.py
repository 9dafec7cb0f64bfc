"""Detectors whose timing follows laws of their own. Their errors are drawn here, and not by the simulator."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import exponnorm, norm

import multitof as mt
from multitof.simulation import simulate
from tests.dense import MM_PER_PS

TAIL_PS = 250.0


@dataclass(frozen=True)
class Law:
    """`hit` gives the walk and σ in ps, and the chance of a further delay, which is exponential or else Gaussian."""

    features: tuple[str, ...]
    hit: Callable
    is_exponential: bool = True

    def drawn(self, rng, count):
        every = {
            "rise": 0.8 + rng.gamma(2, 0.35, (count, 2)),
            "energy": rng.uniform(0.6, 1.4, (count, 2)),
            "useless": rng.normal(size=(count, 2)),
        }
        return {name: every[name] for name in self.features}

    def errors_ps(self, rng, features):
        walk_ps, sigma_ps, chance = self.hit(**features)
        size = walk_ps.shape
        delays_ps = rng.exponential(TAIL_PS, size) if self.is_exponential else rng.normal(TAIL_PS, TAIL_PS, size)
        late_ps = (rng.random(size) < chance) * delays_ps
        return np.subtract(*(rng.normal(walk_ps, sigma_ps) + late_ps).T)

    def peaks_and_widths_ps(self, features):
        walk_ps, sigma_ps, chance = np.broadcast_arrays(*self.hit(**features))
        sigma_ps, (first, second) = np.hypot(*sigma_ps.T)[:, None], chance.T[..., None]
        places_ps = sigma_ps * np.linspace(-5, 5, 2001)
        late = exponnorm.pdf(places_ps, TAIL_PS / sigma_ps, scale=sigma_ps)
        both = (late + late[:, ::-1]) / 2
        if not self.is_exponential:
            late = norm.pdf(places_ps, TAIL_PS, np.hypot(sigma_ps, TAIL_PS))
            both = norm.pdf(places_ps, 0, np.hypot(sigma_ps, 2**0.5 * TAIL_PS))
        density = (1 - first) * (1 - second) * norm.pdf(places_ps, scale=sigma_ps)
        density += first * (1 - second) * late + second * (1 - first) * late[:, ::-1] + first * second * both
        peaks_ps = places_ps[np.arange(len(density)), density.argmax(axis=1)]
        widths_ps = (density > density.max(axis=1, keepdims=True) / 2).sum(axis=1) * sigma_ps[:, 0] / 200
        return np.subtract(*walk_ps.T) + peaks_ps, widths_ps


def _rising(rise, **_):
    return 330 * np.sqrt(rise), 55 * rise, 0


def _tailed(rise):
    return *_rising(rise)[:2], np.clip(0.3 * (rise - 0.8), 0, 0.5)


LAWS = {
    "rising": Law(("rise",), _rising),
    "not monotonic": Law(("rise",), lambda rise: (90 * np.sin(3.5 * rise), 85 + 40 * np.cos(3 * rise), 0)),
    "two features": Law(("rise", "energy"), lambda rise, energy: (150 * rise / energy, 55 * rise / energy**0.5, 0)),
    "useless feature": Law(("rise", "useless"), _rising),
    "long tails": Law(("rise",), _tailed),
    "Gaussian tails": Law(("rise",), _tailed, is_exponential=False),
}


def raw_scan(law, phantom, scanner, events, seed=0, offsets_ps=None, **options):
    """As `convert --features` leaves it: with features, and no kernel."""
    exact = [mt.TimingClass(mt.GaussianKernel(1), 1.0, crystal_offsets_ps=offsets_ps)]
    scan, rng = simulate(phantom, scanner, exact, events=events, seed=seed, **options), np.random.default_rng(seed)

    def measured(events):
        features = law.drawn(rng, len(events))
        return events.replace(tof_mm=events.tof_mm + law.errors_ps(rng, features) * MM_PER_PS, features=features)

    delayeds = scan.delayeds and measured(scan.delayeds)
    return replace(scan, events=measured(scan.events), delayeds=delayeds, classes=[mt.TimingClass(None)])


def misses(law, calibrated):
    """The RMS error of the events' shifts in ps, and the relative one of their widths."""
    events = calibrated.events[:3000]
    peaks_ps, widths_ps = law.peaks_and_widths_ps({name: np.float64(own) for name, own in events.features.items()})
    shifts_ps = events.shift_ps + calibrated.classes[0].kernel.quantile_mm(0.5) / MM_PER_PS
    return np.sqrt(np.mean((shifts_ps - peaks_ps) ** 2)), np.sqrt(np.mean((events.fwhm_ps / widths_ps - 1) ** 2))
