"""Users' priors: functions of arrays, or of the images of CIL and SIRF. Each needs a gradient or a proximal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from multitof.algorithms.prior_block import Prior, ProximalPrior, SmoothPrior
from multitof.errors import InputError, import_optional, warn
from multitof.geometry.grid import ImageGrid
from multitof.support.arrays import Array, to_numpy


def cil_image(grid: ImageGrid) -> Any:
    framework = import_optional("cil.framework", "A prior of CIL", "Install CIL.")
    return framework.ImageGeometry(*grid.shape[::-1], *grid.voxel_size[::-1], *grid.centre_mm).allocate(0)


def on_arrays(function: Any, grid: ImageGrid, trial: Array, on_device: Callable[[np.ndarray], Array]) -> Prior:
    """For `reconstruct`. A function of CIL gets CIL's images, unless its gradient takes arrays as they are."""
    is_function = any(kind.__module__.startswith("cil.") for kind in type(function).__mro__)
    if not is_function or not _failure(lambda: function.gradient(trial) + trial):
        return as_prior(function, trial, lambda image: image, lambda image: image)
    template = cil_image(grid)

    def wrap(image: Array) -> Any:
        (container := template.copy()).fill(to_numpy(image).reshape(container.shape))
        return container

    return as_prior(function, trial, wrap, lambda result: on_device(np.array(result.as_array()).reshape(grid.shape)))


def as_prior(function: Any, trial: Array, wrap: Callable[[Array], Any], unwrap: Callable[[Any], Array]) -> Prior:
    """Every function of CIL has both methods, so only calling them on a `trial` image tells which of them work."""

    def value(image: Array) -> float:
        return float(function(wrap(image)))

    def gradient(image: Array) -> Array:
        return unwrap(function.gradient(wrap(image)))

    def proximal(image: Array, step: float) -> Array:
        return unwrap(function.proximal(wrap(image), step))

    name = _name_of(function)
    if not (no_gradient := _failure(lambda: gradient(trial))):
        return SmoothPrior(name, value, gradient)
    if not (no_proximal := _failure(lambda: proximal(trial, 1.0))):
        if (
            hasattr(function, "gradient")
            and not type(function).__module__.startswith("cil.")
            and "NotImplemented" not in no_gradient
        ):
            warn(f"prior: the gradient of {name} fails ({no_gradient}), so its proximal is used")
        return ProximalPrior(name, value, proximal)
    raise InputError(f"prior: {name} has neither a gradient ({no_gradient}) nor a proximal ({no_proximal})")


def _failure(attempt: Callable[[], object]) -> str:
    try:
        attempt()
    except MemoryError:
        raise
    except Exception as error:  # CIL's functions refuse in several ways.
        return f"{type(error).__name__}: {error}".removesuffix(": ")
    return ""


def _name_of(function: Any) -> str:
    """CIL hides a function inside its sums and multiples."""
    parts = getattr(function, "functions", None) or [getattr(function, "function", None)]
    names = [_name_of(part) for part in parts if part is not None and not type(part).__name__.startswith("_")]
    return type(function).__name__ + (f"({', '.join(names)})" if names else "")
