"""What data terms need from a projector."""

from typing import Any, Protocol

from multitof.support.arrays import Array


class Engine(Protocol):
    """A projector over events in an order of its own. It leaves out those that miss the image."""

    @property
    def xp(self) -> Any:
        """NumPy or CuPy."""

    @property
    def order(self) -> Array:
        """The caller's index of each event, on the engine's device."""

    def __len__(self) -> int: ...

    def without_order(self) -> "Engine":
        """For a caller that has no more use for `order`, and would rather have its memory."""

    def compacted(self) -> "Engine":
        """One that holds its own events alone, where `take` has left it a view of more."""

    def asarray(self, values: Any) -> Array:
        """`values` as float32 on the engine's device."""

    def forward(self, image: Array) -> Array: ...

    def backward(self, values: Array) -> Array: ...

    def em_backprojection(self, image: Array, counts: Array | None, additive: Array | None) -> Array:
        """`backward(counts / (forward(image) + additive))`, with 0 where the divisor is 0."""

    def take(self, events: Array | slice) -> "Engine":
        """The engine for some events, in this engine's order: rising indices, or a slice."""
