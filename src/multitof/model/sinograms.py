"""Sinograms that are read block by block, and the scans made of them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeAlias, TypeVar

import numpy as np

from multitof.errors import InputError, naming, warn
from multitof.geometry.attenuation import check_attenuation
from multitof.geometry.grid import Image, ImageGrid, as_it_lay
from multitof.geometry.sinogram import SinogramLayout
from multitof.model.classes import TimingClass, check_classes, check_confusion, crystal_offsets_ps
from multitof.model.hit_timing import HitTiming
from multitof.model.kernels import is_timed
from multitof.model.scan import Corrections, Scan
from multitof.support.arrays import add_up, check_shape, finite_array
from multitof.support.digest import added_field
from multitof.support.progress import progress_bar


@dataclass(frozen=True, eq=False)
class Sinogram:
    """`block(tof_bin, segment)` gives (plane, view, tangential position), so no whole sinogram is ever held."""

    layout: SinogramLayout
    block: Callable[[int, int], np.ndarray]
    name: str = "sinogram"

    @classmethod
    def from_array(cls, layout: SinogramLayout, values: np.ndarray, name: str = "sinogram") -> "Sinogram":
        check_shape(name, values, layout.shape)
        return cls(layout, lambda tof_bin, segment: values[tof_bin, layout.planes_of(segment)], name)

    def amounts(self, tof_bin: int, segment: int) -> np.ndarray:
        """A block that is checked to be finite and not negative. Without TOF, it serves every TOF bin."""
        with naming(self.name):
            block = self.block(tof_bin if self.layout.tof_bins > 1 else 0, segment)
            with naming(f"TOF bin {tof_bin}, segment {self.layout.segments[segment][:2]}"):
                try:
                    return finite_array("values", block, non_negative=True)
                except InputError:  # The block may be nearly empty, and its rounding errors those of fuller ones.
                    return finite_array("values", block, non_negative=True, peak=self._peak)

    @cached_property
    def _peak(self) -> float:
        return max(float(np.nan_to_num(self.block(*index), posinf=0).max(initial=0)) for index in self.blocks())

    def blocks(self) -> Iterator[tuple[int, int]]:
        """Every (tof_bin, segment)."""
        return ((t, s) for s in range(len(self.layout.segments)) for t in range(self.layout.tof_bins))

    def content(self) -> Iterator[object]:
        yield self.layout
        yield from (self.block(*index) for index in self.blocks())

    def to_array(self) -> np.ndarray:
        values = np.empty(self.layout.shape, np.float32)
        for tof_bin, segment in self.blocks():
            values[tof_bin, self.layout.planes_of(segment)] = self.block(tof_bin, segment)
        return values


@contextmanager
def with_progress(sinogram: Sinogram, description: str, show: bool) -> Iterator[Sinogram]:
    """The same sinogram, with a bar that follows the reading of its blocks."""

    def block(tof_bin: int, segment: int) -> np.ndarray:
        bar.update()
        return sinogram.block(tof_bin, segment)

    with progress_bar(description, sinogram.layout.tof_bins * len(sinogram.layout.segments), show, "block") as bar:
        yield Sinogram(sinogram.layout, block, sinogram.name)


def summed(sinograms: Sequence[Sinogram]) -> Sinogram:
    if len(sinograms) == 1:
        return sinograms[0]
    return Sinogram(sinograms[0].layout, lambda *index: add_up(item.amounts(*index) for item in sinograms), "the sum")


def sum_of_present(sinograms: Sequence[Sinogram | None]) -> Sinogram | None:
    return summed(present) if (present := [item for item in sinograms if item is not None]) else None


@dataclass(frozen=True, eq=False, kw_only=True)
class SinogramScan:
    """One sinogram of counts per class, with the means m · (α_k P_k x + a_k) in STIR's units.

    Attributes:
        counts, classes: Fastest first.
        grid: The grid to reconstruct on, unless another is asked for.
        mult_factors: m, with or without TOF bins.
        additive: a_k, one per class.
        confusion: `confusion[k][l]` is the probability that an event of class k is counted in sinogram l.
        attenuation_per_mm: The map behind the attenuation in `mult_factors`, for `correct` and `check`.
        energy_window_kev, energy_resolution: As for a `Scanner`.
        corrections: Set by `correct`.
        exam: The header keys that go on to the image.
        delayeds: There are none, since the randoms are in `additive`.
    """

    counts: Sequence[Sinogram]
    classes: Sequence[TimingClass]
    grid: ImageGrid
    mult_factors: Sinogram | None = None
    additive: Sequence[Sinogram] | None = None
    confusion: np.ndarray | None = None
    attenuation_per_mm: Image | None = added_field(None, hashed=False)
    energy_window_kev: tuple[float, float] | None = added_field(None, hashed=False)
    energy_resolution: float | None = added_field(None, hashed=False)
    corrections: Corrections | None = added_field(None, hashed=False)
    exam: tuple[tuple[str, str], ...] = added_field((), hashed=False)
    delayeds: ClassVar[None] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", check_classes(self.classes))
        for name, given in (("classes", self.classes), ("additive terms", self.additive or self.counts)):
            if len(given) != len(self.counts):
                raise InputError(f"there are {len(given)} {name} for {len(self.counts)} sinograms")
        for label, (counts, item) in enumerate(zip(self.counts, self.classes, strict=True)):
            with naming(counts.name):
                if is_timed(item.kernel):
                    counts.layout.require_tof()
                self.layout.check_matches(counts.layout, may_lack_tof=True)
            for other in filter(None, (self.additive[label] if self.additive else None, self.mult_factors)):
                with naming(other.name):
                    counts.layout.check_matches(other.layout, may_lack_tof=other is self.mult_factors)
        if isinstance(self.classes[0].from_features, HitTiming):
            raise InputError("sinograms have no features, so their classes cannot take their timing from any")
        if crystal_offsets_ps(self.classes) is not None:
            warn("the crystals' offsets apply to list mode only; sinograms must have been binned with them")
            object.__setattr__(self, "classes", tuple(replace(item, crystal_offsets_ps=None) for item in self.classes))
        if self.attenuation_per_mm is not None:
            placed = as_it_lay(self.attenuation_per_mm, self.grid.patient_position)
            object.__setattr__(self, "attenuation_per_mm", check_attenuation(placed))
        if self.confusion is not None:
            object.__setattr__(self, "confusion", check_confusion(self.confusion, len(self.classes)))

    @property
    def layout(self) -> SinogramLayout:
        """With the TOF bins, if any class has them."""
        return max((counts.layout for counts in self.counts), key=lambda layout: layout.tof_bins)


AnyScan: TypeAlias = Scan | SinogramScan
ScanT = TypeVar("ScanT", bound=AnyScan)
