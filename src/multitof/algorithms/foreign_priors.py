"""Users' priors: functions of arrays, or of the images of CIL and SIRF. Each needs a gradient or a proximal."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from multitof.algorithms.prior_block import Prior, ProximalPrior, SmoothPrior
from multitof.errors import InputError, import_optional
from multitof.geometry.grid import ImageGrid
from multitof.support.arrays import Array, to_numpy


def cil_image(grid: ImageGrid) -> Any:
    framework = import_optional("cil.framework", "A prior of CIL", "Install CIL.")
    return framework.ImageGeometry(*grid.shape[::-1], *grid.voxel_size[::-1], *grid.centre_mm).allocate(0)


def on_arrays(function: Any, grid: ImageGrid, trial: Array, on_device: Callable[[np.ndarray], Array]) -> Prior:
    """For `reconstruct`. A function of CIL gets CIL's images, unless it takes arrays as they are."""
    plain = partial(as_prior, function, trial, lambda image: image, lambda image: image)
    if not any(kind.__module__.startswith("cil.") for kind in type(function).__mro__):
        return plain()
    try:
        prior = plain()
        _is_offered(prior, trial)
        return prior
    except Exception:  # If it fails on CIL's images as well, the traceback shows both errors.
        return _on_cil_images(function, grid, trial, on_device)


def _on_cil_images(function: Any, grid: ImageGrid, trial: Array, on_device: Callable[[np.ndarray], Array]) -> Prior:
    template = cil_image(grid)

    def wrap(image: Array) -> Any:
        (container := template.copy()).fill(to_numpy(image).reshape(container.shape))
        return container

    return as_prior(function, trial, wrap, lambda result: on_device(np.array(result.as_array()).reshape(grid.shape)))


def as_prior(function: Any, trial: Array, wrap: Callable[[Array], Any], unwrap: Callable[[Any], Array]) -> Prior:
    """Every function of CIL has both methods, so only calling them on a `trial` image tells which of them work."""

    def value(image: Array) -> float:
        return float(function(wrap(image)))

    def checked(method: str, result: Any) -> Array:
        image = unwrap(result)
        if not is_array_api_obj(image) or image.shape != trial.shape:
            found = f"{type(image).__name__} of shape {getattr(image, 'shape', ())}"
            raise InputError(f"prior: the {method} of {name} must return an array of shape {trial.shape}, not {found}")
        return image

    def gradient(image: Array) -> Array:
        return checked("gradient", function.gradient(wrap(image)))

    def proximal(image: Array, step: float) -> Array:
        return checked("proximal", function.proximal(wrap(image), step))

    name = _name_of(function)
    if hasattr(function, "gradient") and _is_offered(gradient, trial):
        return SmoothPrior(name, value, gradient)
    if hasattr(function, "proximal") and _is_offered(proximal, trial, 1.0):
        return ProximalPrior(name, value, proximal)
    raise InputError(f"prior: {name} has neither a gradient nor a proximal")


def _is_offered(method: Callable[..., object], *arguments: object) -> bool:
    """Any other error is a fault in the function, which its author must see."""
    try:
        method(*arguments)
    except NotImplementedError:
        return False
    return True


def _name_of(function: Any) -> str:
    """CIL hides a function inside its sums and multiples."""
    parts = getattr(function, "functions", None) or [getattr(function, "function", None)]
    names = [_name_of(part) for part in parts if part is not None and not type(part).__name__.startswith("_")]
    return type(function).__name__ + (f"({', '.join(names)})" if names else "")
