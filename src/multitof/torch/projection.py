"""A module whose backward pass is the adjoint."""

from collections.abc import Callable
from typing import Any

import torch

from multitof.errors import InputError
from multitof.forward.operator import Operator
from multitof.support.arrays import Array, library_of


class Projection(torch.nn.Module):
    """`model.forward` for tensors. On a GPU they stay there.

    Args:
        model: From `multitof.operator`. Tensors must be on its device.
    """

    def __init__(self, model: Operator) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        """The true counts of an `image`, whose (z, y, x) may follow any batch dimensions."""
        return self._batched("image", image, self.model.grid.shape, self.model.forward, self.model.adjoint)

    def adjoint(self, values: torch.Tensor) -> torch.Tensor:
        """The back projection of `values`, with gradients too, as an unrolled network needs it."""
        return self._batched("values", values, self.model.counts.shape, self.model.adjoint, self.model.forward)

    def _batched(self, name: str, tensor: torch.Tensor, shape: tuple[int, ...], *maps: Callable) -> torch.Tensor:
        if tensor.device.type != self.model.device:
            raise InputError(f'{name} is on {tensor.device}, but the operator has device="{self.model.device}"')
        if not tensor.is_floating_point():
            raise InputError(f"{name} must hold floating-point numbers, not {tensor.dtype}")
        if tensor.shape[-len(shape) :] != shape or not tensor.numel():
            raise InputError(f"{name} has shape {tuple(tensor.shape)}, but one or more of {shape} are needed")
        xp = library_of(self.model.counts)
        results = torch.stack([_Linear.apply(item, xp, *maps) for item in tensor.reshape(-1, *shape)])
        return results.reshape(*tensor.shape[: -len(shape)], *results.shape[1:])


class _Linear(torch.autograd.Function):
    """Its backward pass is itself with the maps swapped, so gradients of any order work."""

    @staticmethod
    def forward(context: Any, tensor: torch.Tensor, xp: Any, linear: Callable, transposed: Callable) -> torch.Tensor:
        context.backward_arguments = xp, transposed, linear
        result: Array = linear(xp.from_dlpack(tensor.detach().to(torch.float32).contiguous()))
        return torch.from_dlpack(result).to(tensor.dtype)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple:
        return _Linear.apply(gradient, *context.backward_arguments), None, None, None
