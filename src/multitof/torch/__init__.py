"""The forward model as a layer of PyTorch."""

from multitof.errors import import_extra

import_extra("torch", "multitof.torch", "torch")

from multitof.torch.projection import Projection  # noqa: E402

__all__ = ["Projection"]
