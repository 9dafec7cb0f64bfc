"""Array types, checks on users' arrays, and moves between devices."""

import operator
import sys
from collections.abc import Iterable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace, is_cupy_array
from numpy.typing import ArrayLike

from multitof.errors import InputError

Array: TypeAlias = Any
"""An array of any library that follows the array API standard."""

# Smaller values count as 0: their inverses overflow, and their products are denormal and slow.
NEGLIGIBLE = np.float32(1e-30)
_ROUNDING = 1e-5


def to_numpy(array: Array) -> np.ndarray:
    return array.get() if is_cupy_array(array) else np.asarray(array)


def library_of(array: Array) -> Any:
    """NumPy or CuPy itself, for what both have beyond the array API."""
    return sys.modules["cupy"] if is_cupy_array(array) else np


def ratio(numerator: Array | float, divisor: Array) -> Array:
    """`numerator / divisor`, and 0 where the divisor is 0 or negligible."""
    xp = array_namespace(divisor)
    usable = xp.abs(divisor) > float(NEGLIGIBLE)
    return xp.where(usable, numerator / xp.where(usable, divisor, xp.ones_like(divisor)), xp.zeros_like(divisor))


def total(array: Array) -> float:
    """The sum, accumulated in float64."""
    xp = array_namespace(array)
    return float(xp.sum(array, dtype=xp.float64))


def norm(array: Array) -> float:
    xp = array_namespace(array)
    return total(xp.astype(array, xp.float64) ** 2) ** 0.5


def add_up(arrays: Iterable[Array]) -> Array:
    return reduce(operator.add, arrays)


def take_rows(array: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    return np.ascontiguousarray(array[rows]) if isinstance(rows, slice) else array.take(rows, axis=0)


def finite_array(name: str, values: ArrayLike, *, non_negative: bool = False, peak: float = 0.0) -> np.ndarray:
    """Return `values` as contiguous float32, or name an entry that is not allowed.

    Negative values that are only rounding, beside the greatest value or `peak`, count as 0.
    """
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        with np.errstate(over="ignore"):
            array = np.ascontiguousarray(values, dtype=np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from error
    if array.size == 0:
        return array
    # The extremes carry any NaN, and need no temporary as large as the array.
    lowest, highest = array.min(), array.max()
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        raise _bad_entry(name, array, ~np.isfinite(array), "must be finite")
    if non_negative and lowest < 0:
        if lowest < (least := -_ROUNDING * max(highest, peak) - NEGLIGIBLE):
            raise _bad_entry(name, array, array < least, "must not be negative", int(array.argmin()))
        return np.maximum(array, np.float32(0))
    return array


def index_array(name: str, values: ArrayLike, count: int, dtype: type) -> np.ndarray:
    """Return `values` as indices below `count`. Floats are refused rather than truncated."""
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iub":
        raise InputError(f"{name} must hold integers, not {array.dtype} values")
    if array.size and (int(array.min()) < 0 or int(array.max()) >= count):
        raise _bad_entry(name, array, (array < 0) | (array >= count), f"must lie from 0 to {count - 1}")
    return np.ascontiguousarray(array, dtype=dtype)


def check_shape(name: str, array: Array, shape: tuple[int, ...]) -> None:
    if tuple(array.shape) != shape:
        raise InputError(f"{name} has shape {tuple(array.shape)}, but {shape} is needed")


def _bad_entry(name: str, array: np.ndarray, bad: np.ndarray, rule: str, worst: int | None = None) -> InputError:
    first = tuple(int(i) for i in np.unravel_index(np.argmax(bad) if worst is None else worst, bad.shape))
    return InputError(
        f"{name} {rule}, but {name}{list(first)} is {array[first]} ({np.count_nonzero(bad):,} such values)"
    )
