"""What everything downstream may ask of a scan, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multitof.errors import InputError, warn
from multitof.forward.image_space import resolution_model
from multitof.forward.operator import Operator
from multitof.forward.sample import Sample
from multitof.forward.scatter import Scatter
from multitof.geometry.detectors import Detectors
from multitof.geometry.grid import ImageGrid
from multitof.likelihood.operators import masking
from multitof.likelihood.storage import Storage
from multitof.likelihood.term import DataTerm, Problem
from multitof.model.classes import ResolvedClass
from multitof.model.events import has_column
from multitof.model.scan import Scan, crystal_hits
from multitof.model.sinograms import AnyScan
from multitof.projectors.backend import DEFAULT_BACKEND, Backend
from multitof.support.memory import Memory, memory_cap, refuse_small_cap


@dataclass(frozen=True)
class TermsWanted:
    """What the terms of a problem are to be."""

    labels: list[int]
    is_pooled: bool
    groups: int | None
    grid: ImageGrid
    backend: Backend
    attenuation_weighting: bool


class ForwardModel(ABC):
    """The mean counts ȳ_k = m (α_k P_k x + a_k) of a scan.

    It alone knows m, the units of a_k, the TOF window and the field of view. It hands out data terms, samples and
    totals, but never all the counts, so a model may read them a chunk at a time or keep them on other machines.

    Attributes:
        is_mixed: Whether `problem` pools the classes, as TOF-mix MLEM does.
        energies: The energy window in keV and the energy resolution, where they are known.
        may_be_attenuated: Whether m holds a map's attenuation, or factors that came with the data.
        confines_activity: Whether the field of view is a bore, past which there is no activity to blur.
        listed: The scan, if it is list mode.
        views: Those of sinograms.
        exam: The header keys that go on to the image.
    """

    energies: tuple[tuple[float, float] | None, float | None]
    has_background: bool
    may_be_attenuated: bool
    confines_activity: bool
    listed: Scan | None = None
    views: int | None = None
    exam: tuple[tuple[str, str], ...] = ()

    def __init__(self, scan: AnyScan, is_mixed: bool, progress: bool) -> None:
        self.scan, self.is_mixed, self._progress = scan, is_mixed, progress

    @property
    @abstractmethod
    def classes(self) -> Sequence[ResolvedClass]: ...

    @property
    @abstractmethod
    def counts(self) -> np.ndarray:
        """Under each label."""

    @property
    @abstractmethod
    def event_count(self) -> int:
        """The events or filled bins that hold them."""

    @property
    @abstractmethod
    def held_bytes(self) -> float:
        """The memory that those take."""

    @property
    @abstractmethod
    def detectors(self) -> Detectors: ...

    @abstractmethod
    def field_of_view(self, grid: ImageGrid) -> np.ndarray:
        """Marks the voxels that P takes in. It broadcasts to the grid."""

    @abstractmethod
    def sample(self, events: int, lines: int) -> Sample:
        """At most about `events` events or filled bins, and about `lines` lines. It is the same at each call."""

    @abstractmethod
    def with_scatter(self, scatter: Scatter) -> AnyScan:
        """The scan, with this added to its background."""

    @abstractmethod
    def without_background(self) -> AnyScan: ...

    @contextmanager
    def within(self, memory: Memory, needed_bytes: float, job: str) -> Iterator[None]:
        """For a job that works on samples, and so needs no more than this for any scan."""
        with memory_cap(memory, self.held_bytes):
            refuse_small_cap(needed_bytes, job)
            yield

    def list_mode(self, refusal: str) -> Scan:
        """The scan, for a job that needs its events. Sinograms get the `refusal`."""
        if self.listed is None:
            raise InputError(refusal)
        return self.listed

    @cached_property
    def crystal_hits(self) -> np.ndarray | None:
        """The detections in each crystal, where the data name crystals."""
        return crystal_hits(self.listed) if self.listed and has_column(self.listed.events, "crystals") else None

    def problem(
        self, grid: ImageGrid, backend: Backend = DEFAULT_BACKEND, *, attenuation_weighting: bool = False,
        groups: int | None = 2, storage: Storage | None = None,
    ) -> Problem:  # fmt: skip
        """List mode has a term for each of so many `groups` of events, and a mixed model has one in all.

        Sinograms have one for each class, and so has any model if `groups` is None.

        `attenuation_weighting` is the estimator of Ote et al., eqs. (4), (7) and (15): attenuation stays out of the
        sensitivity, and each event weighs the inverse of its transmission. The `storage` is for list mode.
        """
        labels = self._labels_in_use()
        wanted = TermsWanted(labels, self.is_mixed and groups is not None, groups, grid, backend, attenuation_weighting)
        terms, usable = self._terms(wanted, storage or Storage(backend=backend))
        fractions = tuple(item.fraction for item in self.classes)
        return Problem(terms, grid, fractions, labels, round(self.counts.sum() - usable), views=self.views)

    def are_classes(self, groups: int | None) -> bool:
        """Whether the terms for so many `groups` are the classes."""
        if groups is None or (self.listed is None and not self.is_mixed):
            return True
        has_widths = self.listed is not None and has_column(self.listed.events, "fwhm_ps")
        return not self.is_mixed and not has_widths and len(self.scan.classes) <= groups

    def operator(self, grid: ImageGrid, backend: Backend, psf_fwhm_mm: float) -> Operator:
        """The model of `problem`, with a value for each event or bin."""
        in_view = backend.on_device(self.field_of_view(grid))
        blur = resolution_model(grid, psf_fwhm_mm, in_view if self.confines_activity else None)
        return self._operator(self._labels_in_use(), grid, backend).through(masking(in_view).after(blur))

    @abstractmethod
    def _operator(self, labels: list[int], grid: ImageGrid, backend: Backend) -> Operator: ...

    @abstractmethod
    def _terms(self, wanted: TermsWanted, storage: Storage) -> tuple[Sequence[DataTerm], float]:
        """The terms, and the counts that they hold."""

    def _labels_in_use(self) -> list[int]:
        """A class with a fraction but no counts takes part: that is evidence too."""
        used = [label for label, item in enumerate(self.classes) if item.efficiency_share]
        for label, (item, count) in enumerate(zip(self.classes, self.counts, strict=True)):
            name = f"class {item.name or label}"
            if count and not item.fraction:
                raise InputError(f"{name} has {count:,.0f} counts, but its fraction is 0")
            if not count:
                warn(f"{name} has no counts{', although it is expected to' if label in used else ' and is left out'}")
        return used
