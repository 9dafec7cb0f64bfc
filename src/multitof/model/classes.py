"""Timing classes: the kernel and the share of each kind of event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from multitof.errors import InputError, finite, non_negative, positive, whole_number
from multitof.model.kernels import Kernel, check_kernel, mix
from multitof.support.limits import MAX_CLASSES, check_limit

_SUM_TOLERANCE = 1e-3


@dataclass(frozen=True)
class TimingClass:
    """One class of events. Classes are listed fastest first, and an event's label is its class's index.

    Attributes:
        kernel: The class's TOF kernel.
        fraction: α, its share of the true coincidences. None estimates it from the counts.
        name: For reports.
        background_share: Its share of the randoms and scatter in list mode. None takes `fraction`.
        tof_bin_mm: The bin width if its list-mode TOF values are bin centres, None if they are continuous.
        tof_window_mm: The lowest and highest TOF position that is recorded in list mode, if that is limited.
        detector_kinds: Set where the detectors decide the class: the unordered pairs of `Scanner`
            detector kinds that make it up. Their efficiencies then take the place of `fraction`.
    """

    kernel: Kernel
    fraction: float | None = None
    name: str = ""
    background_share: float | None = None
    tof_bin_mm: float | None = None
    tof_window_mm: tuple[float, float] | None = None
    detector_kinds: tuple[tuple[int, int], ...] | None = None

    def __post_init__(self) -> None:
        check_kernel(self.kernel)
        for name, check in (
            ("fraction", non_negative),
            ("background_share", non_negative),
            ("tof_bin_mm", positive),
        ):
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
    if first.detector_kinds is not None and first.fraction is not None:
        raise InputError("fractions do not apply to classes that the detectors decide (detector_kinds)")
    if first.background_share is not None and first.fraction is None:
        raise InputError("background_share needs fraction too: the counts alone cannot tell them apart")
    return tuple(classes)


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


def labelled_classes(
    classes: Sequence[TimingClass], true_counts: Sequence[float], confusion: ArrayLike | None = None
) -> tuple[TimingClass, ...]:
    """The classes as their labels show them, each with a fraction and a background share.

    `true_counts` holds the true coincidences under each label, and gives any missing fractions.
    Under a confusion matrix, a label's kernel is the mixture of the classes that end up there.
    """
    matrix = np.eye(len(classes)) if confusion is None else check_confusion(confusion, len(classes))
    if classes[0].fraction is None:
        fractions = estimate_fractions(np.maximum(true_counts, 0.0), matrix)
    else:
        fractions = np.array([item.fraction for item in classes])
    has_shares = classes[0].background_share is not None
    background = np.array([item.background_share for item in classes]) if has_shares else fractions
    kernels = [item.kernel for item in classes]
    labelled = []
    for item, column in zip(classes, matrix.T, strict=True):
        weights = fractions * column
        kernel = mix(kernels, weights.tolist()) if weights.any() else item.kernel
        labelled.append(replace(item, kernel=kernel, fraction=weights.sum(), background_share=background @ column))
    return tuple(labelled)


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


def mirror_labels(classes: Sequence[TimingClass]) -> np.ndarray:
    """For each label, the one that its events take when their two detectors are swapped."""
    labels = []
    for label, item in enumerate(classes):
        mirrored = item.kernel.mirrored()
        order = [label, *range(len(classes))]
        twin = next((other for other in order if _same_shape(classes[other].kernel, mirrored)), None)
        if twin is None:
            raise InputError(
                f"class {item.name or label} has an asymmetric kernel and no class has its mirror image, "
                "so its events cannot change direction; add a class with mirror_of"
            )
        labels.append(twin)
    return np.array(labels, np.uint8)


def _same_shape(first: Kernel, second: Kernel) -> bool:
    offsets_mm = np.linspace(first.quantile_mm(1e-4), first.quantile_mm(1 - 1e-4), 257)
    return np.allclose(first.cdf(offsets_mm), second.cdf(offsets_mm), rtol=0, atol=1e-6)
