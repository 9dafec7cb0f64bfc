"""Timing classes: the kernel and the share of each kind of event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, finite, non_negative, positive, whole_number
from multitof.model.events import Events
from multitof.model.hit_timing import Grades, HitTiming
from multitof.model.kernels import MM_PER_PS, Kernel, is_timed, kernel_or_none, mix
from multitof.support.arrays import finite_array
from multitof.support.digest import added_field
from multitof.support.limits import MAX_CLASSES, check_limit

_SUM_TOLERANCE = 1e-3


@dataclass(frozen=True)
class TimingClass:
    """One class of events. Classes are listed fastest first, and an event's label is its class's index.

    Attributes:
        kernel: The class's TOF kernel, or None if its events have no timing.
        fraction: α, its share of the true coincidences. None takes it from the counts.
        name: For reports.
        background_share: Its share of the randoms and scatter in list mode. None takes `fraction`.
        tof_bin_mm: The bin width if its list-mode TOF values are bin centres, None if they are continuous.
        tof_window_mm: The lowest and highest TOF position that is recorded in list mode, if that is limited.
        detector_kinds: Set where the detectors decide the class: the unordered pairs of `Scanner`
            detector kinds that make it up. Their efficiencies then take the place of `fraction`.
        crystal_offsets_ps: How late each crystal's clock is. It is taken off every event's time difference. All
            classes have the same.
        from_features: How the events get their shifts and widths, or their labels, from their features. `calibrate`
            sets it, and all classes have the same.
    """

    kernel: Kernel
    fraction: float | None = None
    name: str = ""
    background_share: float | None = None
    tof_bin_mm: float | None = None
    tof_window_mm: tuple[float, float] | None = None
    detector_kinds: tuple[tuple[int, int], ...] | None = None
    crystal_offsets_ps: tuple[float, ...] | None = added_field(None, repr=False)
    from_features: HitTiming | Grades | None = added_field(None, hashed=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", kernel_or_none(self.kernel))
        for name, check in (("fraction", non_negative), ("background_share", non_negative), ("tof_bin_mm", positive)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))
        if self.tof_window_mm is not None:
            window = tuple(finite("tof_window_mm", edge) for edge in self.tof_window_mm)
            if len(window) != 2 or window[0] >= window[1]:
                raise InputError(f"tof_window_mm must be (lowest, highest), not {window}")
            object.__setattr__(self, "tof_window_mm", window)
        if self.detector_kinds is not None:
            kinds = tuple(
                (whole_number("detector_kinds", first, 0), whole_number("detector_kinds", second, 0))
                for first, second in self.detector_kinds
            )
            object.__setattr__(self, "detector_kinds", kinds)
        if self.crystal_offsets_ps is not None:
            finite_array("crystal_offsets_ps", self.crystal_offsets_ps)
            object.__setattr__(
                self, "crystal_offsets_ps", tuple(np.ravel(self.crystal_offsets_ps).astype(float).tolist())
            )


@dataclass(frozen=True)
class ResolvedClass(TimingClass):
    """A class as its label shows it, with nothing left open. See `resolve_classes`."""

    fraction: float = 1.0
    background_share: float = 1.0

    @property
    def efficiency_share(self) -> float:
        """The factor on a pair's efficiency. Where the detectors decide the class, their efficiencies hold it."""
        return self.fraction if self.detector_kinds is None else 1.0

    @property
    def recorded_mm(self) -> float:
        """The stretch of TOF positions that one event stands for. Without timing it is the whole line, as one unit."""
        return (self.tof_bin_mm or 1.0) if is_timed(self.kernel) else 1.0


def are_recorded(classes: Sequence[TimingClass], label: np.ndarray, tof_mm: np.ndarray) -> np.ndarray:
    """Marks the events whose TOF positions lie in their classes' windows."""
    windows_mm = np.array([common_window_mm([item]) or (-np.inf, np.inf) for item in classes], np.float32)
    if not np.isfinite(windows_mm).any():
        return np.ones(len(label), bool)
    return (tof_mm >= windows_mm[label, 0]) & (tof_mm <= windows_mm[label, 1])


def given_fractions(classes: Sequence[TimingClass]) -> list[float] | None:
    return [item.fraction for item in classes if item.fraction is not None] or None


def crystal_offsets_ps(classes: Sequence[TimingClass]) -> tuple[float, ...] | None:
    """They belong to the scanner, so every class has the same."""
    return classes[0].crystal_offsets_ps


