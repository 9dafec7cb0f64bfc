"""Positron emitters and their decay."""

import re
from dataclasses import dataclass

import numpy as np

from multitof.errors import InputError, positive

_HOUR, _DAY = 3600.0, 86400.0
# The half-life in s, and the positrons of all branches for each decay.
_KNOWN = {
    "C-11": (1221.66, 0.9975),
    "N-13": (598.02, 0.9982),
    "O-15": (122.46, 0.9989),
    "F-18": (6584.04, 0.9686),
    "Na-22": (950.7 * _DAY, 0.9036),
    "Cu-64": (12.7003 * _HOUR, 0.1752),
    "Ga-68": (4069.8, 0.8888),
    "Ge-68": (270.95 * _DAY, 0.8888),  # In equilibrium with its daughter, Ga-68.
    "Rb-82": (75.9, 0.954),
    "Zr-89": (78.41 * _HOUR, 0.2275),
    "Y-90": (64.04 * _HOUR, 3.19e-5),
    "I-124": (4.176 * _DAY, 0.227),
}


@dataclass(frozen=True)
class Isotope:
    """A positron emitter.

    Attributes:
        half_life_s: Its half-life.
        positron_fraction: The share of its decays that give a positron.
        name: For reports.
    """

    half_life_s: float
    positron_fraction: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "half_life_s", positive("the half-life", self.half_life_s))
        object.__setattr__(self, "positron_fraction", positive("positron_fraction", self.positron_fraction))
        if self.positron_fraction > 1:
            raise InputError(f"positron_fraction is a share, so at most 1, not {self.positron_fraction:g}")

    def __str__(self) -> str:
        return f"{self.name or 'an isotope'} with a half-life of {self.half_life_s:.6g} s"


def isotope_of(given: Isotope | str) -> Isotope:
    """A name may be written as F-18, F18 or 18F, in any letter case."""
    if isinstance(given, Isotope):
        return given
    letters, digits = ("".join(re.findall(pattern, str(given))) for pattern in (r"[^\W\d_]", r"\d"))
    if (name := f"{letters.capitalize()}-{digits}") not in _KNOWN:
        raise InputError(f"the isotope {given!r} is unknown; choose from {', '.join(_KNOWN)}, or give its half-life")
    return Isotope(*_KNOWN[name], name)


def decays_per_bq(isotope: Isotope, starts_s: np.ndarray | float, ends_s: np.ndarray | float) -> np.ndarray:
    """Between two times, from 1 Bq at time 0."""
    rate = np.log(2) / isotope.half_life_s
    return -np.exp(-rate * starts_s) * np.expm1(-rate * (ends_s - starts_s)) / rate
