"""Linear operators that act on the image before it is projected, each with its adjoint."""

from collections.abc import Callable
from typing import NamedTuple

from multitof.support.arrays import Array


class ImageOperator(NamedTuple):
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def after(self, first: "ImageOperator") -> "ImageOperator":
        return ImageOperator(lambda x: self.forward(first.forward(x)), lambda x: first.adjoint(self.adjoint(x)))


def self_adjoint(function: Callable[[Array], Array]) -> ImageOperator:
    return ImageOperator(function, function)


def masking(mask: Array) -> ImageOperator:
    """`mask` holds 0 and 1. One plane of it serves all planes."""
    return self_adjoint(lambda image: image * mask)


IDENTITY = self_adjoint(lambda image: image)