def all_detector_kinds(classes: Sequence[TimingClass]) -> tuple[tuple[int, int], ...] | None:
    """None unless the detectors decide the classes."""
    return tuple(pair for item in classes for pair in item.detector_kinds or ()) or None


def check_fractions(fractions: Sequence[float], count: int, name: str = "fractions") -> np.ndarray:
    """Return one share per class, rid of the rounding in values such as 0.3333."""
    shares = np.array([non_negative(name, fraction) for fraction in fractions])
    if len(shares) != count:
        raise InputError(f"{name} has {len(shares)} values for {count} classes")
    if abs(shares.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(f"{name} must sum to 1, but {shares.tolist()} sum to {shares.sum():g}")
    return shares / shares.sum()


def check_classes(classes: Sequence[TimingClass]) -> tuple[TimingClass, ...]:
    if len(classes) == 0 or not all(isinstance(item, TimingClass) for item in classes):
        raise InputError("classes must be a list of at least one TimingClass")
    check_limit("classes", len(classes), MAX_CLASSES)
    for field in ("fraction", "background_share", "detector_kinds"):
        values = [getattr(item, field) for item in classes if getattr(item, field) is not None]
        if 0 < len(values) < len(classes):
            raise InputError(f"{field} must be given for every class or for none")
        if values and field != "detector_kinds":
            check_fractions(values, len(classes), f"the {field}s")
    first = classes[0]
    for field in ("crystal_offsets_ps", "from_features"):
        if any(getattr(item, field) != getattr(first, field) for item in classes):
            raise InputError(f"{field} must be the same for every class")
    if isinstance(first.from_features, Grades) and first.from_features.count**2 != len(classes):
        raise InputError(
            f"{first.from_features.count} grades make {first.from_features.count**2} classes, not {len(classes)}"
        )
    if first.detector_kinds is not None and first.fraction is not None:
        raise InputError("fractions do not apply to classes that the detectors decide (detector_kinds)")
    if first.background_share is not None and first.fraction is None:
        raise InputError("background_share needs fraction too: the counts alone cannot tell them apart")
    return tuple(classes)


def offsets_mm(classes: Sequence[TimingClass], pairs: np.ndarray) -> np.ndarray | float:
    """What the crystals' offsets add to the TOF positions of events on these pairs."""
    if (offsets_ps := crystal_offsets_ps(classes)) is None:
        return 0.0
    late_mm = np.array(offsets_ps, np.float32) * np.float32(MM_PER_PS)
    return late_mm[pairs[:, 0]] - late_mm[pairs[:, 1]]


def check_offsets(classes: Sequence[TimingClass], crystals: int) -> None:
    if (offsets_ps := crystal_offsets_ps(classes)) is not None and len(offsets_ps) != crystals:
        raise InputError(
            f"crystal_offsets_ps has {len(offsets_ps):,} values, but the scanner has {crystals:,} crystals"
        )


def with_fractions(classes: Sequence[TimingClass], fractions: Sequence[float]) -> tuple[TimingClass, ...]:
    shares = check_fractions(fractions, len(classes))
    return tuple(replace(item, fraction=share) for item, share in zip(classes, shares, strict=True))


def check_confusion(confusion: ArrayLike, count: int) -> np.ndarray:
    """`confusion[k][l]` is the probability that an event of class k gets label l."""
    try:
        matrix = np.array(confusion, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"confusion must be a {count} × {count} matrix of numbers") from error
    if matrix.shape != (count, count):
        raise InputError(f"confusion must be {count} × {count} for {count} classes, not {matrix.shape}")
    return np.array([check_fractions(row, count, f"confusion row {k}") for k, row in enumerate(matrix)])


def resolve_classes(
    classes: Sequence[TimingClass], true_counts: ArrayLike = (), confusion: ArrayLike | None = None
) -> tuple[ResolvedClass, ...]:
    """`true_counts` holds the true coincidences under each label, and gives any missing fractions.

    Under a confusion matrix, a label's kernel is the mixture of the classes that end up there.
    """
    matrix = np.eye(len(classes)) if confusion is None else check_confusion(confusion, len(classes))
    fractions = np.array(given_fractions(classes) or estimate_fractions(np.maximum(true_counts, 0.0), matrix))
    shares = np.array([item.background_share for item in classes if item.background_share is not None] or fractions)
    resolved = []
    for item, column in zip(classes, matrix.T, strict=True):
        weights = fractions * column
        kernel = mix([each.kernel for each in classes], weights.tolist()) if weights.any() else item.kernel
        recording = (item.tof_bin_mm, item.tof_window_mm, item.detector_kinds)
        resolved.append(ResolvedClass(kernel, weights.sum(), item.name, shares @ column, *recording))
    return tuple(resolved)


def pooled_kernel(classes: Sequence[ResolvedClass]) -> Kernel:
    return mix([item.kernel for item in classes], [item.fraction for item in classes])


def pooled(classes: Sequence[ResolvedClass]) -> ResolvedClass:
    """The one class that they make without their labels. It keeps the TOF positions that all of them record."""
    bin_mm = max((item.tof_bin_mm for item in classes if item.tof_bin_mm is not None), default=None)
    return ResolvedClass(
        pooled_kernel(classes), 1.0, "", 1.0, bin_mm, common_window_mm(classes), all_detector_kinds(classes)
    )


def common_window_mm(classes: Sequence[TimingClass]) -> tuple[float, float] | None:
    """The TOF positions that all the classes with timing record, or None if that is not limited."""
    if not (windows_mm := [item.tof_window_mm for item in classes if item.tof_window_mm and is_timed(item.kernel)]):
        return None
    lows_mm, highs_mm = zip(*windows_mm, strict=True)
    if max(lows_mm) >= min(highs_mm):
        raise InputError(f"the classes' tof_window_mm have no position in common: {windows_mm}")
    return max(lows_mm), min(highs_mm)


def line_background(classes: Sequence[TimingClass], events: Events) -> np.ndarray | None:
    """On whole lines, if it is known. A background that came with the events is taken to fill the TOF window evenly."""
    if events.line_background is not None or events.background is None:
        return events.line_background
    if not timed_labels(classes):
        return events.background
    window_mm = common_window_mm(classes)
    return None if window_mm is None else events.background * np.float32(window_mm[1] - window_mm[0])


def estimate_fractions(label_counts: np.ndarray, confusion: np.ndarray | None) -> np.ndarray:
    """Each class's share, from the true counts under each label."""
    if not label_counts.any():
        raise InputError("the data hold no true coincidences to estimate the class fractions from")
    if confusion is None or np.array_equal(confusion, np.eye(len(confusion))):
        return label_counts / label_counts.sum()
    from scipy.optimize import nnls

    if np.linalg.cond(confusion) > 1e6:
        raise InputError("the confusion matrix is singular, so the fractions must be given")
    fractions = nnls(confusion.T, label_counts / label_counts.sum())[0]
    return fractions / fractions.sum()


def timed_labels(classes: Sequence[TimingClass]) -> list[int]:
    return [label for label, item in enumerate(classes) if is_timed(item.kernel)]


def are_timed(classes: Sequence[TimingClass]) -> np.ndarray:
    """By label, so that indexing it with events' labels marks those that have timing."""
    return np.array([is_timed(item.kernel) for item in classes])


def mirror_labels(classes: Sequence[TimingClass]) -> np.ndarray:
    """For each label, the one that its events take when their two detectors are swapped."""
    labels, differences = nearest_mirrors(classes)
    if (lacking := np.flatnonzero(differences > 1e-6)).size:
        raise InputError(
            f"class {classes[lacking[0]].name or lacking[0]} has an asymmetric kernel and no class has its mirror "
            "image, so its events cannot change direction; add a class with mirror_of"
        )
    return labels


def nearest_mirrors(classes: Sequence[TimingClass], tolerance: float = 1e-6) -> tuple[np.ndarray, np.ndarray]:
    """For each class, the one whose CDF is nearest to its mirror image, and their greatest difference.

    A class that is its own mirror image to within `tolerance` stays itself.
    """
    differences, timed = 1 - np.eye(len(classes)), timed_labels(classes)
    for label, mirrored in ((k, classes[k].kernel.mirrored()) for k in timed):
        places_mm = np.linspace(mirrored.quantile_mm(1e-4), mirrored.quantile_mm(1 - 1e-4), 257)
        differences[label, timed] = [
            np.abs(classes[k].kernel.cdf(places_mm) - mirrored.cdf(places_mm)).max() for k in timed
        ]
    own = np.arange(len(classes))
    labels = np.where(differences.diagonal() <= tolerance, own, differences.argmin(axis=1))
    return labels.astype(np.uint8), differences[own, labels]
