"""The public list-mode projector."""

import numpy as np
from numpy.typing import ArrayLike

from multitof.geometry.grid import ImageGrid
from multitof.model.classes import TimingClass
from multitof.model.events import Events
from multitof.model.kernels import Kernel, kernel_or_none
from multitof.model.own_kernels import stretches_of, unshifted_tof_mm
from multitof.projectors.backend import Backend
from multitof.projectors.by_class import class_engine
from multitof.projectors.lines import LineProjector
from multitof.support.arrays import Array, check_shape


class ListModeProjector:
    """Joseph's projector for events whose TOF kernels have one shape. Labels play no part here.

    Args:
        grid: That of the images.
        events: Their lines, TOF positions and counts, and any shifts and widths of their own.
        kernel: The TOF kernel, or None for plain line integrals.
        tof_bin_mm: If given, each TOF value is the centre of a bin, and the kernel is integrated over it.
        backend: On the CPU, `"numba"` or `"parallelproj"`.
        device: `"cpu"`, or `"cuda"` for a GPU. Then it returns CuPy arrays, and takes those or NumPy's.
    """

    def __init__(
        self, grid: ImageGrid, events: Events, kernel: Kernel | None, *, tof_bin_mm: float | None = None,
        backend: str | None = None, device: str = "cpu",
    ) -> None:  # fmt: skip
        self.grid, self._backend = grid, Backend.choose(backend, device)
        classes, label = [TimingClass(kernel_or_none(kernel), tof_bin_mm=tof_bin_mm)], np.zeros_like(events.label)
        stretch = stretches_of(classes, events.replace(label=label))
        engine = class_engine(self._backend, grid, classes, events.lines, unshifted_tof_mm(events), label, stretch)
        self._lines = LineProjector(engine, len(events))
        self._counts = None if events.counts is None else engine.asarray(events.counts)[engine.order]

    @property
    def missed_events(self) -> int:
        """How many events have no voxel under their kernel."""
        return self._lines.size - len(self._lines.engine)

    def forward(self, image: ArrayLike) -> Array:
        """The kernel-weighted integral of `image` along each event, in the order of the events."""
        return self._lines.forward(self._backend.checked("image", image))

    def backward(self, values: ArrayLike) -> Array:
        """The adjoint of `forward`: the image that `values`, one per event, back-project to."""
        check_shape("values", checked := self._backend.checked("values", values), (self._lines.size,))
        return self._lines.backward(checked)

    def em_backprojection(self, image: ArrayLike) -> Array:
        """`backward(counts / forward(image))` in one pass, leaving out the events whose projection is 0."""
        return self._lines.engine.em_backprojection(self._backend.checked("image", image), self._counts, None)
